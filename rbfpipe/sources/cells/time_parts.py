"""A time that is split over columns: year, month, day and so on, or a date and a time of day."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.cells.arrow import convert_rows, matching, strings
from rbfpipe.sources.cells.dates import CENTURY_PIVOT, month_number, parse_date
from rbfpipe.sources.cells.numbers import is_missing, parse_number
from rbfpipe.sources.cells.times import Times, as_times
from rbfpipe.sources.columns import words
from rbfpipe.sources.model import NO_TIME, CellError, Column, Spelling
from rbfpipe.space.calendars import FIRST_YEAR, LAST_YEAR

HOUR = 3600  # seconds


class Role(NamedTuple):
    names: str  # a pattern for the words of a column's name, or its unit
    follower: str | None  # the role of the next column, if its name says nothing
    low: float = 0
    high: float = np.inf
    seconds: float = 0  # in one of its units


# A name takes the first role that fits it and is still free, so the second "mm" is the minute.
ROLES = {
    "year": Role(r"(.* )?(years?|yr|yy|yyyy|jahr|ano|año|an|année|anno)", "month", FIRST_YEAR, LAST_YEAR),
    "month": Role(r"(.* )?(months?|mon|mo|mm|monat|mes|mês|mois|mese)", "day", 1, 12),
    "day_of_year": Role(r"(.* )?(doy|ddd|yday|jday|day of (the )?year|dayofyear|julian day)", "hour", 1, 366),
    "day": Role(r"(.* )?(days?|dy|da|dd|tag|dia|día|jour|giorno)", "hour", 1, 31),
    "hhmmss": Role(r"(.* )?hhmmss", None, 0, 240000),
    "hhmm": Role(r"(.* )?(hhmm|hrmn|hr mn)", "second", 0, 2400),
    "hour": Role(r"(.* )?(hours?|hr|hh|h|stunde)( utc| gmt)?", "minute", 0, 24, HOUR),
    "minute": Role(r"(.* )?(minutes?|min|mn|mi|mm)", "second", seconds=60),
    "second": Role(r"(.* )?(seconds?|secs?|ss|s)", None, -np.inf, seconds=1),
    "date": Role(r"(.* )?(date|datum|data|fecha|yyyy ?mm ?dd)( .*)?|mon day yr", "clock"),
    "clock": Role(r"(.* )?(time|hora|heure|zeit|uhrzeit|utc|gmt)( .*)?|hh mm( ss)?", None),
}
_CLOCK = re.compile(r"(\d{4}|\d{6})(?:\.\d+)? ?(?:utc|z|gmt)?|\d\d?:.*|\d\d? ?[ap]\.?m\.?", re.IGNORECASE)


def role_by_name(name: str, taken: Sequence[str] = ()) -> str | None:
    if re.fullmatch(ROLES["date"].names, text := words(name)) or text.startswith("hh mm"):
        return "clock" if text.startswith("hh mm") else "date"
    return next((r for r, role in ROLES.items() if r not in taken and re.fullmatch(role.names, text)), None)


def find_roles(names: Sequence[str], units: Mapping[str, str]) -> list[str]:
    """What each column holds: by its stated unit, else its name, else its place in the list."""
    roles: list[str] = []
    for name in names:
        by_place = ROLES[roles[-1]].follower if roles else "year" if len(names) > 2 else "date"
        roles.append(role_by_name(units.get(name, ""), roles) or role_by_name(name, roles) or by_place or "")
        if not roles[-1] or roles[-1] in roles[:-1]:
            raise InputError(
                f'cannot tell what "{name}" adds to the time. Say so in input.units: {", ".join(ROLES)}.',
                "input.time",
            )
    if "year" not in roles and "date" not in roles and roles[0] in ("day", "clock") and "month" not in roles:
        roles[0] = "date"  # it holds whole dates, whatever it is called
    if roles[0] == "date" and "month" in roles and not role_by_name(names[0]):
        roles[0] = "year"
    if "month" not in roles and "day" in roles and "year" in roles:
        roles[roles.index("day")] = "day_of_year"
    calendar = set(roles) & {"date", "year", "month", "day", "day_of_year"}
    if calendar not in ({"date"}, {"year", "month"}, {"year", "month", "day"}, {"year", "day_of_year"}):
        found = ", ".join(f'"{name}" ({role})' for name, role in zip(names, roles, strict=True))
        raise InputError(
            f"{found} make no time. List a date, or a year with a month or a day of the year, and then the "
            "time of day. input.units can say what a column holds.",
            "input.time",
        )
    return roles


def read_part(column: Column, role: str, spelling: Spelling) -> Floats | Times:
    """A date as nanoseconds; a year, month or day as its number; and a part of the day as seconds."""
    if role == "date":
        return _dates(column, spelling)
    is_duration = isinstance(column, np.ndarray) and column.dtype.kind == "m"
    if is_duration and (role == "clock" or ROLES[role].seconds):
        return column / np.timedelta64(1, "s")
    if isinstance(column, np.ndarray) and column.dtype.kind not in "fiu":
        raise CellError(0, f"it holds no {role}. List only the column with the whole time.")
    cells = np.empty(len(column))
    if isinstance(column, np.ndarray):
        numbers, index = np.unique(column, return_inverse=True)
        column = strings([f"{number:.15g}".replace(".", spelling.decimal) for number in numbers]).take(index)
    convert_rows(column, np.arange(len(cells)), lambda text: _read_cell(text, role, spelling), cells)
    return cells


def _dates(column: Column, spelling: Spelling) -> Times:
    if isinstance(column, np.ndarray):
        is_short = column.dtype.kind in "fiu" and (column < 10_000).any()
    else:
        is_short = matching(column, r"^\s*\d{1,4}\s*$").any()
    if is_short and not spelling.time_units:
        raise CellError(0, 'it holds no whole dates. If those are years, say so in input.units: "year".')
    return as_times(column, spelling)


def _read_cell(text: str, role: str, spelling: Spelling) -> float:
    if is_missing(text) or text.casefold() in spelling.missing:
        return np.nan
    if role == "month" and month_number(text):
        return month_number(text)
    if role == "clock" or (role in ("hour", "hhmm", "hhmmss") and not text[-1].isdigit()) or ":" in text:
        return _clock(text, role)
    number, (_, _, low, high, seconds) = parse_number(text, spelling), ROLES[role]
    if role == "year" and 0 <= number < 100:
        number += 1900 if number >= CENTURY_PIVOT else 2000
    if role == "hour" and 100 <= number <= 2400 and number % 100 == 0:
        number /= 100
    if not low <= number <= high or abs(number) > 1e9 or (number % 1 and role in ("year", "month", "hhmm")):
        raise ValueError(f'"{text[:60]}" is no {role}. Correct the cell, or say in input.units what it is.')
    if role in ("hhmm", "hhmmss"):
        return _clock(f"{int(number):0{len(role)}}", role) + number % 1
    return number * (seconds or 1)


def _clock(text: str, role: str) -> float:
    """Seconds since midnight UTC."""
    if role in ("clock", "hour", "hhmm", "hhmmss") and _CLOCK.fullmatch(text):
        try:
            return parse_date(f"1970-01-01 {text}", None) / 1e9
        except ValueError:
            pass
    raise ValueError(
        f'"{text[:60]}" is no {role.replace("clock", "time of day")}. Write it like 15:30, or say in '
        "input.units what the column holds: hhmm, hhmmss, hours, minutes or seconds."
    )


def joined(parts: Mapping[str, Floats | Times]) -> Times:
    """The times, from each role's `read_part`. A row that lacks a part has none."""
    numbers = {role: part for role, part in parts.items() if role != "date"}
    present = np.isfinite(sum(numbers.values())) & (parts.get("date", 0) != NO_TIME)
    numbers = {
        role: np.where(present, part, FIRST_YEAR if role == "year" else 1) for role, part in numbers.items()
    }
    seconds: Floats | Times
    if "date" in parts:
        start, seconds = parts["date"], np.zeros(len(present))
        is_twice = present & (start % (24 * HOUR * 10**9) != 0)
        if is_twice.any() and numbers.keys() - {"minute", "second"}:  # those alone are offsets from a time
            raise CellError(
                int(is_twice.argmax()), "the date has a time of day already. List only that column."
            )
    else:
        of_year = "day_of_year" in numbers
        months = (12 * (numbers.pop("year") - 1970) + numbers.pop("month", 1) - 1).astype(np.int64)
        first, following = (
            m.astype("M8[M]").astype("M8[D]") for m in (months, months + (12 if of_year else 1))
        )
        days = numbers.pop("day_of_year" if of_year else "day", np.ones(len(months)))
        if (late := days >= (following - first).astype(np.int64) + 1).any():
            row = int(late.argmax())
            period = first[row].astype("M8[Y]" if of_year else "M8[M]")
            raise CellError(row, f"{period} has no day {days[row]:g}. Correct the row.")
        start, seconds = first.astype("M8[ns]").view(np.int64), (days - 1) * 24 * HOUR
    milliseconds = np.round((seconds + sum(numbers.values())) * 1000).astype(np.int64)
    if (outside := present & (np.abs(start / 1e6 + milliseconds) > 9.2e12)).any():
        raise CellError(int(outside.argmax()), f"the time is not in the years {FIRST_YEAR} to {LAST_YEAR}.")
    return np.where(present, start + milliseconds * 10**6, NO_TIME)
