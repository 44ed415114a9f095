"""A workbook's sheet as text with tabs, so that it gets the header rules of text. A line is a row."""

import csv
import functools
import io
import itertools
from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.sources.access import open_binary
from rbfpipe.sources.columns import choose_table, fold, wanted
from rbfpipe.sources.model import SourceFile

MOST_BYTES, MOST_CELLS = 100 * 10**6, 20 * 10**6  # a sheet is loaded whole, by each process that reads it
_HEADER_ROWS = 200


class Sheet(NamedTuple):
    name: str
    text: bytes


@functools.lru_cache(maxsize=1)
def _slot(file: SourceFile, sheet: str | None, names: tuple[str, ...]) -> list[Sheet]:
    """Keeps the last sheet between sniffing and reading."""
    return []


def read_sheet(file: SourceFile, config: InputConfig) -> Sheet:
    if not (slot := _slot(file, config.sheet, tuple(wanted(config)))):
        slot.append(_convert(file, config))
    return slot[0]


def _convert(file: SourceFile, config: InputConfig) -> Sheet:
    calamine = import_extra("python_calamine", "workbook", f"Reading {file.name}")
    if file.size > MOST_BYTES:
        raise _too_large(file, f"{MOST_BYTES // 10**6} MB")
    with open_binary(file, config) as stream:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(stream.read(MOST_BYTES)))
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [
        sheet.name for sheet in sheets if config.sheet or sheet.visible == calamine.SheetVisibleEnum.Visible
    ]
    if config.sheet is None and len(names) > 1:
        tops = {name: _top(book.get_sheet_by_name(name)) for name in names}
        asked = set(map(fold, wanted(config)))
        names = [name for name in names if tops[name] and asked <= tops[name]] or [
            n for n in names if tops[n]
        ]
    sheet = book.get_sheet_by_name(name := choose_table(config.sheet, names, file.name, "sheet"))
    if sheet.height * sheet.width > MOST_CELLS:
        raise _too_large(file, f"{MOST_CELLS:,} cells in a sheet, empty ones included")
    text, mark = io.StringIO(), "," if config.decimal == "," else "."
    rows = ([_cell(item, mark) for item in row] for row in _rows(sheet))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return Sheet(name, text.getvalue().encode())


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """A cell that is merged downward holds for each of its rows."""
    merged: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by first row: the column and last row
    continued: dict[int, tuple[Any, int]] = {}
    for (top, left), (bottom, _) in (sheet.merged_cell_ranges or ()) if sheet.height else ():
        merged[top].append((left - sheet.start[1], bottom))
    for number, row in enumerate(sheet.iter_rows() if sheet.height else ()):
        continued = {column: own for column, own in continued.items() if own[1] >= number}
        continued |= {
            column: (row[column], last) for column, last in merged.get(number, ()) if 0 <= column < len(row)
        }
        for column, (item, _) in continued.items():
            row[column] = item
        yield row


def _top(sheet: Any) -> set[str]:
    """The cells in which a header could stand."""
    rows = itertools.islice(_rows(sheet), _HEADER_ROWS)
    return {fold(_cell(item, ".")) for row in rows for item in row if item != ""}


def _too_large(file: SourceFile, limit: str) -> InputError:
    return InputError(f"{file.name} is past the limit for workbooks, {limit}. Save it as CSV.", "input.path")


def _cell(item: Any, decimal_mark: str) -> str:
    if isinstance(item, float):
        return repr(item).removesuffix(".0").replace(".", decimal_mark)
    if isinstance(item, timedelta) and item == timedelta(days=1):
        return "24:00"
    return " ".join(str(item).split())
