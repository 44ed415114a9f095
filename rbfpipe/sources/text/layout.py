"""Finding the table in the first lines of a file: its delimiter, its header and where its rows start."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.columns import fold, wanted
from rbfpipe.sources.numbers import is_missing, is_number
from rbfpipe.sources.text.fields import MARKERS, WHITESPACE, is_skipped, join_quoted, split

DELIMITERS = (";", "\t", "|", ",", WHITESPACE)  # in the order that breaks a tie
JUDGED_ROWS = 60  # from the end of the sample, where no preamble is left
HEADER_LINES = 2000  # no preamble is longer
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/%°^].*|.* since .*|deg.*|utc|[kcmn]?m|met(er|re)s?|ft|feet|[ckfs]|[hk]?pa|[dm]bar"
    r"|psu|pss-78|its-90|pp[mbt]|nt|mgal|kg|g",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """`skip` lines come before the first row. `header` is the line that names the columns, if one does."""

    delimiter: str
    names: list[str]
    skip: int
    header: str | None = None
    units: list[str] = field(default_factory=list)
    is_named: bool = True


@dataclass(frozen=True)
class _Shape:
    """What the rows look like under one delimiter: their fields, and at most how many of them are words."""

    delimiter: str
    width: int
    numbers: int
    words: int
    score: int

    def fits(self, fields: list[str]) -> bool:
        """Whether the fields look like a row, even a slightly damaged one."""
        numbers, words = _count(fields)
        if len(fields) == self.width and numbers >= max(1, self.numbers // 2):
            return words <= self.words + (numbers >= self.numbers - 1 > 0)
        return numbers >= max(2, self.numbers - 1) and words <= self.words


def _count(fields: list[str]) -> tuple[int, int]:
    numbers = sum(map(is_number, fields))
    return numbers, len(fields) - numbers - sum(map(is_missing, fields))


def find_layout(lines: list[str], config: InputConfig, source: str) -> Layout:
    layout = _gslib(lines) or _best(lines, config)
    if layout is None:
        raise InputError(f"{source} has no table of numbers in its first lines.", key="input.path")
    if config.columns is None:
        return layout
    extra = layout.names[len(config.columns) :]
    if len(config.columns) > len(layout.names) or any(extra):
        raise InputError(
            f"names {len(config.columns)} columns, but the rows of {source} have {len(layout.names)}. "
            "Name every column, or set input.delimiter.",
            key="input.columns",
        )
    return replace(layout, names=[*config.columns, *extra])


def _gslib(lines: list[str]) -> Layout | None:
    """A title, the number of columns, then one name a line."""
    count = re.fullmatch(r"\s*(\d{1,4})(?:\s+\d+){0,3}\s*", lines[1]) if len(lines) > 2 else None
    skip = 2 + int(count[1]) if count else 0
    names = [line.strip() for line in lines[2:skip]]
    rows = [split(line, WHITESPACE) for line in lines[skip : skip + JUDGED_ROWS] if line.strip()]
    if not names or not rows or not all(name and not is_number(name.split()[0]) for name in names):
        return None
    is_table = Counter(map(len, rows)).most_common(1)[0][0] == len(names) and is_number(rows[0][0])
    return Layout(WHITESPACE, names, skip) if is_table else None


def _best(lines: list[str], config: InputConfig) -> Layout | None:
    stated = WHITESPACE if config.delimiter == "whitespace" else config.delimiter
    asked = set() if config.columns else {fold(name) for name in wanted(config)}
    text = "\n".join(lines)
    best, best_rank = None, None
    for delimiter in DELIMITERS if stated == "auto" else (stated,):
        if stated == "auto" and delimiter != WHITESPACE and delimiter not in text:
            continue
        joined = list(lines)
        if '"' in text:
            join_quoted(joined, delimiter)
        shape = _shape(joined, delimiter)
        by_name = _named_header(joined, delimiter, shape, asked) if asked else None
        layout = by_name or (shape and _guessed_header(joined, shape))
        if layout:
            fits_columns = len(layout.names) == len(config.columns or ())
            score, words = (shape.score, shape.words) if shape else (0, 0)
            rank = (by_name is not None, score, fits_columns, layout.is_named, -words, -len(layout.names))
            if best_rank is None or rank > best_rank:
                best, best_rank = layout, rank
    return best


def _shape(lines: list[str], delimiter: str) -> _Shape | None:
    """The width that accounts for the most numbers."""
    by_width: dict[int, list[tuple[int, int]]] = {}
    judged = 0
    for line in reversed(lines):
        if judged < JUDGED_ROWS and line and not is_skipped(line, delimiter):
            fields = split(line, delimiter)
            if (counts := _count(fields))[0]:
                by_width.setdefault(len(fields), []).append(counts)
            judged += 1
    if not by_width:
        return None
    width, rows = max(by_width.items(), key=lambda item: sum(numbers for numbers, _ in item[1]))
    numbers, words = (sorted(column) for column in zip(*rows, strict=True))
    return _Shape(delimiter, width, numbers[len(rows) // 2], words[(len(rows) - 1) // 2], sum(numbers))


def _names(line: str, delimiter: str) -> list[str]:
    return split(line.lstrip(" ").lstrip(MARKERS), delimiter)


def _named_header(lines: list[str], delimiter: str, shape: _Shape | None, asked: set[str]) -> Layout | None:
    """The line with the config's column names. Comments may mention them too, so the best fit wins."""
    found = []
    for number, line in enumerate(lines[:HEADER_LINES]):
        is_comment = is_skipped(line, delimiter)
        names = _names(line, delimiter)
        if asked <= {fold(name) for name in names}:
            found.append((shape is None or _spans(names, shape.width), not is_comment, number))
        elif found and not is_comment and shape and shape.fits(names):
            break
    return _below(lines, max(found)[2], delimiter, shape) if found else None


