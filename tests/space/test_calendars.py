"""The arithmetic of calendars, against cftime."""

import cftime
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rbfpipe.space.calendars import NO_TIME, ORDINARY, Calendar

NAMES = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]


def ticks(calendar, *date):
    return int(cftime.date2num(cftime.datetime(*date, calendar=calendar.name), calendar.units))


@pytest.mark.parametrize("name", NAMES)
def test_dates_are_those_of_cftime(name):
    calendar, random = Calendar.named(name), np.random.default_rng(0)
    days = np.r_[random.integers(-700_000, 3_000_000, 300), -141_460:-141_400, -70:70]  # 1582 and 1970
    times = days * calendar.day + random.integers(86_400, size=len(days)) * calendar.second
    expected = cftime.num2date(times, calendar.units, name)
    dates = calendar.dates(times)
    assert_array_equal(np.transpose(dates), [(date.year, date.month, date.day) for date in expected])
    assert_array_equal(calendar.midnights(dates), days * calendar.day)
    for time, date in zip(times[:20], expected, strict=False):
        assert date.isoformat().startswith(calendar.show(time))
        assert calendar.parse(calendar.show(time)) == time


def test_a_date_that_a_calendar_lacks_has_no_time():
    assert Calendar.named("360_day").parse("0850-02-30") == ticks(Calendar.named("360_day"), 850, 2, 30)
    for name, text in [("noleap", "2000-02-29"), ("standard", "1582-10-10"), ("360_day", "2000-01-31")]:
        assert Calendar.named(name).parse(text) is None
    assert ORDINARY.parse("2300-01-01") is None


def test_real_times_keep_their_instant_and_a_models_their_date():
    julian, flat = Calendar.named("julian"), Calendar.named("360_day")
    times = np.array([ticks(julian, 1900, 2, 29, 12), ticks(julian, 850, 1, 1), NO_TIME])
    assert_array_equal(
        ORDINARY.adopt(times, julian).view("M8[ns]"), np.array(["1900-03-13T12", "", ""], "M8")
    )
    times = np.array([ticks(flat, 2001, 3, 1, 6), ticks(flat, 2001, 2, 30), ticks(flat, 2300, 1, 1)])
    assert_array_equal(ORDINARY.adopt(times, flat).view("M8[ns]"), np.array(["2001-03-01T06", "", ""], "M8"))
