"""From the rows that a reader found to a batch: `where`, `nodata` and conversion, alike for every format."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig, Range
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.sources.cells import time_parts
from rbfpipe.sources.cells.angles import is_hemisphere, is_negative_side
from rbfpipe.sources.cells.arrow import convert_rows, distinct, is_text, matching, plain, take
from rbfpipe.sources.cells.dates import is_date, needs_order, parse_date
from rbfpipe.sources.cells.labels import Kept, as_labels, as_words, is_listed
from rbfpipe.sources.cells.numbers import equals, is_missing, is_number, parse_numbers
from rbfpipe.sources.cells.slices import slice_labels
from rbfpipe.sources.cells.times import NAMED_UNITS, Times, as_times, is_time_unit
from rbfpipe.sources.columns import wanted
from rbfpipe.sources.model import (
    MOST_LINES,
    NO_TIME,
    NODATA,
    BadCell,
    Batch,
    Blanked,
    Block,
    CellError,
    Column,
    Labels,
    Spelling,
)
from rbfpipe.space.calendars import ORDINARY

_NO_DATE = r"^\s*(-?[\d.,]+|\D+)\s*$"  # the only cells that can be codes
_TIME_AS_AXIS = "Move the column to input.time. To fit across time as well, set input.time_window."
_POLE = 90.00001  # π/2 in float32 lies just beyond it


def make_batch(
    block: Block, config: InputConfig, factors: Mapping[str, float], classes: Collection[str]
) -> Batch:
    """`factors` convert the units of coordinates. The values that are `classes` may be written as words."""
    block = replace(block, columns={name: plain(column) for name, column in block.columns.items()})
    count, everything = len(next(iter(block.columns.values()))), _Rows(block, config, factors)
    count *= max(block.frames, 1)  # the first column is a coordinate
    failing = block.left_out | {
        f'input.where on "{name}"': ~everything.passes(name, condition)
        for name, condition in config.where.items()
        if name not in block.elsewhere
    }
    keep, filtered_by = np.ones(count, bool), {}
    for rule, fails in failing.items():
        if removed := int(np.count_nonzero(keep & fails)):
            filtered_by[rule] = removed
            keep &= ~fails
    rows = _Rows(block, config, factors, np.flatnonzero(keep) if filtered_by else None)

    def floats(name: str) -> Floats:
        if name in block.elsewhere:
            return np.full(np.count_nonzero(keep), np.nan)
        return np.require(rows.numbers(name), np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])

    coords = [floats(name) for name in config.coords]
    words = {name: labels for name in classes if name in block.columns and (labels := rows.words(name))}
    return Batch(
        coords=coords,
        values=[np.full(len(coords[0]), np.nan) if name in words else floats(name) for name in config.values],
        sigma={value: floats(name) for value, name in config.sigma.items()},
        time=rows.times() if config.time else None,
        read=count,
        locate=rows.locate,
        lines=rows.labels(config.line) if config.line else None,
        groups=rows.labels(config.group, most=np.inf) if config.group else None,  # their names are not kept
        over=[None if name in block.elsewhere else rows.slice_labels(name) for name in config.over or ()],
        elsewhere=[name for name in config.values if name in block.elsewhere],
        covariates={name: floats(name) for name in config.covariates or ()},
        words=words,
        frames=block.frames,
        filtered_by=filtered_by,
        blanked=rows.blanked,
        calendar=block.calendar,
    )


class _Rows:
    """Some rows of a block, or all. An error in a cell gets its file, row and column here."""

    def __init__(
        self, block: Block, config: InputConfig, factors: Mapping[str, float], rows: NDArray | None = None
    ) -> None:
        self._block, self._config, self._factors, self._rows = block, config, factors, rows
        # The cells that the reader made missing. Converting a column adds those that `nodata` does.
        self.blanked = [one if rows is None else one._replace(rows=one.rows[rows]) for one in block.blanked]

    def locate(self, row: int) -> str:
        return self._block.locate(row if self._rows is None else int(self._rows[row]))

    @contextmanager
    def _column(self, name: str) -> Iterator[Column]:
        column = self._block.columns[name]
        try:
            if not isinstance(column, np.ndarray) and not is_text(column.type):
                raise CellError(
                    0, f"its type is {column.type}, not numbers, text or dates. Choose another column."
                )
            yield column if self._rows is None else take(column, self._rows)
        except CellError as error:
            place = self.locate(error.row) if self._rows is None or len(self._rows) else self._block.locate(0)
            fault = BadCell(f'{place}, column "{name}": {error.reason}', wanted(self._config)[name])
            fault.column, fault.text = name, error.text
            raise fault from None

    def _spelling(self, name: str) -> Spelling:
        config, spelling = self._config, self._block.spelling
        pair = config.coords[:2] if len(config.coords) > 1 else []
        stated = config.units.get(name, "")
        own = spelling.time_units if config.time_columns[:1] == [name] else None
        return replace(
            spelling,
            missing=config.missing_words(name),
            hemispheres=dict(zip(pair, ("EW", "NS"), strict=False)).get(name, ""),
            time_units=stated if stated in NAMED_UNITS or is_time_unit(stated) else own,
        )

    def labels(self, name: str, most: float = MOST_LINES) -> Labels:
        with self._column(name) as column:
            return as_labels(column, most)

    def slice_labels(self, name: str) -> Labels:
        with self._column(name) as column:
            return slice_labels(column, self._spelling(name), self._config.missing_numbers(name))

    def words(self, name: str) -> Labels | None:
        with self._column(name) as column:
            labels = as_words(column, self._spelling(name), self._config.missing_numbers(name))
            if labels is None:
                return None
            # A mark such as NA could be meant as a class, so its rows are counted under its name.
            for code, (text, word) in enumerate(zip(distinct(column)[0], labels.names, strict=True)):
                if text and not word:
                    rule = f'the missing mark "{text}"' if is_missing(text) else NODATA
                    self.blanked.append(Blanked(name, rule, labels.codes == code))
            return labels

    def numbers(self, name: str) -> Floats:
        """In their stored precision, with NaN for infinities and `nodata`. Clean ones are not copied."""
        numbers = self._degrees(name) if name in self._config.degrees else self._own_numbers(name)
        if (factor := self._factors.get(name)) is None:
            return numbers
        numbers = numbers.astype(np.float64) * factor
        is_latitude = name == self._config.coords[1] and factor == 360 / math.tau
        return np.where(np.abs(numbers) < _POLE, numbers.clip(-90, 90), numbers) if is_latitude else numbers

    def _own_numbers(self, name: str) -> Floats:
        with self._column(name) as column:
            if not isinstance(column, np.ndarray):
                column = self._parsed(name, column)
            if column.dtype.kind not in "fiub":
                remedy = (
                    _TIME_AS_AXIS if name in self._config.coords else "A time column belongs in input.time."
                )
                raise CellError(0, f"it holds times, not numbers. {remedy}")
        missing = np.isinf(column)
        for code in self._config.missing_numbers(name):
            is_code = equals(column, code)
            self.blanked.append(Blanked(name, NODATA, is_code))
            missing |= is_code
        return np.where(missing, np.nan, column) if missing.any() else column

    def _parsed(self, name: str, texts: Column) -> Floats:
        """A column of text as numbers."""
        spelling = self._spelling(name)
        if spelling.missing:
            self.blanked.append(Blanked(name, NODATA, is_listed(texts, list(spelling.missing), spelling)))
        try:
            return parse_numbers(texts, spelling)
        except CellError as error:
            is_time = not is_number(error.text) and (is_date(error.text) or needs_order(error.text))
            if is_time and name in self._config.coords:
                raise CellError(error.row, f'"{error.text}" is a time. {_TIME_AS_AXIS}') from None
            raise

    def _degrees(self, name: str) -> Floats:
        """From columns of degrees, minutes and seconds. The sign of any of them, even −0, is the angle's."""
        sides: list[Floats] = []
        parts: list[Floats] = []
        for part in self._config.degrees[name]:
            if (side := self._sides(part, self._spelling(name).hemispheres)) is not None:
                sides.append(side)
                continue
            numbers = self._own_numbers(part).astype(np.float64)
            if parts and (wrong := np.abs(numbers) > 60).any():
                with self._column(part):
                    row = int(wrong.argmax())
                    raise CellError(row, f"{numbers[row]:g} is over 60. List degrees, minutes, then seconds.")
            parts.append(numbers)
        size = sum(np.abs(part) / 60**k for k, part in enumerate(parts))
        is_negative = np.any([*map(np.signbit, parts), *(side > 0 for side in sides)], axis=0)
        return np.where(np.isnan(sides).any(axis=0), np.nan, np.where(is_negative, -size, size))

    def _sides(self, name: str, hemispheres: str) -> Floats | None:
        """1 for south or west and 0 for the others, if the column holds hemispheres."""
        with self._column(name) as column:
            if isinstance(column, np.ndarray) or not any(map(is_hemisphere, distinct(column)[0])):
                return None
            sides = np.empty(len(column))
            convert_rows(
                column,
                np.arange(len(column)),
                lambda text: np.nan if is_missing(text) else is_negative_side(text, hemispheres),
                sides,
            )
            return sides

    def times(self) -> Times:
        names = self._config.time_columns
        if len(names) == 1:
            return self._time_part(names[0], None)  # type: ignore[return-value]
        roles = time_parts.find_roles(names, self._config.units)
        parts = {role: self._time_part(name, role) for name, role in zip(names, roles, strict=True)}
        with self._column(names[roles.index("day") if "day" in roles else -1]):
            return time_parts.joined(parts)

    def _time_part(self, name: str, role: str | None) -> Floats | Times:
        """The whole time, if it has no role."""
        spelling, codes = self._spelling(name), self._config.missing_numbers(name)

        def convert(cells: Column) -> Floats | Times:
            return time_parts.read_part(cells, role, spelling) if role else as_times(cells, spelling)

        with self._column(name) as column:
            is_text = not isinstance(column, np.ndarray)
            if not (codes or spelling.missing) or (not is_text and column.dtype.kind in "Mm"):
                return convert(column)
            is_code = matching(column, _NO_DATE) if is_text else np.ones(len(column), bool)
            listed = [*codes, *(spelling.missing if is_text else ())]
            is_code[is_code] = is_listed(take(column, np.flatnonzero(is_code)), listed, spelling)
            self.blanked.append(Blanked(name, NODATA, is_code))
            rows = np.flatnonzero(~is_code)
            try:
                found = convert(take(column, rows))
            except CellError as error:
                raise CellError(int(rows[error.row]), error.reason, error.text) from None
            part = np.full(len(column), NO_TIME if found.dtype.kind == "i" else np.nan)
            part[rows] = found
            return part

    def passes(self, name: str, condition: Kept | Range) -> Flags:
        if isinstance(condition, Range):
            numbers = self.numbers(name)
            low = -math.inf if condition.min is None else condition.min
            high = math.inf if condition.max is None else condition.max
            with np.errstate(over="ignore"):  # a float32 column compares in float32, so 0.1 is at most 0.1
                return (numbers >= low) & (numbers <= high)
        if name in self._config.degrees or name in self._factors:
            return np.isin(self.numbers(name), [item for item in condition if not isinstance(item, str)])
        with self._column(name) as column:
            is_dated = isinstance(column, np.ndarray) and column.dtype.kind == "M"
            if not is_dated and [name] != self._config.time_columns:
                return is_listed(column, condition, self._spelling(name))
        try:
            listed = [self._listed_time(name, str(item)) for item in condition]
        except ValueError as error:
            raise InputError(str(error), key="input.where") from None
        return np.isin(self._time_part(name, None), listed)

    def _listed_time(self, name: str, text: str) -> int:
        calendar = self._block.calendar
        if calendar == ORDINARY or [name] != self._config.time_columns:
            return parse_date(text, self._block.spelling.date_order)
        if is_date(text) or needs_order(text):  # so it may be in any spelling
            text = ORDINARY.show(parse_date(text, self._block.spelling.date_order))
        if (time := calendar.parse(text)) is None:
            raise ValueError(
                f'"{text}" is not a date in {calendar.describe()}. Write it like 0850-02-28T12:00.'
            )
        return time
