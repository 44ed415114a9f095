"""Text files and workbooks. Text is read in byte ranges where it is not compressed."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from rbfpipe.config.schema import InputConfig, Range
from rbfpipe.errors import InputError
from rbfpipe.sources.cells import dates, numbers
from rbfpipe.sources.cells.arrow import distinct, plain
from rbfpipe.sources.cells.spelling import spelling_of
from rbfpipe.sources.columns import find_columns, measured, piece_rows
from rbfpipe.sources.model import Attrs, Block, Catalog, Piece, SourceFile, Spelling, Survey
from rbfpipe.sources.text import geosoft, odv
from rbfpipe.sources.text.dialect import Dialect, find_dialect
from rbfpipe.sources.text.fields import is_skipped, join_quoted, split
from rbfpipe.sources.text.rows import Parser
from rbfpipe.sources.text.stream import LEGACY, SAMPLE_BYTES, Sample, line_blocks, take_sample
from rbfpipe.sources.text.workbook import read_sheet

LARGEST_PIECE = 64 * 2**20  # bytes of text; a wide table's unused columns take time too
JUDGED_ROWS = 300  # spread over the sample, to learn how numbers and dates are spelt
DATE_SEARCH_BLOCKS = 16  # how far to look for a day above 12 before asking for input.date_order


@dataclass(frozen=True)
class _Part:
    """The lines that begin in the bytes from `start` to `stop`, and all that sniffing found."""

    encoding: str
    dialect: Dialect
    spelling: Spelling
    start: int = 0
    stop: int | None = None


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    sample = take_sample(file, config)
    dialect = find_dialect(sample.lines, config.model_copy(update={"coords": [], "values": []}), file.name)
    rows = _sample_rows(sample, dialect)
    numeric: list[str] = []
    other: list[str] = []
    dated: list[str] = []
    for position, name in enumerate(dialect.names):
        cells = [row[position] for row in rows if not numbers.is_missing(row[position])]
        words = [cell for cell in cells if not numbers.is_measurement(cell)]
        is_numeric = 2 * len(words) <= len(cells) or (len(set(words)) == 1 and len(words) < len(cells))
        if name:
            (numeric if is_numeric else other).append(name)
            dated += [name] * (
                not is_numeric and all(dates.is_date(c) or dates.needs_order(c) for c in cells[:20])
            )
    other += dialect.columns[len(dialect.names) :]
    attrs = _attrs(dialect, {name: position for position, name in enumerate(dialect.names)})
    return Catalog(config.format, numeric, other, attrs, dialect.is_named, dated=dated)


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    sample = take_sample(file, config)
    dialect = find_dialect(sample.lines, config, file.name)
    positions = _positions(dialect, sample, file, config)
    attrs, rows = _attrs(dialect, positions), _sample_rows(sample, dialect)
    spelling = spelling_of(config, attrs)
    if config.decimal == "auto":
        judged = [positions[name] for name in (*measured(config), *config.parts(config.degrees))]
        spelling = _sniff_decimal(spelling, rows, dialect, judged, file)
    part = _Part(sample.encoding, dialect, spelling)
    for name in () if spelling.date_order else config.time_columns:
        if any(dates.needs_order(row[positions[name]]) for row in rows):
            order = _find_date_order(file, part, config, name)
            part = replace(part, spelling=replace(spelling, date_order=order))
    return Survey(_pieces(file, part, sample, config), None, attrs, _warnings(file, sample, dialect, config))


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    file, part = piece.file, piece.part

    def place(line: int) -> str:
        if part.start:  # counted only for an error's sake
            line += sum(text.count(b"\n") for text in line_blocks(file, config, part.encoding, 0, part.start))
        if config.format == "workbook":
            return f'{file.name}, sheet "{read_sheet(file, config).name}", row {line + 1}'
        return f"{file.name}, line {line + 1}"

    ranged = {name for name, kept in config.where.items() if isinstance(kept, Range)} - set(config.degrees)
    numeric = {*measured(config), *ranged}
    positions = find_columns(config, part.dialect.columns, file.name)
    of_headings = [name for name, position in positions.items() if position == len(part.dialect.names)]
    of_fields = {name: position for name, position in positions.items() if name not in of_headings}
    lines = geosoft.LineNames(of_headings, _open_line(file, part, config)) if of_headings else None
    parser = Parser(part.dialect, part.spelling, of_fields, numeric - set(of_headings), place, lines)
    texts = line_blocks(file, config, part.encoding, part.start, part.stop)
    if count := odv.station_columns(part.dialect.names):
        texts = odv.repeat_stations(texts, part.dialect.delimiter.encode(), count)
    yield from parser.blocks(texts, 0 if part.start else part.dialect.skip)


def _open_line(file: SourceFile, part: _Part, config: InputConfig) -> str:
    """Return the name in the last of Geosoft's headings above a part, which may lie in another part."""
    if not part.start:
        return part.dialect.first_heading
    return geosoft.name_before(part.start, partial(line_blocks, file, config, part.encoding))


