"""Finding the table in the first lines of a file: its delimiter, its header and where its rows start."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field, replace

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.cells.angles import is_angle
from rbfpipe.sources.cells.numbers import is_measurement, is_missing, is_number
from rbfpipe.sources.columns import fold, wanted
from rbfpipe.sources.text import geosoft
from rbfpipe.sources.text.fields import MARKERS, WHITESPACE, are_rdb_formats, is_skipped, join_quoted, split

DELIMITERS = (";", "\t", "|", ",", WHITESPACE)  # in the order that breaks a tie
JUDGED_ROWS = 60  # from the end of the sample, where no preamble is left
HEADER_LINES = 2000  # no preamble is longer
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/%°^].*|.* since .*|deg.*|utc|[kcmn]?m|met(er|re)s?|ft|feet|[ckfs]|[hk]?pa|[dm]bar"
    r"|psu|pss-78|its-90|pp[mbt]|nt|mgal|kg|g",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Dialect:
    """`skip` lines come before the first row. `header` is the line that names the columns, if one does.

    `has_tail`: spaces separate the fields, but the last one is text, which may hold spaces too.
    `has_headings`: Geosoft's headings name the survey lines. `first_heading` is the last that is skipped.
    """

    delimiter: str
    names: list[str]
    skip: int
    header: str | None = None
    units: list[str] = field(default_factory=list)
    is_named: bool = True
    has_tail: bool = False
    has_headings: bool = False
    first_heading: str = ""

    @property
    def columns(self) -> list[str]:
        """The names of the fields, and then of the headings' column unless a field has taken its name."""
        if self.has_headings and geosoft.COLUMN not in map(fold, self.names):
            return [*self.names, geosoft.COLUMN]
        return self.names

    def cells(self, line: str) -> list[str] | None:
        """One cell for each column, blank for that of the headings. None if the line has another width."""
        fields = self.fields(line)
        if len(fields) != len(self.names):
            return None
        return fields + [""] * (len(self.columns) - len(fields))

    def fields(self, line: str) -> list[str]:
        """A tail that starts with a number is more likely a shifted row, and is left in pieces."""
        fields, last = split(line, self.delimiter), len(self.names) - 1
        if self.has_tail and len(fields) > last + 1 and not is_measurement(fields[last]):
            return [*fields[:last], " ".join(fields[last:])]
        return fields


@dataclass(frozen=True)
class _Shape:
    """What the rows look like under one delimiter. `score` counts the numbers that it accounts for."""

    delimiter: str
    width: int
    numeric: list[int]  # the positions that mostly hold numbers
    score: int
    words: int

    def ends_in_text(self, width: int) -> bool:
        """Whether rows could have `width` fields, of which the last is text with spaces."""
        is_text = 0 < width <= self.width and width - 1 not in self.numeric
        return self.delimiter == WHITESPACE and is_text and sum(p >= width for p in self.numeric) <= 1

    @property
    def least_width(self) -> int:
        return next((fewer for fewer in range(4, self.width) if self.ends_in_text(fewer)), self.width)

    def fits(self, fields: list[str]) -> bool:
        """Whether the fields look like a row, even one with a bad cell or a wrong length."""
        width = self.least_width
        fields = fields[:width] if self.ends_in_text(width) else fields
        if len(fields) != width:
            numbers, words = _count(fields)
            return numbers >= max(2, len(self.numeric) - 1) and words <= self.width - len(self.numeric)
        cells = [fields[position] for position in self.numeric if position < width]
        numbers, repeats = _count(cells)[0], Counter(fields)
        words = _count([cell for cell in cells if repeats[cell] == 1 or numbers < 2])[1]  # MM MM are gaps
        return (numbers >= 2 and words <= 1) or (numbers >= 1 and words == 0)


def _count(fields: list[str]) -> tuple[int, int]:
    numbers = sum(map(is_measurement, fields))
    return numbers, len(fields) - numbers - sum(map(is_missing, fields))


