"""A time column of any type as nanoseconds since 1970 UTC, or as the ticks of a model's calendar."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbfpipe.errors import import_extra
from rbfpipe.sources.cells.arrow import distinct, matching, take
from rbfpipe.sources.cells.dates import OUT_OF_RANGE, is_date, parse_date, parse_dates
from rbfpipe.sources.cells.numbers import is_missing, parse_numbers
from rbfpipe.sources.model import NO_TIME, CellError, Column, Spelling
from rbfpipe.space.calendars import FIRST_YEAR, LAST_YEAR, ORDINARY, Calendar, Dates

Times = NDArray[np.int64]
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
NAMED_UNITS = {
    "unix": "seconds since 1970-01-01",
    "spreadsheet": "days since 1899-12-30",  # right from March 1900, since Excel takes 1900 for a leap year
    "mjd": "days since 1858-11-17",
}
# Unix times of the years 1973 to 2030, in these units, have different numbers of digits.
_UNIX_SECONDS = (1e8, 1.9e9)
_UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_FIRST_STAMP = 1800_01_01_00  # YYYYMMDDHH; lower numbers of ten digits are Unix times
_ABSOLUTE_DAYS = "day as %Y%m%d"  # as CDO and ICON write it: 20240331.5 is noon
_JUDGED = 50  # different numbers
_NUMERAL = r"^\s*\d+([.,]\d*)?\s*$"
# The end of CF's units: a time of day, and then a zone such as Z, UTC, -6, +0530 or, with no sign, 0:00.
_ZONED = re.compile(
    r"(?P<local>.* since +-?\d+[-/]\d+[-/]\d+[ T]+\d{1,2}(?::\d{1,2}){0,2}(?:\.\d*)?)(?![\d:.])"
    r"\s*(?P<name>UT1|[A-Za-z]*)\s*"
    r"(?:(?P<sign>[-+]?)(?P<hours>\d{1,2}?):?(?P<minutes>\d\d)?)?\s*"
)
# Names that are read as UTC. TAI, GPS and TT are time scales that differ from it by about a minute at most.
_NEARLY_UTC = ("", "Z", "ZULU", "UTC", "GMT", "UT", "UT1", "TAI", "GPS", "TT")
_CLOCK_SUFFIXES = ("AM", "PM", "H")  # they stand where a zone would, but belong to the time of day


def is_time_unit(units: str) -> bool:
    return " since " in units or units.startswith(_ABSOLUTE_DAYS)


def as_times(column: Column, spelling: Spelling) -> Times:
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        return from_datetimes(column)
    if isinstance(column, np.ndarray) and column.dtype.kind == "m":
        raise CellError(0, "it holds durations, not dates. List the column of dates before it.")
    if spelling.time_units:
        numbers = column if isinstance(column, np.ndarray) else parse_numbers(column, spelling)
        return from_offsets(numbers, NAMED_UNITS.get(spelling.time_units, spelling.time_units))
    if isinstance(column, np.ndarray):
        return _from_bare_numbers(column, spelling)
    is_numeral = matching(column, _NUMERAL)
    if is_numeral.any() and all(map(is_missing, distinct(take(column, np.flatnonzero(~is_numeral)))[0])):
        return _from_bare_numbers(parse_numbers(column, spelling), spelling)
    return parse_dates(column, spelling.date_order)


def from_datetimes(column: NDArray[np.datetime64], into: Calendar = ORDINARY) -> Times:
    if into != ORDINARY:
        return column.astype("M8[us]").view(np.int64)
    if column.dtype != "M8[ns]":
        outside = (column < np.datetime64(str(FIRST_YEAR))) | (column >= np.datetime64(str(LAST_YEAR + 1)))
        if outside.any():
            row = int(outside.argmax())
            raise CellError(row, f"{column[row]} is out of range: {OUT_OF_RANGE}")
    return column.astype("M8[ns]").view(np.int64)


def _unix_units(numbers: NDArray) -> str | None:
    """The units of these ascending numbers, unless most of them spell a date and a time of day."""
    judged = numbers[:: 1 + len(numbers) // _JUDGED]
    stamps = sum(number >= _FIRST_STAMP and is_date(f"{number:.15g}") for number in judged)
    for unit, per_second in _UNIX_UNITS.items() if 2 * stamps < len(judged) else ():
        if _UNIX_SECONDS[0] <= numbers[0] / per_second and numbers[-1] / per_second < _UNIX_SECONDS[1]:
            return f"{unit} since 1970-01-01"
    return None


def _from_bare_numbers(column: NDArray, spelling: Spelling) -> Times:
    """Numbers with no units are times only if they spell a date, like 202403 or 20240331, or are Unix's."""
    numbers, index = np.unique(column.astype(np.float64), return_inverse=True)
    if units := _unix_units(numbers[np.isfinite(numbers)]):
        return from_offsets(column, units)
    times = np.full(len(numbers), NO_TIME)
    for k in np.flatnonzero(~np.isnan(numbers)):
        text = f"{numbers[k]:.15g}"
        try:  # YYMMDD has lost its leading zeros
            times[k] = parse_date(
                text.zfill(6) if spelling.date_order and len(text) != 4 else text, spelling.date_order
            )
        except ValueError:
            raise CellError(
                int(np.argmax(index == k)),
                f"{text} is a number with no units, and no date from {FIRST_YEAR} to {LAST_YEAR}. Give its "
                'unit in input.units: spreadsheet, unix, or one like "hours since 2000-01-01".',
                text,
            ) from None
    return times[index]


