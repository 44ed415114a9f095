from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpipe.sources.cells.arrow import strings
from rbfpipe.sources.cells.dates import parse_dates
from rbfpipe.sources.cells.times import as_times, from_offsets
from rbfpipe.sources.model import NO_TIME, CellError, Spelling

MOMENTS = st.datetimes(datetime(1700, 1, 1), datetime(2250, 1, 1)).map(lambda t: t.replace(microsecond=0))
FORMATS = {
    "%Y-%m-%dT%H:%M:%S": None,
    "%Y-%m-%d %H:%M:%SZ": None,
    "%Y/%m/%d %H:%M:%S UTC": None,
    "%Y %m %d %H:%M:%S": None,
    "%Y%m%d%H%M%S": None,
    "%Y%m%dT%H%M%SZ": None,
    "%d-%b-%Y %H:%M:%S": None,
    "%B %d, %Y %I:%M:%S %p": None,
    "%a, %d %b %Y %H:%M:%S GMT": None,
    "%d.%m.%Y %H:%M:%S": "dmy",
    "%m/%d/%Y %I:%M:%S %p": "mdy",
}


def nanoseconds(*dates):
    return np.array(dates, "M8[ns]").view(np.int64).tolist()


@pytest.mark.parametrize("form", FORMATS)
@given(moment=MOMENTS)
def test_dates_survive_strftime(form, moment):
    assert parse_dates(strings([moment.strftime(form)]), FORMATS[form]).tolist() == nanoseconds(moment)


def test_zones_fractions_and_gaps_in_one_column():
    texts = [
        "2024-01-01T02:00+02:00",
        "1 Jan 2024 00:00:00.25 -0130",
        "2024-01-01 24:00",
        "2024-03",
        "",
        "NaT",
    ]
    expected = nanoseconds("2024-01-01", "2024-01-01T01:30:00.25", "2024-01-02", "2024-03-01")
    assert parse_dates(strings(texts), None).tolist() == [*expected, NO_TIME, NO_TIME]


@pytest.mark.parametrize(
    "text", ["2023-02-30", "soon", "9999-01-01", "2024-01-01 25:00", "01/02/03", "12:30"]
)
def test_a_bad_date_gives_its_row(text):
    with pytest.raises(CellError) as caught:
        parse_dates(strings(["2024-01-01", "2024-01-01", text]), None)
    assert caught.value.row == 2


def test_bare_numbers_must_spell_a_date():
    times = as_times(np.array([20240331, 1999, np.nan]), Spelling())
    assert times.tolist() == [*nanoseconds("2024-03-31", "1999-01-01"), NO_TIME]
    with pytest.raises(CellError, match="no units"):
        as_times(np.array([0.5]), Spelling())


def test_fractions_of_a_day_land_on_the_hour():
    times = from_offsets(45000 + np.arange(24) / 24, "days since 1900-01-01")
    assert (np.diff(times) == 3600 * 10**9).all()


def test_model_calendars_keep_their_dates_where_those_exist():
    assert from_offsets(np.array([59]), "days since 2000-01-01", "noleap").tolist() == nanoseconds(
        "2000-03-01"
    )
    with pytest.raises(CellError, match="convert_calendar"):
        from_offsets(np.array([59]), "days since 2000-01-01", "360_day")
    with pytest.raises(CellError, match="1678 to 2261"):
        from_offsets(np.array([59]), "days since 0001-01-01", "noleap")
    with pytest.raises(CellError, match="days or shorter"):
        from_offsets(np.array([1]), "months since 2000-01-01")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    ("reference", "utc"),
    [
        ("2024-02-01 18:30:00 0:00", "18:30"),
        ("2024-2-1 18:30:0.0 0", "18:30"),
        ("2024-02-01 18:30:00 1:00", "17:30"),
        ("2024-02-01 12:30 -6", "18:30"),
        ("2024-02-01 12:30:00 -6:00", "18:30"),
        ("2024-02-01 12:30:00-06", "18:30"),
        ("2024-02-01 12:30:00 -600", "18:30"),
        ("2024-02-01T18:30:00+0530", "13:00"),
        ("2024-02-01 18:30:00 -00:30", "19:00"),
        ("2024-02-01 18:30:00 UTC+10", "08:30"),
        ("2024-02-01T18:30:00Z", "18:30"),
        ("2024-02-01 18:30:00 utc", "18:30"),
        ("2024-02-01 18", "18:00"),
        ("2024-02-01 18:30:00 UT1", "18:30"),
        ("2024-02-01 18:30:00 Zulu", "18:30"),
        ("2024-02-01 UTC", "00:00"),
        ("2024-02-01", "00:00"),
    ],
)
def test_the_zone_of_a_reference_time(reference, utc, calendar):
    times = from_offsets(np.array([0.0, np.nan]), f"seconds since {reference}", calendar)
    assert times.tolist() == [*nanoseconds(f"2024-02-01T{utc}"), NO_TIME]


@pytest.mark.parametrize(
    ("reference", "utc"),
    [("2000 01 15", "00:00"), ("2000 01 15 06:00", "06:00"), ("2000-01-15 06:00:00 PM", "18:00")],
)
def test_a_part_of_a_reference_time_is_not_taken_for_its_zone(reference, utc):
    assert from_offsets(np.zeros(1), f"hours since {reference}").tolist() == nanoseconds(f"2000-01-15T{utc}")


def test_a_named_zone_of_a_reference_time_is_refused():
    with pytest.raises(CellError, match=r'"EST" in .* is not a known zone'):
        from_offsets(np.zeros(1), "hours since 2024-02-01 18:30:00 EST")