def find_dialect(lines: list[str], config: InputConfig, source: str) -> Dialect:
    has_headings = bool(_last_heading(lines))
    asked = set() if config.columns else {fold(name) for name in wanted(config)}
    if has_headings:
        asked.discard(geosoft.COLUMN)  # the header need not name it
    dialect = _gslib(lines) or _best(lines, config, asked)
    if dialect is None:
        raise InputError(f"{source} has no table of numbers in its first lines.", key="input.path")
    dialect = replace(dialect, has_headings=has_headings, first_heading=_last_heading(lines[: dialect.skip]))
    if config.columns is None:
        return dialect
    extra = dialect.names[len(config.columns) :]
    if len(config.columns) > len(dialect.names) or any(extra):
        raise InputError(
            f"names {len(config.columns)} columns, but the rows of {source} have {len(dialect.names)}. "
            "Name every column, or set input.delimiter.",
            key="input.columns",
        )
    return replace(dialect, names=[*config.columns, *extra])


def _last_heading(lines: list[str]) -> str:
    return geosoft.last_name(["\n".join([*lines, ""]).encode()])


def _gslib(lines: list[str]) -> Dialect | None:
    """A title, the number of columns, then one name a line."""
    count = re.fullmatch(r"\s*(\d{1,4})(?:\s+\d+){0,3}\s*", lines[1]) if len(lines) > 2 else None
    skip = 2 + int(count[1]) if count else 0
    names = [line.strip() for line in lines[2:skip]]
    rows = [split(line, WHITESPACE) for line in lines[skip : skip + JUDGED_ROWS] if line.strip()]
    if not names or not rows or not all(name and not is_number(name.split()[0]) for name in names):
        return None
    is_table = Counter(map(len, rows)).most_common(1)[0][0] == len(names) and is_number(rows[0][0])
    return Dialect(WHITESPACE, names, skip) if is_table else None


def _best(lines: list[str], config: InputConfig, asked: set[str]) -> Dialect | None:
    stated = WHITESPACE if config.delimiter == "whitespace" else config.delimiter
    text = "\n".join(lines)
    best, best_rank = None, None
    for delimiter in DELIMITERS if stated == "auto" else (stated,):
        if stated == "auto" and delimiter != WHITESPACE and delimiter not in text:
            continue
        joined = list(lines)
        join_quoted(joined, delimiter)
        shape = _shape(joined, delimiter)
        by_name = _named_header(joined, delimiter, shape, asked) if asked else None
        dialect = by_name or (shape and _guessed_header(joined, shape))
        if dialect:
            dialect = replace(dialect, has_tail=bool(shape and shape.ends_in_text(len(dialect.names))))
            fits_columns = len(dialect.names) == len(config.columns or ())
            score, words = (shape.score, shape.words) if shape else (0, 0)
            rank = (by_name is not None, score, fits_columns, dialect.is_named, -words, -len(dialect.names))
            if best_rank is None or rank > best_rank:
                best, best_rank = dialect, rank
    return best


def _shape(lines: list[str], delimiter: str) -> _Shape | None:
    """The width that accounts for the most numbers."""
    content = (line for line in reversed(lines) if line and not is_skipped(line, delimiter))
    by_width: dict[int, list[list[str]]] = {}
    scores: Counter[int] = Counter()
    for line in itertools.islice(content, JUDGED_ROWS):
        fields = split(line, delimiter)
        if numbers := sum(map(is_measurement, fields)):
            by_width.setdefault(len(fields), []).append(fields)
            scores[len(fields)] += numbers + 2 * sum(map(is_angle, fields))  # or their spaces would win
    if not scores:
        return None
    width, score = scores.most_common(1)[0]
    counts = [_count(list(column)) for column in zip(*by_width[width], strict=True)]
    numeric = [position for position, (numbers, words) in enumerate(counts) if numbers >= max(1, words)]
    return _Shape(delimiter, width, numeric, score, sum(words for _, words in counts))


def _names(line: str, delimiter: str) -> list[str]:
    return split(line.lstrip(" ").lstrip(MARKERS), delimiter)


