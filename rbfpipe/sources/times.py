"""A time column of any type as nanoseconds since 1970 UTC."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbfpipe.sources.arrow import strings
from rbfpipe.sources.dates import FIRST_YEAR, LAST_YEAR, OUT_OF_RANGE, is_date, parse_dates
from rbfpipe.sources.model import NO_TIME, CellError, Column, Spelling
from rbfpipe.sources.numbers import parse_numbers

Times = NDArray[np.int64]
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def as_times(column: Column, spelling: Spelling) -> Times:
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        return _from_datetimes(column)
    if spelling.time_units:
        numbers = column if isinstance(column, np.ndarray) else parse_numbers(column, spelling)
        return from_offsets(numbers, spelling.time_units)
    if isinstance(column, np.ndarray):
        return _from_bare_numbers(column)
    return parse_dates(column, spelling.date_order)


def _from_datetimes(column: NDArray[np.datetime64]) -> Times:
    if column.dtype != "M8[ns]":
        outside = (column < np.datetime64(str(FIRST_YEAR))) | (column >= np.datetime64(str(LAST_YEAR + 1)))
        if outside.any():
            row = int(outside.argmax())
            raise CellError(row, f"{column[row]} is out of range: {OUT_OF_RANGE}")
    return column.astype("M8[ns]").view(np.int64)


def _from_bare_numbers(column: NDArray) -> Times:
    """Numbers with no units are dates only if they spell one, like 2024 or 20240331."""
    numbers, index = np.unique(column.astype(np.float64), return_inverse=True)
    texts = []
    for i, number in enumerate(numbers):
        texts.append("" if np.isnan(number) else f"{number:.15g}")
        if texts[-1] and not is_date(texts[-1]):
            raise CellError(
                int(np.argmax(index == i)),
                f"{texts[-1]} is a number with no units, not a date. Store dates, or state units "
                'such as "seconds since 1970-01-01" (an attribute, or a units row in a text file).',
            )
    try:
        return parse_dates(strings(texts), None)[index]
    except CellError as error:
        raise CellError(int(np.argmax(index == error.row)), error.reason) from None


def from_offsets(column: NDArray, units: str, calendar: str = "standard") -> Times:
    """CF times, such as days since 1900-01-01. A model calendar's dates keep their year, month and day."""
    import xarray as xr

    times = np.full(len(column), NO_TIME)
    rows = np.flatnonzero(np.isfinite(column))
    if len(rows) == 0:
        return times
    offsets, index = np.unique(column[rows], return_inverse=True)
    is_float = offsets.dtype.kind == "f"
    encoded = xr.Variable(
        "t", offsets.astype("f8" if is_float else "i8"), {"units": units, "calendar": calendar}
    )
    coder = xr.coders.CFDatetimeCoder(use_cftime=None if calendar.lower() in REAL_CALENDARS else True)
    try:
        dates = coder.decode(encoded).values
    except (ValueError, OverflowError, ImportError):
        raise CellError(
            int(rows[0]),
            f'cannot make dates of {offsets[0]:g} to {offsets[-1]:g} "{units}" in the {calendar} calendar. '
            "The unit must be days or shorter, and missing times need a fill value.",
        ) from None
    try:
        decoded = from_objects(dates) if dates.dtype.kind == "O" else _from_datetimes(dates)
    except CellError as error:
        raise CellError(int(rows[np.argmax(index == error.row)]), error.reason) from None
    if is_float and not units.lower().startswith(("micro", "nano", "us", "ns")):
        # A third of a day is not exact in binary, and 07:59:59.9999 would fall into the wrong time step.
        tick = 10**9 if offsets.dtype == np.float32 else 10**6
        decoded = (decoded + tick // 2) // tick * tick
    times[rows] = decoded[index]
    return times


def from_objects(dates: NDArray[Any]) -> Times:
    """cftime dates, of any calendar."""
    real = np.empty(len(dates), "M8[us]")
    for row, date in enumerate(dates):
        try:
            real[row] = np.datetime64(date.isoformat())
        except ValueError:
            raise CellError(
                row,
                f"{date} of the {date.calendar} calendar is no real date. "
                "Convert the file first, with xarray's convert_calendar.",
            ) from None
    return _from_datetimes(real)
