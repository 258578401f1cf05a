"""Numbers, sizes and names out of a lens file's tree, with errors that name the key."""

import difflib
import math
import re

from onboard.errors import BadInput
from onboard.lens.syntax import Table, Tree, plain

# Twice the side of the largest camera sensors.
MAX_SIDE_PX = 32768
# "0,05" in a list reads as 0 and 05, and no program writes a number like 05.
_NUMBER = re.compile(r"[-+]?(?!0[0-9]+$)([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def need(table: Table, *names: str) -> tuple[str, Tree]:
    found = table.find(*names)
    if found is None:
        keys = {plain(key): key for key, _ in table.pairs[:200]}
        near = difflib.get_close_matches(plain(names[0]), keys, n=1, cutoff=0.8)
        fix = f"Is {keys[near[0]]} a misspelling of it?" if near else "Add it, or export the file again."
        raise BadInput(f"{names[0]} is missing. {fix}")
    return found


def table_at(table: Table, *names: str) -> Table:
    key, tree = need(table, *names)
    return as_table(key, tree)


def as_table(key: str, tree: Tree) -> Table:
    if not isinstance(tree, Table):
        raise BadInput(f"{key} must hold keys and values. Check its indentation.")
    return tree


def name_at(table: Table, *names: str) -> str:
    """The word under the first of these keys; empty if there is none."""
    key, tree = table.find(*names) or ("", "")
    if tree and not isinstance(tree, str):
        raise BadInput(f"{key} must be a single word.")
    return tree.strip()[:80] if isinstance(tree, str) else ""


def numbers(key: str, tree: Tree) -> list[float]:
    """Every number in a value, a list of rows, or a matrix of rows, cols and data."""
    if isinstance(tree, list):
        return [number for member in tree for number in numbers(key, member)]
    if isinstance(tree, Table):
        return _matrix(key, tree)
    text = tree.strip().replace("\u2212", "-")
    if len(text) > 64 or not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        comma = re.fullmatch(r"[-+0-9eE]*,[-+0-9eE,]*|0[0-9]+", text[:64])
        fix = "Write a decimal point, not a decimal comma." if comma else "Mend it, or export the file again."
        raise BadInput(f"{key}: {text[:40]!r} is not a finite number. {fix}")
    return [float(text)]


def _matrix(key: str, matrix: Table) -> list[float]:
    data, rows, columns = matrix.find("data"), matrix.find("rows"), matrix.find("cols")
    if data is None:
        raise BadInput(f"{key} has no data. Check its spelling and indentation.")
    values = numbers(key, data[1])
    if rows and columns:
        channels = re.match(r"[0-9]", name_at(matrix, "dt"))
        stated = math.prod(numbers(key, [rows[1], columns[1]])) * (int(channels[0]) if channels else 1)
        # Files edited by hand keep a stale count, so only signs of damage are refused: a list cut short,
        # or decimal commas, which split each number into two whole ones.
        is_split = len(values) > stated and any(values) and all(value.is_integer() for value in values)
        if is_split or len(values) < min(stated, 4):
            raise _miscount(key, values, f"{stated:g}")
    return values


def numbers_at(table: Table, count: int, *names: str) -> list[float]:
    key, tree = need(table, *names)
    values = numbers(key, tree)
    if len(values) != count:
        raise _miscount(key, values, str(count))
    return values


def _miscount(key: str, values: list[float], needed: str) -> BadInput:
    fix = "Look for a decimal comma." if len(values) > float(needed) else "Export the file again."
    return BadInput(f"{key} holds {len(values)} numbers, but needs {needed}. {fix}")


def size_of(table: Table) -> tuple[int, int]:
    """The image's width and height, under any of their usual keys."""
    pair = table.find("resolution", "imagersize", "image_size", "camera_resolution")
    if pair and not table.find("image_width"):
        if isinstance(pair[1], Table) and not pair[1].find("data"):
            return size_of(pair[1])
        return as_size(pair[0], numbers(*pair))
    width = numbers_at(table, 1, "image_width", "width")
    return as_size("the image's size", width + numbers_at(table, 1, "image_height", "height"))


def as_size(key: str, sides: list[float]) -> tuple[int, int]:
    if len(sides) != 2 or not all(side.is_integer() and 8 <= side <= MAX_SIDE_PX for side in sides):
        shown = " x ".join(f"{side:g}" for side in sides[:4])
        raise BadInput(f"{key} is {shown}. Give a width and a height in whole pixels, 8 to {MAX_SIDE_PX}.")
    return int(sides[0]), int(sides[1])
