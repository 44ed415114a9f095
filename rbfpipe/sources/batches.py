"""From the rows that a reader found to a batch: `where`, `nodata` and conversion, alike for every format."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig, Range
from rbfpipe.errors import InputError
from rbfpipe.sources.arrow import distinct, is_text, matching, plain, take
from rbfpipe.sources.columns import measured, normal, wanted
from rbfpipe.sources.dates import parse_date
from rbfpipe.sources.model import (
    MOST_LINES,
    NO_TIME,
    Batch,
    Block,
    CellError,
    Column,
    Floats,
    Labels,
    Spelling,
)
from rbfpipe.sources.numbers import parse_number, parse_numbers
from rbfpipe.sources.times import as_times

Kept = Sequence[bool | int | float | str]
NUMERAL = r"^\s*-?[\d.,]+\s*$"
_NO_NAMES = ("nan", "nat", "na", "n/a", "null", "none", "<na>")
FLOAT32_MAX = float(np.finfo(np.float32).max)


def make_batch(block: Block, config: InputConfig) -> Batch:
    columns, locate = {name: plain(column) for name, column in block.columns.items()}, block.locate
    count = len(next(iter(columns.values())))
    keep = np.ones(count if config.where else 0, bool)
    for name, condition in config.where.items():
        with _blame(block, name, "input.where"):
            keep &= _passes(columns[name], condition, block.spelling, config, name == config.time)
    rows = None if keep.all() else np.flatnonzero(keep)

    def kept(name: str) -> Column:
        return columns[name] if rows is None else take(columns[name], rows)

    keys, numbers, time, lines = wanted(config), {}, None, None
    for name in measured(config):
        with _blame(block, name, keys[name], rows):
            found = _as_numbers(kept(name), block.spelling, config.nodata)
            numbers[name] = np.require(found, np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
    if config.time:
        with _blame(block, config.time, "input.time", rows):
            time = _as_times(kept(config.time), block.spelling, config.nodata)
    if config.line:
        with _blame(block, config.line, "input.line", rows):
            lines = _as_labels(kept(config.line))
    return Batch(
        coords=[numbers[name] for name in config.coords],
        values=[numbers[name] for name in config.values],
        sigma={value: numbers[name] for value, name in config.sigma.items()},
        time=time,
        read=count,
        filtered=0 if rows is None else count - len(rows),
        locate=lambda row: locate(row if rows is None else int(rows[row])),
        lines=lines,
    )


@contextmanager
def _blame(block: Block, name: str, key: str, rows: NDArray[np.intp] | None = None) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        place = block.locate(error.row if rows is None else int(rows[error.row]))
        raise InputError(f'{place}, column "{name}": {error.reason}', key=key) from None


def _require_simple(column: Column) -> None:
    if not isinstance(column, np.ndarray) and not is_text(column.type):
        raise CellError(0, f"its type is {column.type}, not numbers, text or dates. Choose another column.")


def _as_numbers(column: Column, spelling: Spelling, nodata: Sequence[float]) -> Floats:
    """Numbers in their stored precision, with NaN for infinities and `nodata`. Clean ones are not copied."""
    _require_simple(column)
    if not isinstance(column, np.ndarray):
        column = parse_numbers(column, spelling)
    if column.dtype.kind not in "fiub":
        raise CellError(0, "it holds times, not numbers. A time column belongs in input.time.")
    missing = np.isinf(column)
    for code in nodata:
        missing |= _equals(column, code)
    return np.where(missing, np.nan, column) if missing.any() else column


def _as_labels(column: Column) -> Labels:
    """A whole number has one name however it is stored: 7, 7.0 and "7.0" are "7"."""
    _require_simple(column)
    codes: NDArray[np.integer]
    if isinstance(column, np.ndarray):
        numbers, codes = np.unique(column, return_inverse=True)
        texts = [str(number) for number in numbers]
    else:
        texts, codes = distinct(column)
    if len(texts) > MOST_LINES:
        raise CellError(
            0, f"it holds over {MOST_LINES:,} different names. Choose a column that is constant along a line."
        )
    names = (re.sub(r"^(-?\d+)[.,]0?0?$", r"\1", normal(text)) for text in texts)
    return Labels(["" if name.lower() in _NO_NAMES else name for name in names], codes)


def _equals(column: NDArray, number: float) -> NDArray[np.bool_]:
    """Also true where `number` has been through float32, as -9999.9 or 1e31 often has."""
    equal = column == np.float64(number)
    if column.dtype.kind == "f" and abs(number) < FLOAT32_MAX * (1 + 2**-25):
        single = np.float32(number)
        if float(single) != number and (column.dtype == np.float32 or single != 0):
            equal |= column == single
    return equal


def _as_times(column: Column, spelling: Spelling, nodata: Sequence[float]) -> NDArray[np.int64]:
    _require_simple(column)
    if isinstance(column, np.ndarray) and column.dtype.kind in "Mm":
        if column.dtype.kind == "m":
            raise CellError(0, "it holds durations, not dates. Add the start date to them.")
        return as_times(column, spelling)
    if not nodata:
        return as_times(column, spelling)
    is_code = np.ones(len(column), bool) if isinstance(column, np.ndarray) else matching(column, NUMERAL)
    is_code[is_code] = _is_listed(take(column, np.flatnonzero(is_code)), nodata, spelling)
    rows = np.flatnonzero(~is_code)
    times = np.full(len(column), NO_TIME)
    try:
        times[rows] = as_times(take(column, rows), spelling)
    except CellError as error:
        raise CellError(int(rows[error.row]), error.reason) from None
    return times


def _passes(
    column: Column, condition: Kept | Range, spelling: Spelling, config: InputConfig, is_time: bool
) -> NDArray[np.bool_]:
    _require_simple(column)
    if isinstance(condition, Range):
        numbers = _as_numbers(column, spelling, config.nodata)
        low = -math.inf if condition.min is None else condition.min
        high = math.inf if condition.max is None else condition.max
        with np.errstate(over="ignore"):  # a float32 column compares in float32, so 0.1 is at most 0.1
            return (numbers >= low) & (numbers <= high)
    if is_time or (isinstance(column, np.ndarray) and column.dtype.kind == "M"):
        try:
            listed = [parse_date(str(item), spelling.date_order) for item in condition]
        except ValueError as error:
            raise InputError(str(error), key="input.where") from None
        return np.isin(_as_times(column, spelling, config.nodata), listed)
    return _is_listed(column, condition, spelling)


def _is_listed(column: Column, listed: Kept, spelling: Spelling) -> NDArray[np.bool_]:
    """Listed text matches text exactly. A listed number matches any spelling of it, so 2 matches "02"."""
    if isinstance(column, np.ndarray):
        found = np.zeros(len(column), bool)
        for item in listed:
            number = _number_or_nan(item, Spelling()) if isinstance(item, str) else item
            if math.isnan(number):
                raise CellError(0, f'it holds numbers, so it never equals "{item}".')
            found |= column == number if column.dtype.kind in "iu" else _equals(column, number)
        return found
    texts, index = distinct(column)
    words = {normal(item) for item in listed if isinstance(item, str)}
    flags = {str(item).lower() for item in listed if isinstance(item, bool)}
    numbers = {item for item in listed if not isinstance(item, str)}
    hits = [normal(t) in words or t.lower() in flags or _number_or_nan(t, spelling) in numbers for t in texts]
    return np.array(hits, bool)[index]


def _number_or_nan(text: str, spelling: Spelling) -> float:
    with suppress(ValueError):
        return parse_number(text.strip(), spelling)
    return math.nan
