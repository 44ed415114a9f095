"""Angles, limits, codes, units and split times, by the config's own settings."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import InputError
from rbfpipe.config.schema import InputConfig
from rbfpipe.sources import batches_of
from rbfpipe.sources.cells.angles import parse_angle


@pytest.fixture
def read(tmp_path, load):
    def read(text, **settings):
        (tmp_path / "a.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(tmp_path / "a.csv", **settings)

    return read


def times_of(columns, **settings):
    config = InputConfig(path="a", coords=["x"], values=["z"], time=list(columns), **settings)
    return next(batches_of(pd.DataFrame(columns).assign(x=0, z=0), config)).time.view("M8[ns]")


@given(st.integers(0, 179), st.integers(0, 59), st.integers(0, 599), st.booleans())
def test_any_angle(degrees, minutes, tenths, is_west):
    expected = (degrees + minutes / 60 + tenths / 36_000) * (-1 if is_west else 1)
    side, sign, seconds = "EW"[is_west], "-" * is_west, tenths / 10
    for text in (
        f"{degrees}°{minutes}'{seconds}\"{side}",
        f"{sign}{degrees}:{minutes}:{seconds}",
        f"{side} {degrees}d {minutes + seconds / 60:.10f}'",
    ):
        assert parse_angle(text, "EW") == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("48°30'N", "east comes first"),
        ("8°75'E", "no valid angle"),
        ("-8°30'W", "more than one sign"),
        ("8°30'O", "not a number"),
    ],
)
def test_a_bad_angle(read, cell, message):
    with pytest.raises(InputError, match=f'line 3, column "x": .*{message}'):
        read(f"x,y,z\n1,2,3\n{cell},2,3\n")


@given(
    st.lists(
        st.datetimes(pd.Timestamp(1700, 1, 1).to_pydatetime(), pd.Timestamp(2200, 1, 1).to_pydatetime()),
        min_size=1,
    )
)
def test_any_time_split_over_columns(moments):
    t = pd.DatetimeIndex(moments).floor("s")
    clock = t.strftime("%H:%M:%S")
    for columns in (
        dict(zip("abcefg", (t.year, t.month, t.day, t.hour, t.minute, t.second), strict=True)),
        {"doy": t.dayofyear, "year": t.year, "hhmmss": t.strftime("%H%M%S").astype(int)},
        {"when": t.normalize(), "at": clock},
        {"date": t.date, "time": t.time},
        {"time": t.normalize(), "seconds": (t - t.normalize()).total_seconds()},
    ):
        assert_array_equal(times_of(columns), t.values)


def test_a_row_that_lacks_a_part_has_no_time():
    found = times_of({"year": [2020, 2020, -999], "month": ["2", "", "2"], "day": [29, 1, 1]}, nodata=[-999])
    assert_array_equal(found, np.array(["2020-02-29", "NaT", "NaT"], "M8[ns]"))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"year": [2023], "month": [2], "day": [29]}, 'row 1, column "day": 2023-02 has no day 29'),
        ({"year": [2023], "month": [13]}, "is no month"),
        ({"date": ["2023-01-01"], "time": [15]}, "say in input.units"),
        ({"a": [2023], "b": [7]}, "no whole dates"),
        ({"month": [1], "hour": [2]}, "make no time"),
        ({"date": [45108]}, "spreadsheet"),
        ({"date": [2023133100, 2023010100, 2023010200]}, "2023133100 is a number with no units"),
    ],
)
def test_a_doubtful_time_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        times_of(columns)


@pytest.mark.parametrize(
    ("number", "settings", "expected"),
    [
        (1701011200, {}, "2023-11-26T15:06:40"),  # also spells noon of 12 January 1701
        (1850070112, {}, "1850-07-01T12"),
        (1850070112, {"units": {"t": "unix"}}, np.datetime64(1850070112, "s")),
        (51544.25, {"units": {"t": "mjd"}}, "2000-01-01T06"),
        (36, {"units": {"t": "hours since 2000-01-01"}}, "2000-01-02T12"),
        (50317, {"date_order": "ymd"}, "2005-03-17"),
    ],
)
def test_a_time_as_one_number(number, settings, expected):
    assert (
        times_of({"t": [number]}, **settings)
        == times_of({"t": [str(number)]}, **settings)
        == np.datetime64(expected)
    )


def test_a_list_of_codes_holds_for_every_column_and_a_mapping_for_one(read):
    text = "x,y,z\n-99,1,5\n2,3,-99\n4,5,m\n"
    assert_array_equal(
        read(text, nodata=["-99", "M"]).table, [[np.nan, 1, 5], [2, 3, np.nan], [4, 5, np.nan]]
    )
    assert_array_equal(
        read(text, nodata={"z": [-99, "M"]}).table, [[-99, 1, 5], [2, 3, np.nan], [4, 5, np.nan]]
    )


@pytest.mark.parametrize(
    ("rule", "low", "high"),
    [("missing", np.nan, np.nan), ("zero", 0, 90), ("half", 0.25, 90), ("limit", 0.5, 90)],
)
def test_detection_limits(read, rule, low, high):
    text = "x;y;z\n1;2;<0,5\n3;4;>90\n5;6;7,5\n"
    assert_array_equal(read(text, below_detection=rule).table[:, 2], [low, high, 7.5])
    with pytest.raises(InputError, match=r"line 2.*input\.below_detection"):
        read(text)


def test_a_space_in_a_name_that_shifts_the_numbers_is_refused(read):
    with pytest.raises(InputError, match="line 4: expected 5 fields"):
        read("id x y z name\na 1 2 3 Oak\nb 4 5 6 Elm\nSite 5 7 8 9 Ash\nc 2 3 4 Fir\n")


def test_coordinates_take_the_unit_of_their_crs(read):
    utm, expected = {"crs": "EPSG:32632"}, [[451_000, 5_411_000, 3]]
    assert_allclose(read("x,y,z\nkm,km,km\n451,5411,3\n", **utm).table, expected)
    assert_allclose(read("x,y,z\n451,5411,3\n", units={"x": "km", "y": "km"}, **utm).table, expected)
    assert_allclose(read("E (km),N (km),z\n451,5411,3\n", coords=["E (km)", "N (km)"], **utm).table, expected)
    assert_allclose(read("x,y,z\nft,ft,ft\n451,5411,3\n", crs="EPSG:2255").table, [[451, 5411, 3]], rtol=0)
    assert_allclose(read("x,y,z\nkm,km,m\n451,5411,3\n").table, [[451, 5411, 3]])
    with pytest.raises(InputError, match=r"input.units.x: cannot convert"):
        read("x,y,z\n451,5411,3\n", units={"x": "furlongs"}, **utm)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"GRIB\0\0\0\2" + bytes(99), "a GRIB file"),
        (b"DSAA\n2 2\n0 1\n0 1\n0 9\n1 2\n3 4\n", "a Surfer grid.*gdal_translate"),
        (b"north: 9\nsouth: 0\neast: 9\nwest: 0\nrows: 1\ncols: 3\n1 2 3\n", "a GRASS ASCII raster"),
        (b'<?xml version="1.0"?>\n<kml>1,2,3</kml>', "a KML.*ogr2ogr"),
        (b"<!DOCTYPE html><html>404</html>", "a web page"),
        (b'[{"x": 1, "y": 2, "z": 3}]', "JSON, but not GeoJSON"),
        (b"ply\nformat ascii 1.0\nend_header\n1 2 3\n", "a PLY mesh"),
        (b"version https://git-lfs.example/spec/v1\nsize 12\n", "a Git LFS pointer"),
        (gzip.compress(b"ncols 3\nnrows 1\nxllcorner 0\n1 2 3\n", mtime=0), "a compressed raster file"),
    ],
)
def test_another_format_is_named(read, start, message):
    with pytest.raises(InputError, match=rf"a\.csv is {message}"):
        read(start, columns=["x", "y", "z"])
