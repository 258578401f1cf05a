"""Camera URLs."""

import re
from urllib.parse import SplitResult, urlsplit

from onboard.errors import BadInput


def without_password(url: str) -> str:
    """For messages, which go to logs and to the console."""
    return re.sub(r"(?i)([?&](?:pass\w*|pwd|token)=)[^&]*", r"\1...", re.sub(r"://.*@", "://", url))


def without_passwords(text: str) -> str:
    """A ring file's text for a log or a report, which get passed round."""
    return re.sub(r"://[^\s\"']*", lambda url: without_password(url[0]), text)


def split_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
        if parts.port != 0 and re.fullmatch(rb"[\w.:%-]+", (parts.hostname or "").encode("idna")):
            return parts
    except ValueError:
        pass
    raise BadInput(
        f'cameras.source "{without_password(url)}" has no usable host and port. '
        'Write it like "http://camera.local:8080/stream".'
    )
