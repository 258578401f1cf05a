"""Images as people bring them: files, folders and videos. Detection and calibration share these rules."""

import re
import sys
from collections.abc import Callable, Generator, Iterable
from pathlib import Path

import numpy as np

from onboard.cameras import headers
from onboard.cameras.camera import Image
from onboard.cameras.decode import Undecodable, check_size, decode_grey
from onboard.cameras.video import Video, is_video
from onboard.errors import BadInput

# The largest image allowed, uncompressed in 8-bit colour with alpha, is 268 MB.
MAX_IMAGE_BYTES = 300_000_000

# A file with one of these names was meant as an image, so it is reported if it is not one.
_IMAGE_NAME = re.compile(r"\.(jpe?g|png|p[bgpna]m|bmp|tiff?|webp|gif|jp2|avif|hei[cf])$", re.IGNORECASE)

Named = Generator[tuple[str, Image], None, None]


def read_grey(path: Path) -> Image:
    """One image file as 8-bit grey, with its rows as stored, whatever its EXIF orientation says."""
    head = _head(path)
    try:
        if path.stat().st_size > MAX_IMAGE_BYTES:
            raise Undecodable(f"over {MAX_IMAGE_BYTES / 1e6:g} MB, too large for an image. Check the path.")
        if (image := _plain_pgm(path, head)) is not None:
            return image
        return decode_grey(path.read_bytes() if headers.is_image(head) else head)
    except OSError as error:
        raise BadInput(f"{path}: cannot read the image: {error.strerror}. Check the disk.") from error
    except Undecodable as error:
        raise BadInput(f"{path}: {error}") from error


def _plain_pgm(path: Path, head: bytes) -> Image | None:
    """Such a file holds the pixels as they are, and decoding it would take longer than finding its tags."""
    found = headers.PGM_OF_BYTES.match(head)
    if found is None:
        return None
    width, height = int(found[1]), int(found[2])
    check_size(width, height)
    pixels = np.empty((height, width), np.uint8)
    with path.open("rb", buffering=0) as file:
        file.seek(found.end())
        return pixels if pixels.size and file.readinto(pixels.data) == pixels.size else None


def _to_stderr(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def frames_in(paths: Iterable[Path], warn: Callable[[str], None] = _to_stderr) -> Named:
    """(name, image) for each image file, each image in a folder, and each frame of a video, in order.

    A name is the file's own, with `#0`, `#1`... after it for a video's frames. A file that was named must
    be readable. In a folder, other files are passed over, and a damaged image is skipped with a warning.
    """
    heads = [(path, None if path.is_dir() else _head(path)) for path in map(Path, paths)]
    for path, head in heads:
        if head is None:
            yield from _folder(path, warn)
        elif is_video(path, head):
            yield from ((f"{_name(path)}#{n}", image) for n, image in enumerate(Video(path).images(warn)))
        else:
            yield _name(path), read_grey(path)


def video_at(path: Path) -> Video | None:
    """The video that `path` holds, or None for a folder or another kind of file."""
    return Video(path) if not path.is_dir() and is_video(path, _head(path)) else None


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    """frame2 before frame10, whatever the case."""
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def _folder(folder: Path, warn: Callable[[str], None]) -> Named:
    try:
        # Names with a leading dot include the "._frame.jpg" twins that macOS leaves on a card.
        files = [path for path in folder.iterdir() if not path.name.startswith(".") and path.is_file()]
    except OSError as error:
        raise BadInput(
            f"{folder}: cannot list the folder: {error.strerror}. Check its permissions."
        ) from error
    skipped: list[str] = []  # held back until an image is good, so that a refusal is one message
    found = False
    for path in sorted(files, key=_natural_order):
        try:
            if not _IMAGE_NAME.search(path.name):
                head = _head(path, may_be_empty=True)
                if not headers.is_image(head) or is_video(path, head):
                    continue
            image = read_grey(path)
        except BadInput as error:
            skipped.append(str(error))
            continue
        found = True
        while skipped:
            warn(f"skipped {skipped.pop(0)}")
        yield _name(path), image
    if not found and skipped:
        raise BadInput(f"{folder}: no image in this folder can be read. {skipped[0]}")
    if not found:
        raise BadInput(
            f"{folder}: there are no images in this folder. Name their own folder, or a video file."
        )
    for message in skipped:
        warn(f"skipped {message}")


def _head(path: Path, may_be_empty: bool = False) -> bytes:
    try:
        if not path.is_file() and path.exists():
            raise BadInput(f"{path}: this is not a file. Name an image file.")
        with path.open("rb", buffering=0) as file:
            head = file.read(headers.SIGNATURE_BYTES)
    except OSError as error:
        raise BadInput(f"{path}: cannot read it: {error.strerror}. Check the path.") from error
    if not head and not may_be_empty:
        raise BadInput(f"{path}: the file is empty. Copy or capture it again.")
    return head


def _name(path: Path) -> str:
    """Printable even if the name on the disk is not UTF-8."""
    return path.name.encode(errors="surrogateescape").decode(errors="replace")