def _named_header(lines: list[str], delimiter: str, shape: _Shape | None, asked: set[str]) -> Dialect | None:
    """The line with the config's column names. Comments may mention them too, so the best fit wins."""
    found: list[tuple[bool, bool, int]] = []
    clue = max(asked, key=len).split()[0]
    for number, line in enumerate(lines[:HEADER_LINES]):
        if not found and line.isascii() and clue not in line.lower():
            continue  # spares splitting thousands of rows under a wrong delimiter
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


def _guessed_header(lines: list[str], shape: _Shape) -> Dialect | None:
    """The last line of words above the rows that is as wide as they are and does not hold units."""
    delimiter = shape.delimiter
    content = [number for number, line in enumerate(lines[:HEADER_LINES]) if not is_skipped(line, delimiter)]
    first = next((number for number in content if shape.fits(split(lines[number], delimiter))), None)
    if first is None:
        return None
    headers: list[tuple[bool, bool, int]] = []
    for number, line in enumerate(lines[:first]):
        names = _names(line, delimiter)
        is_wide = len(names) == shape.width or (delimiter != WHITESPACE and _spans(names, shape.width))
        is_filled = 2 * sum(map(bool, names)) > shape.width and _count(names)[1] > 0
        is_units = 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) > sum(map(bool, names))
        is_near = first - number < 4 and shape.ends_in_text(len(names)) and not _count(names)[0]
        is_header = (is_wide and is_filled) or (is_near and sum(p < len(names) for p in shape.numeric) > 2)
        if is_header and not (is_units and headers) and not line.lstrip().startswith(">"):
            headers.append((number in content, is_wide, number))
    if headers:
        return _below(lines, max(headers)[-1], delimiter, shape)
    width = shape.width
    if any(len(split(lines[number], delimiter)) != width for number in content if number >= first):
        width = shape.least_width
    names = [f"column{position + 1}" for position in range(width)]
    if not any(split(lines[number], delimiter)[-1] for number in content if number >= first):
        names[-1] = ""  # every row ends in a spare delimiter
    return Dialect(delimiter, names, first, is_named=False)


def _below(lines: list[str], header: int, delimiter: str, shape: _Shape | None) -> Dialect:
    """The dialect under a known header: every later line is a row, except for one of units or formats."""
    names = _names(lines[header], delimiter)
    start = next((number for number in range(header + 1, len(lines)) if lines[number].strip()), len(lines))
    rows = (split(line, delimiter) for line in reversed(lines[start:]) if not is_skipped(line, delimiter))
    last = next(rows, names)
    if shape and len(last) == shape.width and _spans(names, shape.width):
        if len(names) < shape.width and last[-1] and lines[header].startswith('"'):
            names = ["", *names]  # R leaves its row names without a heading
        elif len(names) > shape.width or not last[-1]:
            names = [*names, ""][: shape.width]
    dialect = Dialect(delimiter, names, start, lines[header])
    if start < len(lines) and are_rdb_formats(split(lines[start], delimiter)):
        return replace(dialect, skip=start + 1)
    if shape and start < len(lines):
        units = _names(lines[start], delimiter)
        above = [units[position] for position in shape.numeric if position < len(units)]
        is_comment = is_skipped(lines[start], delimiter)
        if _spans(units, len(names)) and units != names and _is_units(above, is_comment):
            return replace(dialect, skip=start + 1, units=[unit.strip("[]()") for unit in units])
    return dialect


def _is_units(fields: list[str], is_comment: bool) -> bool:
    """Words above the columns of numbers, and no number but the "1" of a pure ratio."""
    words = [text for text in fields if not is_missing(text) and text != "1"]
    if any(text[0] in "0123456789-+" and not _UNIT.fullmatch(text) for text in words):
        return False  # a row, perhaps a damaged one
    if is_comment or "1" in fields:
        return any(_UNIT.fullmatch(word) for word in words)
    return any(not is_number(word) for word in words) and not any(map(is_number, words))
