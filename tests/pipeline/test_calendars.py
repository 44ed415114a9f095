"""A model's calendar, steps of months and years, and the metadata that a store takes from its source."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import rbfpipe
from rbfpipe.export import export
from rbfpipe.report.page import render_report

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning", "ignore:Consolidated metadata")
slow = pytest.mark.slow

X, Y = np.random.default_rng(0).random((2, 40))
GRID = {"spacing": 0.25, "bounds": [[0, 1], [0, 1]]}
METHOD = {"kernel": "thin_plate_spline"}  # it reproduces planes


def dates(start, periods, calendar, freq="D"):
    return xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=True)


def model(times, first=0, ends=None):
    """A plane that rises by 1 at each time."""
    level = first + np.arange(len(times))[:, None]
    data = xr.Dataset(
        {"v": (("time", "cell"), level + X + 2 * Y)}, {"time": times, "x": ("cell", X), "y": ("cell", Y)}
    )
    if ends is not None:
        data["spans"] = ("time", "two"), np.column_stack([times, ends])
        data.time.attrs["bounds"] = "spans"
    data.time.encoding = {"units": "days since 1850-01-01", "dtype": "f8"}
    return data


def levels(grid):
    return (grid.v - grid.x - 2 * grid.y).mean(["x", "y"])


def in_memory(data, **settings):
    return rbfpipe.to_grid(data, ["x", "y"], ["v"], time="time", **GRID, **METHOD, **settings)


def run(folder, pattern="*.nc", output=None, **source):
    source = {"path": str(folder / pattern), "coords": ["x", "y"], "values": ["v"], "time": "time"} | source
    output = {"path": str(folder / "out"), "mode": "append"} | (output or {})
    return rbfpipe.run({"input": source, "grid": GRID, "method": METHOD, "output": output}).load()


@pytest.mark.parametrize("form", ["nc", pytest.param("zarr", marks=slow), pytest.param("memory", marks=slow)])
@pytest.mark.parametrize(
    ("calendar", "start", "freq"),
    [
        ("360_day", "0850-02-28", "D"),
        pytest.param("noleap", "2000-02-27", "D", marks=slow),
        pytest.param("noleap", "0001-01-01", "333YS", marks=slow),
        pytest.param("all_leap", "2300-02-28", "11h", marks=slow),
        pytest.param("julian", "1900-02-27", "D", marks=slow),
        pytest.param("standard", "1582-10-03", "D", marks=slow),
        pytest.param("standard", "2200-01-01", "50YS", marks=slow),
        pytest.param("proleptic_gregorian", "0850-01-01", "MS", marks=slow),
    ],
)
def test_the_result_aligns_with_its_source(tmp_path, form, calendar, start, freq):
    source = model(dates(start, 4, calendar, freq))
    if form == "memory":
        grid = in_memory(source)
    else:
        (source.to_netcdf if form == "nc" else source.to_zarr)(tmp_path / f"in.{form}")
        grid = run(tmp_path, f"in.{form}", {"zarr_format": 2 if form == "zarr" else 3})
    assert grid.time.dt.calendar == calendar
    assert_allclose(levels(grid) - source.v.isel(cell=0), np.full(4, -X[0] - 2 * Y[0]), atol=1e-5)


@slow
def test_a_window_is_as_long_in_any_calendar():
    hours = np.random.default_rng(1).integers(0, 72, 300)
    x, y = np.random.default_rng(2).random((2, 300))
    grids = []
    for calendar in ("standard", "360_day"):
        time = ("n", hours, {"units": "hours since 2001-01-01", "calendar": calendar})
        data = xr.Dataset(
            {"v": ("n", np.sin(3 * x + hours / 20)), "x": ("n", x), "y": ("n", y), "time": time}
        )
        grids.append(in_memory(data, time_step="1D", time_window="15h", time_scale=0.01))
    assert_allclose(grids[0].v, grids[1].v, atol=1e-6)
    summaries = [json.loads(grid.attrs["rbfpipe_summary"])["values"]["v"] for grid in grids]
    for summary in summaries:  # the holes are drawn by time
        del summary["validation"], summary["candidates"]
    assert summaries[0] == summaries[1] and "time_bnds" not in grids[0].variables


@pytest.mark.parametrize(
    ("calendar", "start", "step", "rule"),
    [
        ("noleap", "0850-11-20", "1MS", "MS"),
        pytest.param("standard", "1969-11-20", "3MS", "QS", marks=slow),
        pytest.param("360_day", "2299-11-20", "1YS", "YS", marks=slow),
    ],
)
def test_months_and_years_are_those_of_xarray_and_take_appends(tmp_path, calendar, start, step, rule):
    source = model(dates(start, 10, calendar, "9D"))
    for name, part in {"a.nc": slice(6), "b.nc": slice(6, None)}.items():  # they share a step
        source.isel(time=part).to_netcdf(tmp_path / name)
        run(tmp_path, time_step=step)
    grid = run(tmp_path, time_step=step)
    expected = (source.v - source.x - 2 * source.y).mean("cell").resample(time=rule).mean()
    edges = dates(expected.time.values[0].isoformat(), len(expected) + 1, calendar, rule)
    assert_allclose(levels(grid), expected, atol=1e-5)
    for found, wanted in [
        (grid.time, edges[:-1]),
        (grid.time_bnds[:, 0], edges[:-1]),
        (grid.time_bnds[:, 1], edges[1:]),
    ]:
        assert found.dt.strftime("%Y-%m-%dT%H:%M:%S").values.tolist() == [date.isoformat() for date in wanted]


def test_months_with_a_window_are_refused():
    with pytest.raises(rbfpipe.InputError, match="steps of one length"):
        in_memory(model(dates("2000", 2, "noleap")), time_step="1MS", time_window="10D")


def test_files_with_different_calendars_are_refused(tmp_path):
    model(dates("2000", 1, "noleap")).to_netcdf(tmp_path / "a.nc")
    model(dates("2001", 1, "standard")).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(rbfpipe.InputError, match=r"a\.nc are in the noleap .*b\.nc are in the standard"):
        run(tmp_path)


@slow
def test_a_run_may_leave_the_ordinary_years_but_a_store_cannot(tmp_path):
    model(dates("2100", 1, "standard")).to_netcdf(tmp_path / "a.nc")
    run(tmp_path)
    model(dates("2300", 1, "standard"), 1).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(rbfpipe.InputError, match=r"b\.nc reach beyond the years"):
        run(tmp_path)
    grid = run(tmp_path, output={"mode": "replace"})
    assert grid.time.dt.year.values.tolist() == [2100, 2300]
    model(dates("2400", 1, "noleap")).to_netcdf(tmp_path / "c.nc")
    with pytest.raises(rbfpipe.InputError, match=r"c\.nc are in the noleap calendar, but the store's"):
        run(tmp_path)


@slow
def test_a_store_that_gave_a_models_dates_to_an_ordinary_axis_takes_appends(tmp_path):
    model(pd.date_range("2000-02-27", periods=2)).to_netcdf(tmp_path / "a.nc")
    run(tmp_path)
    (path,) = (tmp_path / "out").glob("*/rbfpipe-ledger.json")
    ledger = json.loads(path.read_text())
    del ledger["sources"]["calendar"]  # as earlier releases wrote it
    path.write_text(json.dumps(ledger))
    for name, start, first in [
        ("a.nc", "2000-02-27", 0),
        ("b.nc", "2000-03-01", 2),
        ("c.nc", "2000-03-03", 4),
    ]:
        model(dates(start, 2, "noleap"), first).to_netcdf(tmp_path / name)
        grid = run(tmp_path)
    assert_array_equal(grid.time, pd.date_range("2000-02-27", periods=7).drop("2000-02-29"))
    assert_allclose(levels(grid), np.arange(6), atol=1e-5)
    model(dates("2300", 1, "noleap")).to_netcdf(tmp_path / "d.nc")
    with pytest.raises(rbfpipe.InputError, match=r"d\.nc.* cannot hold 2300-01-01 of the noleap"):
        run(tmp_path)


@slow
def test_messages_filters_reports_and_exports_use_the_calendar(tmp_path):
    times = dates("0850-02-28", 5, "360_day")
    source = model(times[:-1], ends=times[1:])
    source.v[2, 5] = 500
    source.to_netcdf(tmp_path / "a.nc")
    where = {"time": ["0850-02-29", "0850-02-30"]}
    grid = run(tmp_path, where=where)
    assert_array_equal(grid.time, times[1:3])
    assert "0850-02-30" in grid.attrs["rbfpipe_summary"]
    assert "0850-02-30" in render_report(str(tmp_path / "out"))
    export(tmp_path / "out", tmp_path / "out.nc4")
    with xr.open_dataset(tmp_path / "out.nc4") as exported:
        assert_array_equal(exported.time, times[1:3])
        assert_array_equal(exported.time_bnds, source.spans[1:3])
    export(tmp_path / "out", tmp_path / "out.tif")
    with pytest.importorskip("rasterio").open(tmp_path / "out.tif") as raster:
        assert raster.descriptions == ("v time=0850-02-29", "v time=0850-02-30")


def test_bounds_and_attributes_are_kept_as_long_as_they_are_true(tmp_path):
    times = dates("0850-01-01", 5, "noleap", "MS")
    source = model(times[:-1], ends=times[1:])
    source.v.attrs = {"cell_methods": "cell: mean area: mean where sea time: maximum", "positive": "down"}
    lasting = {"institution": "Somewhere", "realization_index": 3, "keywords": "sea", "frequency": "mon"}
    source.attrs = lasting | {
        "history": "curl https://me:hunter22@example.org/a?sig=hunter22 --password hunter22 TOKEN=hunter22",
        "api_key": "hunter22",
        "nominal_resolution": "100 km",
        "geospatial_lat_min": 3.0,
        "featureType": "point",
        "tracking_id": "hdl:1",
        "Conventions": "UGRID-1.0",
    }
    source.isel(time=slice(2)).assign_attrs(orbit=1).to_netcdf(tmp_path / "a.nc")
    assert run(tmp_path).attrs["orbit"] == 1
    (tmp_path / "a.nc").unlink()
    source.isel(time=slice(2, None)).assign_attrs(orbit=2).to_netcdf(tmp_path / "b.nc")
    grid = run(tmp_path)

    assert list(grid.data_vars) == ["v"]
    assert_array_equal(grid[grid.time.attrs["bounds"]], source.spans)
    assert_allclose(grid[grid.x.attrs["bounds"]], grid.x.values[:, None] + [-0.125, 0.125])
    assert grid.v.attrs == {"cell_methods": "area: mean where sea time: maximum", "positive": "down"}
    attrs = {name: item for name, item in grid.attrs.items() if not name.startswith("rbfpipe_")}
    first, last = attrs.pop("history").splitlines()
    assert first.startswith("curl") and last.startswith("rbfpipe")
    assert attrs == lasting | {"Conventions": "CF-1.10"}
    assert not any(b"hunter22" in path.read_bytes() for path in (tmp_path / "out").rglob("*.json"))


@slow
def test_binning_drops_what_it_makes_false():
    times = dates("2000-01-01", 4, "noleap", "MS")
    source = model(times[:-1], ends=times[1:]).assign_attrs(frequency="mon")
    source.v.attrs["cell_methods"] = "area: mean time: sum (interval: 1 hour)"
    kept, binned = in_memory(source), in_memory(source, time_step="1YS")
    assert kept.v.cell_methods == source.v.cell_methods
    assert_array_equal(kept.time_bnds, source.spans)
    assert binned.v.cell_methods == "area: mean" and "frequency" not in binned.attrs
    late = source.assign_coords(time=("time", times[1:], source.time.attrs))
    with pytest.warns(rbfpipe.RbfpipeWarning, match="at the end of its bounds"):
        in_memory(late, time_step="1MS")


@slow
def test_a_value_may_have_the_name_of_bounds():
    frame = pd.DataFrame({"x": X, "y": Y, "x_bnds": X})
    grid = rbfpipe.to_grid(frame, ["x", "y"], ["x_bnds"], **GRID, **METHOD)
    assert grid.x_bnds.dims == ("y", "x") and "bounds" not in grid.x.attrs and grid.y.bounds == "y_bnds"
