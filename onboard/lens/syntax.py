"""YAML, JSON, XML, mrcal's literals and ROS's ost.txt, all read into one plain tree.

A tree holds tables, lists and strings, and nothing else: no tag, entity or literal is ever acted on.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias
from xml.parsers import expat

import msgspec
import yaml

from onboard.errors import BadInput
from onboard.files import MAX_TEXT_BYTES

Tree: TypeAlias = "str | list[Tree] | Table"

# PhotonVision and mrcal store their pictures or corners beside the lens. Those parts are dropped unread,
# and what is left must fit MAX_TEXT_BYTES.
MAX_FILE_BYTES = 20_000_000
# Real files nest 6 deep, and OpenCV's hold up to some 20,000 values when they list their corners.
MAX_DEPTH = 32
MAX_VALUES = 200_000
MAX_ALIASES = 100

OST_HEADINGS = ("width", "height", "camera matrix", "distortion", "rectification", "projection")


class Table:
    """Keys match without regard to case or punctuation: Camera_Matrix is cameraMatrix."""

    def __init__(self, pairs: Iterable[tuple[str, Tree]]) -> None:
        self.pairs = list(pairs)
        self._keys = [plain(key) for key, _ in self.pairs]

    def find(self, *names: str) -> "tuple[str, Tree] | None":
        """The first of these keys that is present, as the file spells it, and its value."""
        for name in map(plain, names):
            found = [pair for pair, key in zip(self.pairs, self._keys, strict=True) if key == name]
            if any(value != found[0][1] for _, value in found[1:]):
                raise BadInput(f"{found[0][0]} is given twice, with different values. Remove one.")
            if found:
                return found[0]
        return None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.pairs == other.pairs


def plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def parse_tree(text: str) -> Table:
    if not text or text.isspace():
        raise BadInput("the file is empty. Copy or export it again.")
    # OpenCV writes such comments into its JSON.
    text = re.sub(r"(?m)^[ \t]*+//.*", "", text)
    start = re.match(r"(?:\s++|#[^\n]*+)*+(.?)", text)
    opening = start[1] if start else ""
    if opening == "<":
        tree = _xml(_bounded(text))
    elif re.match(r'\s*\{\s*"', text):
        tree = _json(text)
    elif opening == "{":
        # Without its byte strings, a Python literal is YAML.
        tree = _yaml(_bounded(re.sub(r"\bb'[^']*+'", "''", text)).expandtabs(1))
    elif re.search(r"(?im)^[ \t]*\[image\]", _bounded(text)):
        tree = _ost(text)
    else:
        tree = _yaml(text)
    return tree if isinstance(tree, Table) else Table([])


def _bounded(text: str) -> str:
    if len(text) > MAX_TEXT_BYTES:
        raise _over_limit(f"{MAX_TEXT_BYTES / 1e6:g} MB of text")
    return text


def _over_limit(limit: str) -> BadInput:
    return BadInput(f"over the limit of {limit}. No calibration needs so much: check the path.")


def _check_size(depth: int, values: int) -> None:
    if depth > MAX_DEPTH:
        raise _over_limit(f"{MAX_DEPTH} levels of nesting")
    if values > MAX_VALUES:
        raise _over_limit(f"{MAX_VALUES:,} values, with any aliases written out")


def _json(text: str) -> Tree:
    try:
        if len(text) > MAX_TEXT_BYTES:
            _check_size(0, text.count(":"))
            members = msgspec.json.decode(text, type=dict[str, msgspec.Raw])
            small = {key: raw for key, raw in members.items() if len(raw) < MAX_TEXT_BYTES / 2}
            text = _bounded(msgspec.json.encode(small).decode())
        parsed = json.loads(text, object_pairs_hook=tuple, parse_float=str, parse_int=str, parse_constant=str)
    except RecursionError:
        raise _over_limit(f"{MAX_DEPTH} levels of nesting") from None
    except json.JSONDecodeError as error:
        raise BadInput(f"line {error.lineno}: not valid JSON ({error.msg}). Export the file again.") from None
    except msgspec.DecodeError as error:
        raise BadInput(f"{error}. Export the file again.") from None
    return _from_json(parsed, 0)


def _from_json(value: object, depth: int) -> Tree:
    _check_size(depth, 0)
    if isinstance(value, tuple):
        return Table((key, _from_json(member, depth + 1)) for key, member in value)
    if isinstance(value, list):
        return [_from_json(member, depth + 1) for member in value]
    return "" if value is None else str(value)


class _YamlReader:
    """Builds the tree from the parser's events, so limits apply before memory is spent."""

    def __init__(self, events: Iterator[yaml.Event]) -> None:
        self._events = events
        self._anchors: dict[str | None, tuple[Tree, int]] = {}
        self._values = self._aliases = 0

    def first_document(self) -> Tree:
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (tree := self._node(event, 0)):
                return tree
        return ""

    def _node(self, event: yaml.Event, depth: int) -> Tree:
        assert isinstance(event, yaml.NodeEvent)
        line = f"line {event.start_mark.line + 1}" if event.start_mark else "a line"
        before = self._values
        self._values += 1
        _check_size(depth, self._values)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event.anchor, line, depth)
        if re.search(r"python/(?!tuple)", getattr(event, "tag", None) or ""):
            raise BadInput(f"{line}: a Python object, which is never loaded. Save plain lists of numbers.")
        tree: Tree = event.value if isinstance(event, yaml.ScalarEvent) else self._collection(event, depth)
        if event.anchor:
            self._anchors[event.anchor] = tree, self._values - before
        return tree

    def _alias(self, anchor: str | None, line: str, depth: int) -> Tree:
        if anchor not in self._anchors:
            raise BadInput(
                f"{line}: the alias *{anchor} names nothing complete before it. Write the value out."
            )
        tree, values = self._anchors[anchor]
        self._aliases += 1
        self._values += values
        if self._aliases > MAX_ALIASES:
            raise _over_limit(f"{MAX_ALIASES} YAML aliases")
        _check_size(depth + _height(tree), self._values)
        return tree

    def _collection(self, opening: yaml.Event, depth: int) -> Tree:
        members = []
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            members.append(self._node(event, depth + 1))
        if isinstance(opening, yaml.SequenceStartEvent):
            return members
        pairs = [
            (key, value)
            for key, value in zip(members[::2], members[1::2], strict=True)
            if isinstance(key, str)
        ]
        own = {key for key, _ in pairs}
        merged = [
            pair for key, value in pairs if key == "<<" and isinstance(value, Table) for pair in value.pairs
        ]
        return Table(pairs + [pair for pair in merged if pair[0] not in own])


