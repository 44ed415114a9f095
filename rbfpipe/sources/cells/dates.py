"""Dates written as text."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rbfpipe.sources.cells.arrow import convert_rows, distinct, matching, plain, take
from rbfpipe.sources.cells.numbers import is_missing
from rbfpipe.sources.model import NO_TIME
from rbfpipe.space.calendars import FIRST_YEAR, LAST_YEAR

CENTURY_PIVOT = 69  # POSIX reads 69 as 1969 and 68 as 2068
OUT_OF_RANGE = f"times must lie in the years {FIRST_YEAR} to {LAST_YEAR}."
_LONGEST = 80  # characters
_EPOCH = datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = (
    r"(?:(?:[t_]|,?\s+)(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?)?"
    r"\s*(?P<half>[ap])?(?(half)\.?m\.?)\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?)?"
    r"\s*(?:z|utc|gmt)?"
)
_FORMS = [
    re.compile(r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?" + date + _CLOCK, re.ASCII)
    for date in (
        r"(?P<year>\d{4})(?P<sep>[-/. ])(?P<month>\d\d?|[a-z]{3,9})(?P=sep)(?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<a>\d\d?)(?P<sep>[-/.])(?P<b>\d\d?)(?P=sep)(?P<c>\d{4}|\d\d)",
        r"(?P<day>\d\d?)\.?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d\d?),?[- ](?P<year>\d{4})",
        r"(?P<year>\d{4})(?:[-/](?P<month>\d\d?))?$",
        r"(?P<year>\d{4})m?(?P<month>\d\d)$",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})$",
        r"(?P<year>\d{4})-?(?P<of_year>\d{3})",
    )
]
_ISO_DAY, _ISO_CLOCK = r"^(1[7-9]|2[01])\d\d-\d\d-\d\d", r"[T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?"
_ISO = {f"{_ISO_DAY}({_ISO_CLOCK})?$": None, rf"{_ISO_DAY}{_ISO_CLOCK}(Z|[-+]\d\d:?\d\d)$": "UTC"}
_RUN_TOGETHER = re.compile(r"^((?:1[6-9]|2[0-2])\d{6})(\d\d|\d{4}|\d{6})$")  # 201107011230


def _fields(text: str) -> dict[str, str] | None:
    if len(text := " ".join(text.lower().split())) > _LONGEST:
        return None
    text = _RUN_TOGETHER.sub(r"\1t\2", text)
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return {name: part for name, part in match.groupdict().items() if part} if match else None


def is_date(text: str) -> bool:
    with suppress(ValueError):
        return parse_date(text, None) != NO_TIME
    return False


def proven_order(texts: Iterable[str]) -> str | None:
    """The order, "dmy" or "mdy", of the first date that can be read only one way."""
    for fields in filter(None, map(_fields, texts)):
        if len(fields.get("c", "")) == 4 and max(int(fields["a"]), int(fields["b"])) > 12:
            return "dmy" if int(fields["a"]) > 12 else "mdy"
    return None


def needs_order(text: str) -> bool:
    fields = _fields(text) or {}
    return "a" in fields and (len(fields["c"]) == 2 or int(fields["a"]) != int(fields["b"]))


def parse_date(text: str, order: str | None) -> int:
    """One trimmed cell as nanoseconds since 1970 UTC. A ValueError says why it is no date."""
    if is_missing(text):
        return NO_TIME
    fields = _fields(re.sub(r"^(\d\d)(\d\d)(\d\d)$", r"\1/\2/\3", text) if order else text)
    if fields is None:
        raise ValueError(f'"{text[:60]}" is not a date. Write times like 2024-03-31 or 2024-03-31T12:00:00Z.')
    if "a" in fields:
        if order is None and needs_order(text):
            raise ValueError(
                f'the order of day, month and year in "{text}" is ambiguous. '
                "Set input.date_order to dmy, mdy or ymd."
            )
        names = [{"d": "day", "m": "month", "y": "year"}[letter] for letter in order or "dmy"]
        fields.update(zip(names, (fields["a"], fields["b"], fields["c"]), strict=True))
    try:
        moment = _moment(fields)
    except (ValueError, OverflowError) as error:
        read_as = f" in the order {order} (input.date_order)" if "a" in fields and order else ""
        raise ValueError(f'"{text}" is not a date{read_as}: {error}.') from None
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(f'"{text}" is out of range: {OUT_OF_RANGE}')
    return (moment - _EPOCH) // timedelta(seconds=1) * 10**9 + int(fields.get("part", "")[:9].ljust(9, "0"))


def month_number(text: str) -> int:
    """Of an English name or its first letters, and 0 for anything else."""
    return next(
        (k for k, name in enumerate(_MONTHS, 1) if len(text) > 2 and name.startswith(text.lower())), 0
    )


def _moment(fields: dict[str, str]) -> datetime:
    year, month = int(fields["year"]), fields.get("month", "1")
    if len(fields["year"]) <= 2:
        year += 1900 if year >= CENTURY_PIVOT else 2000
    if not month.isdigit():
        month = str(month_number(month))
    hour, minute, second, zh, zm = (int(fields.get(n, 0)) for n in ("hour", "minute", "second", "zh", "zm"))
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second > 60:  # 24:00 and leap seconds exist
        raise ValueError("there is no such time of day")
    if "half" in fields:
        hour = hour % 12 + (12 if fields["half"] == "p" else 0)
    zone = timedelta(hours=zh, minutes=zm) * (-1 if fields.get("sign") == "-" else 1)
    day = datetime(year, int(month), int(fields.get("day", 1)))
    if (day := day + timedelta(int(fields.get("of_year", 1)) - 1)).year != year:
        raise ValueError("the year has no such day")
    return day + timedelta(hours=hour, minutes=minute, seconds=second) - zone


def parse_dates(column: pa.Array, order: str | None) -> NDArray[np.int64]:
    """A column of text as nanoseconds since 1970 UTC. Only what is not ISO 8601 goes through Python."""
    times = np.empty(len(column), np.int64)
    left = np.ones(len(column), bool)
    for pattern, zone in _ISO.items():
        rows = np.flatnonzero(matching(column, pattern))
        with suppress(pa.ArrowInvalid):  # such as 30 February, which is reported below with its row
            times[rows] = plain(take(column, rows).cast(pa.timestamp("ns", zone))).view(np.int64)
            left[rows] = False
    rows = np.flatnonzero(left)
    order = order or proven_order(distinct(take(column, rows))[0])
    convert_rows(column, rows, lambda text: parse_date(text, order), times)
    return times