def from_offsets(column: NDArray, units: str, calendar: str = "standard", into: Calendar = ORDINARY) -> Times:
    """CF times, such as days since 1900-01-01. `into` is the ordinary calendar, or else their own."""
    import xarray as xr

    if units.startswith(_ABSOLUTE_DAYS):
        days = _absolute_days(np.floor(column), into)
        return days + np.round(np.nan_to_num(column % 1) * 86_400).astype(np.int64) * into.second
    units, zone = _without_zone(units)
    times = np.full(len(column), NO_TIME)
    rows = np.flatnonzero(np.isfinite(column))
    if len(rows) == 0:
        return times
    offsets, index = np.unique(column[rows], return_inverse=True)
    is_float = offsets.dtype.kind == "f"
    encoded = xr.Variable(
        "t", offsets.astype("f8" if is_float else "i8"), {"units": units, "calendar": calendar}
    )
    needs_cftime = into != ORDINARY or calendar.lower() not in REAL_CALENDARS
    if needs_cftime:
        import_extra("cftime", "netcdf", f"Reading these times of the {calendar} calendar")
    coder = xr.coders.CFDatetimeCoder(use_cftime=needs_cftime or None)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(not supported by CF|Unable to decode time|reference date)")
            dates = coder.decode(encoded).values
    except (ValueError, OverflowError, ImportError, TypeError):
        raise CellError(
            int(rows[0]),
            f'cannot make dates of {offsets[0]:g} to {offsets[-1]:g} "{units}" in the {calendar} calendar. '
            "The unit must be days or shorter, and missing times need a fill value.",
        ) from None
    try:
        decoded = from_objects(dates, into) if dates.dtype.kind == "O" else from_datetimes(dates)
    except CellError as error:
        raise CellError(int(rows[np.argmax(index == error.row)]), error.reason) from None
    if is_float and not units.lower().startswith(("micro", "nano", "us", "ns")):
        # A third of a day is not exact in binary, and 07:59:59.9999 would fall into the wrong time step.
        unit = into.second if offsets.dtype == np.float32 else into.second // 1000
        decoded = (decoded + unit // 2) // unit * unit
    times[rows] = decoded[index] - zone // into.tick
    return times


def _absolute_days(days: NDArray, into: Calendar) -> Times:
    """Numbers such as 20240331."""
    if into == ORDINARY:
        return _from_bare_numbers(days, Spelling())
    digits = np.nan_to_num(days).astype(np.int64)
    times = into.midnights(Dates(digits // 10_000, digits // 100 % 100, digits % 100))
    if (is_wrong := (times == NO_TIME) & ~np.isnan(days)).any():
        row = int(is_wrong.argmax())
        raise CellError(row, f"{digits[row]} is no date in {into.describe()}. Correct it, or the calendar.")
    return times


def _without_zone(units: str) -> tuple[str, int]:
    """The units with no zone, and the nanoseconds by which that zone is ahead of UTC.

    pandas takes an unsigned zone for the time of day, and cftime ignores the zones that it does not know.
    """
    match = _ZONED.fullmatch(units)
    if match is None or match["name"].upper() in _CLOCK_SUFFIXES:
        return units, 0
    if match["name"].upper() not in _NEARLY_UTC:
        raise CellError(
            0,
            f'"{match["name"]}" in "{units}" is not a known zone. State the unit in input.units with an '
            f'offset from UTC, as in "{match["local"]} -05:00".',
        )
    minutes = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    local = match["local"] if ":" in match["local"] else match["local"] + ":00"  # cftime ignores a lone hour
    return local, (-minutes if match["sign"] == "-" else minutes) * 60 * 10**9


def from_objects(dates: NDArray[Any], into: Calendar = ORDINARY) -> Times:
    """cftime dates. In the ordinary calendar, Julian ones are converted and a model's keep their names."""
    name = getattr(dates[0], "calendar", "")
    for row, date in enumerate(dates):
        if not name or getattr(date, "calendar", None) != name:
            raise CellError(row, f"{date!r} is no date in the calendar of the first. Give all one calendar.")
    parts = np.array([_parts(date) for date in dates], np.int64).T
    own = Calendar.named(name) if name != "tai" else Calendar.named("standard")
    times = into.adopt(own.midnights(Dates(*parts[:3])) + parts[3], own)
    if (is_lacking := times == NO_TIME).any():
        row = int(is_lacking.argmax())
        if not FIRST_YEAR <= dates[row].year <= LAST_YEAR:
            raise CellError(row, f"{dates[row]} is out of range: {OUT_OF_RANGE}")
        raise CellError(
            row,
            f"{dates[row]} of the {name} calendar is no real date. "
            "Convert the file first, with xarray's convert_calendar.",
        )
    return times


def _parts(date: Any) -> tuple[int, int, int, int]:
    """The year, the month, the day, and the microseconds since midnight."""
    year = date.year + (date.year < 0 and not date.has_year_zero)
    seconds = 3600 * date.hour + 60 * date.minute + date.second
    return year, date.month, date.day, seconds * 10**6 + date.microsecond
