"""From the ring file's text to plain tables, with the usual slips of typing named."""

import re
import tomllib
from typing import Any

from onboard.errors import BadInput

# The deepest real key, robots.N.cameras.lens.size, is five down. Far past that, tomllib's recursion and
# its quadratic handling of dotted keys become a way to exhaust memory.
MAX_NESTING = 16

_STRINGS_AND_COMMENTS = re.compile(r"""#[^\n]*|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*'""")
_SLIPS = (
    (r"[“”‘’„]", 'These are curly quotes. Use straight ones: "cosine".'),  # noqa: RUF001
    (r"[\u00a0\u202f\u200b]", "There is a non-breaking or invisible space. Type the line again."),
    (r"[\u2212\u2013]", "There is a dash where a minus sign belongs. Type -."),
    (r'"[^"]*\\', "A backslash in double quotes is an escape. Write paths with /."),
    (r"^[^\[]*=\s*[-+]?\d+,\d|\d,\d+\s*;|\d,0\d", "That is a decimal comma. Write a point, as in 0.5."),
    (r"=.*[\s\[,=-]\.\d|=.*\d\.(?!\d)", "A number needs a digit on each side of its point, as in 0.5."),
    (r"=.*\d\s*(°|%|deg\b|[cm]?m\b|m?s\b|[hH]z\b)", "Write the number alone: the key gives the unit."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[A-Za-z/][^\"']*$", 'Text needs quotes, as in law = "cosine".'),
)


def parse_toml(text: str, where: object) -> dict[str, Any]:
    _refuse_deep_nesting(text, where)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"\s*\(at line (\d+), column \d+\)", str(error))
        lines = text.rstrip("\n").split("\n")
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()[:120]
        cause = str(error)[: found.start() if found else 200]
        code = line.partition("#")[0]
        fix = next((fix for slip, fix in _SLIPS if re.search(slip, code)), "Correct the TOML there.")
        raise BadInput(f"{where}, line {number}: {cause}: {line!r}. {fix}") from error


def has_decimal_commas(text: str, key: str) -> bool:
    """Whether a list such as [128,57, 128,57] was written for `key`: valid TOML, but not what was meant."""
    lists = re.findall(rf"{re.escape(key)}\s*=\s*\[([^\]]*)", _bare(text), re.IGNORECASE)
    return any(re.search(r"\d,\d", items) and re.search(r",\s+[-\d]", items) for items in lists)


def _bare(text: str) -> str:
    return _STRINGS_AND_COMMENTS.sub("_", text)


def _refuse_deep_nesting(text: str, where: object) -> None:
    depth = dots = 0
    for mark in re.findall(r"[\[\]{}.,=\n]", _bare(text)):
        depth += (mark in "[{") - (mark in "]}")
        dots = dots + 1 if mark == "." else 0
        if max(depth, dots) > MAX_NESTING:
            raise BadInput(f"{where}: nested more than {MAX_NESTING} deep. No ring file is: check the path.")
