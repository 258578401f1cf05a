"""Our lines in someone else's file, between marks, so that the next run can replace them."""

import re

_BEGIN = "# ringform begin"
_END = "# ringform end"
# Never across a second begin mark: if an end mark was deleted, what follows it is the user's.
_BLOCK = re.compile(rf"^{_BEGIN}.*\n(?:(?!{_BEGIN}).*\n)*?{_END}$\n?", re.MULTILINE)


def block(purpose: str, lines: list[str]) -> str:
    return "".join(f"{line}\n" for line in [f"{_BEGIN}: {purpose}", *lines, _END])


def without_block(text: str) -> str:
    return _BLOCK.sub("", text)