def _spans(names: list[str], width: int) -> bool:
    """Whether a header suits rows of `width`; either may end in a spare delimiter."""
    return width - 1 <= len(names) and not any(names[width:])


def _guessed_header(lines: list[str], shape: _Shape) -> Layout | None:
    delimiter = shape.delimiter
    content = (n for n, line in enumerate(lines) if not is_skipped(line, delimiter))
    rows = (n for n in content if shape.fits(split(lines[n], delimiter)))
    first = next(rows, None)
    if first is None:
        return None
    headers = []
    for number in range(first):
        names = _names(lines[number], delimiter)
        is_comment = is_skipped(lines[number], delimiter)
        is_wide = len(names) == shape.width or (delimiter != WHITESPACE and _spans(names, shape.width))
        if is_wide and 2 * _count(names)[1] >= shape.width - _count(names)[0] and _count(names)[1]:
            is_units = 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) >= sum(map(bool, names))
            if not (is_units and headers) and not lines[number].lstrip().startswith(">"):
                headers.append((not is_comment, number))
    if headers:
        return _below(lines, max(headers)[1], delimiter, shape)
    fields = split(lines[first], delimiter)
    names = [f"column{i + 1}" for i in range(shape.width)]
    if len(names) > 1 and all(split(line, delimiter)[-1:] in ([""], []) for line in lines[first:]):
        names[len(fields) - 1 :] = [""] * (shape.width - len(fields) + 1)
    return Layout(delimiter, names, first, is_named=False)


def _below(lines: list[str], header: int, delimiter: str, shape: _Shape | None) -> Layout:
    """The layout under a known header: every later line is a row, except for one of units."""
    names = _names(lines[header], delimiter)
    content = [n for n in range(header + 1, min(len(lines), header + HEADER_LINES)) if lines[n].strip()]
    rows = (split(lines[n], delimiter) for n in reversed(content) if not is_skipped(lines[n], delimiter))
    last = next(rows, names)
    if shape and len(last) == shape.width and _spans(names, shape.width):
        if len(names) < shape.width and last[-1] and lines[header].startswith('"'):
            names = ["", *names]  # R leaves its row names without a heading
        elif len(names) > shape.width or not last[-1]:
            names = [*names, ""][: shape.width]
    layout = Layout(delimiter, names, header + 1, lines[header])
    if content and shape:
        units = _names(lines[content[0]], delimiter)
        is_comment = is_skipped(lines[content[0]], delimiter)
        if _is_units(units, last, is_comment) and _spans(units, len(names)) and units != names:
            return replace(layout, skip=content[0] + 1, units=[unit.strip("[]()") for unit in units])
    return layout


def _is_units(fields: list[str], row: list[str], is_comment: bool) -> bool:
    """Words above the numbers of a row, and no number but the "1" of a pure ratio."""
    if any(is_number(text) and text != "1" for text in fields):
        return False
    above = [text for text, cell in zip(fields, row, strict=False) if is_number(cell)]
    words = [text for text in above if not is_missing(text) and text != "1"]
    if is_comment or "1" in fields:
        return any(_UNIT.fullmatch(word) for word in words)
    return bool(words)