def _positions(dialect: Dialect, sample: Sample, file: SourceFile, config: InputConfig) -> dict[str, int]:
    if not dialect.is_named and not config.columns:
        raise InputError(
            f"{file.name} has no header that fits its {len(dialect.names)} columns "
            f"(line {dialect.skip + 1} is {sample.lines[dialect.skip][:80]!r}). "
            "Name them all here, in order.",
            key="input.columns",
        )
    hint = (
        f" The file was read as {LEGACY}; set input.encoding if that is wrong." if sample.is_guessed else ""
    )
    if dialect.header and is_skipped(dialect.header, dialect.delimiter) and not config.columns:
        hint += " If that comment is no header, name the columns in input.columns."
    return find_columns(config, dialect.columns, file.name, hint)


def _attrs(dialect: Dialect, positions: dict[str, int]) -> Attrs:
    units = dict(enumerate(dialect.units))
    return {
        name: {"units": units[i]} for name, i in positions.items() if not numbers.is_missing(units.get(i, ""))
    }


def _sample_rows(sample: Sample, dialect: Dialect) -> list[list[str]]:
    lines = sample.lines[dialect.skip :]
    lines = lines[:: 1 + len(lines) // JUDGED_ROWS]
    rows = (dialect.cells(line) for line in lines if not is_skipped(line, dialect.delimiter))
    return [row for row in rows if row]


def _sniff_decimal(
    spelling: Spelling, rows: list[list[str]], dialect: Dialect, positions: list[int], file: SourceFile
) -> Spelling:
    cells = [row[position] for row in rows for position in positions]
    marks, grouped = numbers.decimal_marks(cells)
    # Between commas, a quoted "1,234" beside a plain 5.6 can only be a spreadsheet's thousand.
    grouped = grouped or (dialect.delimiter == "," and marks == {"."})
    doubtful = [cell for cell in cells if numbers.is_ambiguous(cell)]
    if not marks and doubtful:
        marks, _ = numbers.decimal_marks(cell for row in rows for cell in row)
        # Nobody separates thousands with a point, except where semicolons separate the fields.
        if len(marks) != 1 and (dialect.delimiter == ";" or any("," in cell for cell in doubtful)):
            raise InputError(f"in {file.name}, {numbers.ambiguity(doubtful[0])}", key="input.decimal")
        if dialect.delimiter != ";" and not any("," in cell for cell in doubtful):
            marks = {"."}
    if len(marks) > 1:  # the rarer spelling is then reported with its line
        marks = {max(".,", key=lambda mark: sum(mark in cell for cell in cells))}
    return replace(spelling, decimal=marks.pop() if marks else ".", grouped=grouped)


def _find_date_order(file: SourceFile, part: _Part, config: InputConfig, name: str) -> str:
    example = ""
    for block in itertools.islice(blocks(Piece(file, 0, config.format, part), config), DATE_SEARCH_BLOCKS):
        texts, _ = distinct(plain(block.columns[name]))
        if order := dates.proven_order(texts):
            return order
        example = example or next(filter(dates.needs_order, texts), "")
    raise InputError(
        f'the order of day, month and year in "{example}" in {file.name} is ambiguous. '
        "Set input.date_order to dmy, mdy or ymd.",
        key="input.date_order",
    )


def _pieces(file: SourceFile, part: _Part, sample: Sample, config: InputConfig) -> list[Piece]:
    rows = max(1, round(sample.size / sample.bytes_per_line) - part.dialect.skip)
    step = max(SAMPLE_BYTES, min(LARGEST_PIECE, int(piece_rows(config) * sample.bytes_per_line)))
    count = file.size // step if sample.is_seekable and not odv.station_columns(part.dialect.names) else 1
    if count > 1:
        joined = list(sample.lines)
        if join_quoted(joined, part.dialect.delimiter) is not None or joined != sample.lines:
            count = 1  # a cut could fall inside quotes
    cuts = [file.size * i // count for i in range(1, count)]
    spans = zip([0, *cuts], [*cuts, None], strict=True)
    share = -(-rows // (len(cuts) + 1))
    return [Piece(file, share, config.format, replace(part, start=start, stop=stop)) for start, stop in spans]


def _warnings(file: SourceFile, sample: Sample, dialect: Dialect, config: InputConfig) -> list[str]:
    """The guesses that could have lost a row or garbled a word."""
    found = []
    listed = [str(item) for kept in config.where.values() if isinstance(kept, list) for item in kept]
    if sample.is_guessed and not "".join([*listed, *dialect.units]).isascii():
        found.append(
            f"{file.name} is not UTF-8 and was read as {LEGACY}. Set input.encoding if that is wrong."
        )
    if config.columns and any(map(numbers.is_number, split(dialect.header or "", dialect.delimiter))):
        found.append(f"{file.name}: {str(dialect.header)[:80]!r} was taken for a header and skipped.")
    positions = [
        find_columns(config, dialect.columns, file.name)[config.parts([name])[0]] for name in config.coords
    ]
    lines = list(sample.lines)
    join_quoted(lines, dialect.delimiter)
    for number, line in enumerate(lines):
        is_above = number < dialect.skip
        if is_above or (line.startswith("#") and is_skipped(line, dialect.delimiter)):
            cells = dialect.cells(line)
            if cells and len(dialect.names) > 1 and all(numbers.is_number(cells[i]) for i in positions):
                reason = "is above the header" if is_above else "starts with #"
                found.append(f"{file.name}, line {number + 1} looks like a row, but {reason} and is skipped.")
                break
    return found
