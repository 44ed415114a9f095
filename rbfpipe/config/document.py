"""YAML 1.2 text to plain data, with the line of every key.

The data is built from the parser's events, since no loader gives lines, bounds its aliases and leaves dates
and numbers such as 1_000 alone.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from rbfpipe.errors import InputError

# Configs are a few dozen lines. These bounds leave room for a long list of paths, and keep a data file
# given by mistake, or aliases that multiply each other, from taking minutes.
MOST_BYTES = 2**20
MOST_NODES = 20_000
MOST_DEPTH = 20
MERGE_KEY = "<<"

KeyPath = tuple[str, ...]
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORDS = {"": None, "~": None} | {
    spelling: meaning
    for word, meaning in (("null", None), ("true", True), ("false", False))
    for spelling in (word, word.title(), word.upper())
}
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_PREFIXED = re.compile(r"0o[0-7]{1,100}|0x[0-9a-fA-F]{1,100}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")
# Web pages indent with no-break spaces, which YAML takes for part of a key.
_ODD_SPACE = re.compile(r"^ *(?:[A-Za-z_]+: *|-)?\xa0", re.MULTILINE)
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_CORE_TAGS = tuple(f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "null", "seq", "map"))


class Bare(str):
    """Text that was written without quotes."""


@dataclass
class Document:
    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)


def decode(raw: bytes, name: str) -> str:
    """The text of a config file in UTF-8, UTF-16 or UTF-32."""
    encoding = next((encoding for mark, encoding in _BOMS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            "is not UTF-8 text. Save the config as UTF-8, or check that this is the config and not the data",
            place=f"{name}:{line}",
        ) from None


def resolve(text: str) -> Any:
    """What an unquoted scalar means in the YAML 1.2 core schema."""
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _PREFIXED.fullmatch(text):
        return int(text, 0)
    if _FLOAT.fullmatch(text):
        return float(text)
    return float(text.replace(".", "")) if _NOT_FINITE.fullmatch(text) else Bare(text)


def parse(text: str, name: str) -> Document:
    """The one document in `text`. Errors are placed at ``name:line``."""
    if pasted := _ODD_SPACE.search(text):
        line = text.count("\n", 0, pasted.start()) + 1
        raise InputError(
            "a no-break space stands where YAML needs a plain one. Retype it", place=f"{name}:{line}"
        )
    try:
        return _Builder(YAML(typ="safe", pure=True).parse(text), name).document()
    except MarkedYAMLError as error:
        raise _explain(error, text, name) from None
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError("holds a character or directive that YAML forbids", place=f"{name}:{line}") from None


def _explain(error: MarkedYAMLError, text: str, name: str) -> InputError:
    """The parser's complaint without its excerpt, which may hold a secret, and with the usual remedy."""
    problem, context = error.problem or "", error.context or ""
    unclosed = "flow" in context or "quoted scalar" in context or "simple key" in context
    mark = (error.context_mark if unclosed else None) or error.problem_mark
    line = text.split("\n")[mark.line] if mark else ""
    if "\\t" in problem or "\t" in line[: len(line) - len(line.lstrip())]:
        message = "a tab stands where YAML needs spaces. Replace it with spaces"
    elif line.startswith("```"):
        message = "a Markdown fence was pasted with the config. Remove both ``` lines"
    elif "double-quoted" in context and "escape" in problem:
        message = "a backslash starts an escape within double quotes. Use single quotes, or forward slashes"
    elif "flow" in context and "${" in line:
        message = 'within [...] or {...}, a variable needs quotes: "${NAME}"'
    elif "flow" in context or "quoted scalar" in context:
        message = "a bracket or quote that opens here is not closed, or a comma is missing"
    else:
        message = (
            f"not valid YAML: {problem}. Check the indentation, and that each key ends in a colon and a space"
        )
    return InputError(message, place=f"{name}:{mark.line + 1}" if mark else name)


class _Builder:
    def __init__(self, stream: Iterator[Any], name: str) -> None:
        self.stream = stream
        self.name = name
        self.lines: dict[KeyPath, int] = {}
        self.anchors: dict[str, tuple[Any, int]] = {}  # the data, and how many nodes it stands for
        self.nodes = 0

    def document(self) -> Document:
        data = None
        for event in self.stream:
            if isinstance(event, events.NodeEvent):
                found = self.node(event, (), 0)
                if data is not None and found is not None:
                    raise self.error(event, 'a second document starts here. Remove the "---" above it')
                data = data if found is None else found
        return Document(data, self.lines)

    def error(self, event: Any, message: str, path: KeyPath = ()) -> InputError:
        return InputError(message, ".".join(path) or None, f"{self.name}:{event.start_mark.line + 1}")

    def count(self, event: Any, nodes: int) -> None:
        self.nodes += nodes
        if self.nodes > MOST_NODES:
            raise self.error(
                event, f"holds over {MOST_NODES:,} items, aliases included. Use a glob for paths"
            )

    def node(self, event: Any, path: KeyPath, depth: int) -> Any:
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, 'no such anchor. Put text that starts with "*" in quotes', path)
            data, nodes = self.anchors[event.anchor]
            self.count(event, nodes)
            return data
        if depth > MOST_DEPTH:
            raise self.error(event, f"is nested more than {MOST_DEPTH} deep")
        if event.tag not in (None, *_TEXT_TAGS, *_CORE_TAGS):
            raise self.error(
                event, 'YAML tags are not supported. Put text that starts with "!" in quotes', path
            )
        before = self.nodes
        self.count(event, 1)
        if isinstance(event, events.ScalarEvent):
            data = event.value if event.style or event.tag in _TEXT_TAGS else resolve(event.value)
        elif isinstance(event, events.SequenceStartEvent):
            data = [self.node(item, path, depth + 1) for item in self.children()]
        else:
            data = self.mapping(path, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = (data, self.nodes - before)
        return data

    def children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.stream), events.CollectionEndEvent):
            yield event

    def mapping(self, path: KeyPath, depth: int) -> dict[str, Any]:
        data: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self.children():
            if not isinstance(event, events.ScalarEvent):
                raise self.error(event, "a key must be a name. Put text with brackets in quotes", path)
            key = event.value
            if key in lines:
                raise self.error(event, f"is repeated; the first is on line {lines[key]}", (*path, key))
            lines[key] = self.lines[*path, key] = event.start_mark.line + 1
            data[key] = self.node(next(self.stream), (*path, key), depth)
        merged = data.pop(MERGE_KEY, [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise InputError('"<<" needs a mapping', ".".join(path), f"{self.name}:{lines[MERGE_KEY]}")
            data = defaults | data
        return data
