"""Tables as stations and surveyors write them, from `init` to their rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import run
from tests.pipeline.jobs import warned
from tests.sources.samples import LAT, LON, STATIONS, TEMP, U, V

TIMES = pd.to_datetime(["2022-12-31 03:00", "2022-12-31 15:30", "2023-01-15 03:00", "2023-07-02 15:30"])
DAYS, MONTHS = TIMES[1:].normalize(), TIMES[1:].to_period("M").to_timestamp()


def csv(frame, **options):
    pd.DataFrame(frame).to_csv("a.csv", index=False, **options)
    return "a.csv"


def lines(*rows):
    Path("a.txt").write_text("\n".join(rows) + "\n")
    return "a.txt"


@pytest.mark.parametrize(
    ("times", "columns"),
    [
        (DAYS, {"year": "%Y", "month": "%m", "day": "%d"}),
        (DAYS, {"Day": "%d", "Month": "%b", "Year": "%Y"}),
        (DAYS, {"obs_year": "%Y", "DOY": "%j"}),
        (MONTHS, {"yr": "%Y", "mon": "%B"}),
        (TIMES, {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}),
        (TIMES, {"date": "%Y-%m-%d", "time": "%H:%M"}),
        (TIMES, {"Date": "%d/%m/%Y", "Time": "%I:%M %p"}),
        (TIMES, {"Data": "%Y/%m/%d", "Hora UTC": "%H%M UTC"}),
        (TIMES, {"date": "%Y%m%d", "time": lambda t: 100 * t.hour + t.minute}),
        (TIMES, {"date": "%Y%m%d", "hour": lambda t: t.hour + t.minute / 60}),
        (TIMES, {"timestamp": lambda t: int(t.timestamp())}),
        (TIMES, {"time": lambda t: int(t.timestamp() * 1000)}),
        (TIMES, {"date": lambda t: (t - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")}),
        (TIMES, {"date": "%Y-%m-%d %H:%M", "hour": "%H"}),
        (TIMES[1:], {"year": "%Y", "month": "%m", "time": "%Y-%m-%dT%H:%M"}),
        (MONTHS, {"date": "%Y%m"}),
        (DAYS, {"date": "%Y%j"}),
    ],
    ids=lambda item: "-".join(item) if isinstance(item, dict) else "",
)
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_times(started, times, columns, kind):
    frame = pd.concat(
        STATIONS.assign(
            temp_min=0.5,
            **{
                name: t.strftime(form) if isinstance(form, str) else form(t) for name, form in columns.items()
            },
        )
        for t in times
    )
    pd.read_csv(csv(frame)).to_parquet("a.parquet")
    found = started(f"a.{kind}", values=["temp"])
    assert_array_equal(found.times, np.repeat(times.values, 40))
    assert found.input.time_step is None


def test_a_time_that_cannot_be_read_is_marked(started):
    assert "could not be read as a time" in started(csv(STATIONS.assign(time=np.arange(40) % 3))).checks[0]


def test_words_for_missing_values(started):
    found = started(csv(STATIONS.assign(temp=[*TEMP[:38], "M", "MM"])))
    assert_array_equal(found.points, STATIONS[:38])
    assert found.input.nodata == {"temp": ["M", "MM"]} and "nodata" in found.checks[0]


def test_detection_limits(started):
    found = started(csv(STATIONS.assign(temp=["<0.5", "< 3", *TEMP[2:]])))
    assert_array_equal(found.points[:, 2], [0.25, 1.5, *TEMP[2:]])
    assert "below_detection" in found.checks[0]


@pytest.mark.parametrize("code", [99.99, -99, 999.9, -8888])
def test_a_code_drops_no_station_whose_longitude_it_equals(started, code):
    frame = STATIONS.assign(lon=np.where(np.arange(40) < 3, -99, -101 + 4 * U), temp=[*U[:36], *[code] * 4])
    assert_allclose(started(csv(frame)).points, frame[:36])


def test_a_buoy_table_whose_first_rows_have_gaps(started):
    rows = (
        f"{41000 + k} {LAT[k]} {LON[k]} {'MM MM MM MM' if k < 2 else '5.1 6.2 1.5 1013'} {TEMP[k]}"
        for k in range(40)
    )
    path = lines("#STN LAT LON WSPD GST WVHT PRES ATMP", "#text deg deg m/s m/s m hPa degC", *rows)
    assert_array_equal(started(path).points, STATIONS)
    assert len(started(path, values=["WSPD"]).points) == 38


@pytest.mark.parametrize("header", [["lon lat temp name"], []])
@pytest.mark.parametrize(
    "names", [("Oak", "Elm", "Upper Ash"), ("Bad Ems an der Lahn", "Upper Ash", "Site 5", "A B C")]
)
def test_spaces_in_a_last_column_of_names(started, header, names):
    rows = (f"{LON[k]:7} {LAT[k]:7} {TEMP[k]:6} {names[k % len(names)]}" for k in range(40))
    assert_array_equal(started(lines(*header, *rows)).points, STATIONS)


def sexagesimal(angles):
    tenths = np.round(abs(angles) * 36_000).astype(int)
    return tenths // 36_000, tenths // 600 % 60, tenths % 600 / 10


@pytest.mark.parametrize(
    "form",
    ["{}°{:02}'{:04.1f}\"{}", "{} {} {} {}", "{3}{0}:{1}:{2}", "{}º {}′ {}″ {}", "{:03}{:02}{:04.1f}{}"],
)
def test_degrees_minutes_and_seconds_in_one_column(started, form):
    lon, lat = (
        [form.format(*parts, side) for parts in zip(*sexagesimal(own), strict=True)]
        for own, side in ((LON, "W"), (LAT, "N"))
    )
    found = started(csv(STATIONS.assign(lon=lon, lat=lat)))
    assert_allclose(found.points, STATIONS.assign(lon=-LON), atol=0.1 / 3600)
    assert found.crs == "EPSG:4326"


@pytest.mark.parametrize("has_sides", [True, False])
def test_degrees_in_several_columns(started, has_sides):
    columns = {}
    for name, angles, side in (("lon", LON - 8, "W"), ("lat", LAT, "S")):
        degrees, columns[f"{name}_min"], columns[f"{name}_sec"] = sexagesimal(angles)
        columns[f"{name}_deg"] = degrees if has_sides else [f"-{whole}" for whole in degrees]  # with -0
        columns |= {f"{name}_hem": side} if has_sides else {}
    found = started(csv(columns | {"level": TEMP}))
    assert_allclose(found.points, np.column_stack([8 - LON, -LAT, TEMP]), atol=0.1 / 3600)
    assert bool(found.checks) != has_sides


def test_ocean_data_view_gives_a_station_once(started):
    header = "Cruise\tStation\tType\tyyyy-mm-ddThh:mm\tLongitude [degrees_east]\tLatitude [degrees_north]"
    stations = [f"C1\t{k}\tC\t2020-05-01T00:00\t{LON[k]}\t{LAT[k]}" for k in range(40)]
    rows = (
        (station if z == 0 else "\t" * 5) + f"\t{z}\t{z + k}"
        for k, station in enumerate(stations)
        for z in (0, 25, 50, 100)
    )
    found = started(
        lines("//<DataType>Profiles</DataType>", header + "\tDepth [m]\tTemperature [degC]", *rows)
    )
    assert_array_equal(
        found.points, [[LON[k], LAT[k], z, z + k] for k in range(40) for z in (0, 25, 50, 100)]
    )


@pytest.mark.parametrize(
    ("columns", "values", "is_marked"),
    [
        ({"ELEVATION": 500 * V, "PRCP": U, "TMAX": TEMP}, ["PRCP"], True),
        ({"height": 500 * V, "jan": TEMP, "feb": U, "mar": V}, ["jan", "feb", "mar"], True),
        ({"altitude": 500 * V, "radon": U}, ["radon"], True),
        ({"n": range(40), "sea": U > 0.5, "wet": (U > 0.5) * 1, "run": 7, "radon": U}, ["radon"], True),
        ({"id": range(40), "elevation": 500 * V}, ["elevation"], False),
        ({"elevation": 500 * V, "temp": TEMP}, ["temp"], False),
    ],
)
def test_a_measurement_is_preferred(started, columns, values, is_marked):
    found = started(csv({"lon": LON, "lat": LAT} | columns))
    assert found.input.values == values and any("values:" in line for line in found.checks) == is_marked


def test_a_surveyors_point_number_northing_and_easting(started):
    east, north = 451_000 + 400 * U, 5_411_000 + 300 * V
    for order in ((north, east), (east, north)):
        found = started(csv(dict(enumerate([range(1, 41), *order, TEMP, "GND"])), header=False))
        assert_allclose(found.points, np.column_stack([east, north, TEMP]))
        assert "point number" in found.checks[0]


def test_a_column_of_flags_is_offered(started):
    assert (
        "where: {temp_qc: [good]}" in started(csv(STATIONS.assign(temp_qc=["bad"] + ["good"] * 39))).checks[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "signs"),
    [
        (["Longitude (°W),Latitude (°N),temp"], [-1, 1, 1]),
        (["lon,lat,temp", "degrees_west,degrees_south,C"], [-1, -1, 1]),
        (["lon,lat,temp", "degrees,degrees,C"], [1, 1, 1]),
        (["lon,lat,temp", "degs,degs,C"], [1, 1, 1]),
    ],
)
@pytest.mark.parametrize("is_signed", [False, True])
def test_degrees_west_and_south(started, header, signs, is_signed):
    rows = (STATIONS * (signs if is_signed else 1)).to_csv(index=False, header=False).split()
    found = started(lines(*header, *rows))
    assert_array_equal(found.points, STATIONS * signs)
    has_units = found.config["input"].pop("units", None) is not None
    grid = run(found.config | {"grid": {"spacing": 1}, "method": {"kernel": "linear"}})
    assert bool(warned(grid, "is labelled degrees_west")) == has_units == (-1 in signs and not is_signed)


def test_a_buoy_table_whose_first_station_has_letters_and_a_pressure(started):
    rows = (f"{'ABC' * (k < 1)}{k} {LAT[k]} {LON[k]} MM MM {1000 + k % 7} {TEMP[k]}" for k in range(40))
    assert_array_equal(started(lines("#STN LAT LON GST VIS PRES ATMP", *rows)).points, STATIONS)


def test_a_usgs_table_with_a_row_of_formats(started):
    rows = (f"USGS\t483015\t81530\t{LAT[k]}\t{LON[k]}\t{TEMP[k]}" for k in range(40))
    header = "agency_cd\tlat_va\tlong_va\tdec_lat_va\tdec_long_va\talt_va"
    found = started(lines("# a note", header, "5s\t16s\t16s\t16s\t16s\t8n", *rows))
    assert_array_equal(found.points, STATIONS)


def test_hourly_reports_under_any_name(started):
    minutes = pd.to_timedelta(51 + np.arange(40) % 6, "min")
    found = started(
        csv(pd.concat(STATIONS.assign(valid=pd.Timestamp(2024, 1, 1, hour) + minutes) for hour in (1, 2, 3)))
    )
    assert (found.input.time, found.input.time_step) == ("valid", "1h")


def test_a_stations_own_date_is_no_time_axis(started):
    stations = STATIONS.assign(start_date=pd.date_range("1990", periods=40))
    assert started(csv(pd.concat(stations.assign(date=day) for day in DAYS))).input.time == "date"


def test_more_times_than_a_run_takes_are_binned(started):
    buoy = {"lon": 8.5, "lat": 55.5, "temp": np.resize(TEMP, 25_000)}
    found = started(csv(buoy | {"time": pd.date_range("2024", periods=25_000, freq="10min")}))
    assert found.input.time_step == "1h"