def _height(tree: Tree) -> int:
    if isinstance(tree, str):
        return 0
    members = [value for _, value in tree.pairs] if isinstance(tree, Table) else tree
    return 1 + max(map(_height, members), default=0)


def _yaml(text: str) -> Tree:
    fix = "Indent with spaces, not tabs." if "\n\t" in text else "Mend it or export it again."
    # OpenCV opens with "%YAML:1.0", which is not YAML; editors indent with tabs and no-break spaces.
    text = re.sub(r"(?im)^[ \t]*%YAML.*", "", text).replace("\xa0", " ").expandtabs(4)
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", text)
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        return _YamlReader(yaml.parse(text, Loader=loader)).first_document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise BadInput(f"line {line}: not valid YAML ({error.problem}). {fix}") from None
    except (yaml.YAMLError, UnicodeError):
        raise BadInput("this is not text that a calibration tool writes. Check the path.") from None


def _xml(text: str) -> Tree:
    open_elements: list[tuple[list[tuple[str, Tree]], list[str]]] = [([], [])]
    values = 0

    def start(name: str, attributes: object) -> None:
        nonlocal values
        values += 1
        _check_size(len(open_elements), values)
        open_elements.append(([], []))

    def end(name: str) -> None:
        children, pieces = open_elements.pop()
        words: list[Tree] = [word.strip('"') for word in "".join(pieces).split()]
        tree: Tree = words[0] if len(words) == 1 else words
        if children:
            # OpenCV names every member of a list "_".
            tree = [child for _, child in children] if children[0][0] == "_" else Table(children)
        open_elements[-1][0].append((name, tree))

    def refuse_doctype(*declaration: object) -> None:
        raise BadInput("XML with a DOCTYPE or entities is not read. Remove it: OpenCV writes none.")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: open_elements[-1][1].append(piece)
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        # The text is decoded already, so its declaration has nothing left to say.
        parser.Parse(re.sub(r"(?i)<\?xml[^>]{0,200}>", "", text, count=1), True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise BadInput(f"line {error.lineno}: not valid XML ({reason}). Export the file again.") from None
    return open_elements[0][0][0][1]


def _ost(text: str) -> Tree:
    """Headings, each followed by its numbers. A stereo file repeats them, and the first camera counts."""
    entries: dict[str, list[Tree]] = {}
    numbers: list[Tree] = []
    for line in text.splitlines():
        words = re.split(r"[#;]", line)[0].split()
        heading = " ".join(words).casefold()
        if heading in OST_HEADINGS or heading.startswith("["):
            numbers = []
            entries.setdefault(heading, numbers)
        else:
            numbers.extend(words)
    return Table(entries.items())
