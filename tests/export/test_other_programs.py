"""Other programs accept the exports, and find each value in its place."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rbfpipe
from rbfpipe.export import export
from rbfpipe.report.page import render_report
from tests.export.programs import cdo, cdo_table, cf_complaints, gdal_info, gdal_values, gmt, run

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")]

DAYS = ["2024-01-01T00:00:00", "2024-01-02T06:30:00"]
# Each CRS with a place where it is used.
PLACES = {
    "EPSG:4326": (10, 50),
    "EPSG:32632": (10, 50),  # its WKT holds a degree sign
    "EPSG:27700": (-2, 53),
    "EPSG:2263": (-74, 40),  # feet
    "EPSG:3031": (100, -75),  # polar
    "EPSG:27572": (2, 47),  # grads from Paris, and a cone with a scale factor
    "EPSG:25832+7837": (10, 50),  # with heights
    "EPSG:3857": (10, 50),
    "EPSG:28992": (5, 52),  # a projection that CF lacks
}
ROW, COLUMN = np.mgrid[:4, :5] / 10
SHEET = {"lon": 10.1 + COLUMN + ROW / 3, "lat": 50.1 + ROW}


def exported(folder, grid, corner=(10, 50), method=None, **source):
    """Grid a plane that rises with depth and time. Returns the store's dataset and its netCDF file."""
    east, north, down = np.random.default_rng(0).random((3, 200))
    day = np.arange(200) % 2
    table = {"lon": corner[0] + east, "lat": corner[1] + north, "x": east, "y": north, "depth": 100 * down}
    table |= {"day": np.take(DAYS, day), "v": east + 3 * north + down + 10 * day}
    table["instant"] = [f"{day}.250" for day in table["day"]]
    table["soil"] = np.take(["Löss", "fine sand", "土"], (3 * east).astype(int))
    pd.DataFrame(table).to_csv(folder / "points.csv", index=False)
    source = {
        "path": str(folder / "points.csv"),
        "coords": ["lon", "lat"],
        "values": ["v"],
        "crs": 4326,
    } | source
    attrs = {"v": {"long_name": "température"} | ({} if method else {"units": "°C"})}
    output = {"path": str(folder / "a.zarr"), "layers": [] if method else ["std"], "attrs": attrs}
    config = {"input": source, "grid": grid, "method": method or {"kernel": "linear"}, "output": output}
    dataset = rbfpipe.run(config).load()
    export(folder / "a.zarr", folder / "a.nc")
    return dataset, folder / "a.nc"


def nodes(variable):
    """East and north of every node of one layer, in the store's order."""
    north, east = variable.dims[-2:]
    return [mesh.ravel() for mesh in np.meshgrid(variable[east], variable[north])]


def assert_gmt_finds(path, variable):
    for index in np.ndindex(variable.shape[:-2]):
        layer = f"[{','.join(map(str, index))}]" if index else ""
        table = gmt("grd2xyz", path, f"?{variable.name}{layer}")
        table = table.reshape(*variable.shape[-2:], 3)[::-1].reshape(-1, 3)  # GMT starts in the north
        assert_allclose(table[:, :2].T, nodes(variable), rtol=1e-12, atol=1e-9)
        assert_allclose(table[:, 2], variable[index].values.ravel(), rtol=1e-6)


def assert_gdal_finds(path, variable, crs):
    export(path.with_suffix(".zarr"), path.with_suffix(".tif"), [variable.name])
    x, y = nodes(variable)
    for source in (f"NETCDF:{path.name}:{variable.name}", path.with_suffix(".tif")):
        info = gdal_info(path, source)
        left, width, _, top, _, height = info["geoTransform"]
        assert_allclose([left + width / 2, top + height / 2], [x[0], y[-1]], rtol=1e-12, atol=1e-9)
        assert_allclose(gdal_values(path, source, x, y).T, variable.values.reshape(-1, len(x)), rtol=1e-6)
        wkt = info.get("coordinateSystem", {}).get("wkt")
        assert pyproj.CRS(wkt).equals(crs, ignore_axis_order=True) if crs else not wkt


def assert_cdo_finds(path, variable, lon, lat, *operators):
    """CDO prints six digits."""
    table = cdo_table(path, "lon,lat,value", *operators, f"-selname,{variable.name}")
    assert_allclose(table[:, 2], variable.values.ravel(), rtol=1e-5)
    assert_allclose(table[:, :2].T, [np.resize(angle, len(table)) for angle in (lon, lat)], rtol=1e-5)


def assert_cdo_finds_without_crs(path, variable):
    """CDO has no longitudes to print, so its description of the axes is compared."""
    values = np.array(cdo(path, "outputf,%.9g", f"-selname,{variable.name}").split(), float)
    assert_allclose(values.ravel(), variable.values.ravel(), rtol=1e-5)
    described = dict(re.findall(r"(\w+) += (\S+)", cdo(path, "griddes")))
    for letter, dim in zip("yx", variable.dims[-2:], strict=True):
        first, step, size = (float(described[letter + fact]) for fact in ("first", "inc", "size"))
        assert_allclose(first + step * np.arange(size), variable[dim], atol=1e-9)


@pytest.mark.parametrize("crs", PLACES)
def test_a_map_in_any_crs(tmp_path, crs):
    dataset, path = exported(tmp_path, {"shape": [5, 4], "crs": crs}, PLACES[crs])
    assert_gmt_finds(path, dataset.v)
    assert_gdal_finds(path, dataset.v, crs)
    datum = {"EPSG:27572": "EPSG:4275"}.get(crs) or pyproj.CRS(crs).geodetic_crs  # in degrees from Greenwich
    lon, lat = pyproj.Transformer.from_crs(crs, datum, always_xy=True).transform(*nodes(dataset.v))
    assert_cdo_finds(path, dataset.v, lon, lat, "-setgridtype,curvilinear")
    complaints = cf_complaints(path)
    if crs == "EPSG:28992":
        assert complaints and all("not a valid grid_mapping_name" in text for text in complaints)
    elif crs == "EPSG:3857":
        # The checker takes each letter of one attribute's name for an attribute that Mercator's must have.
        assert [text for text in complaints if not text[1:].startswith(" is a required attribute")] == []
    else:
        assert complaints == []


@pytest.mark.parametrize("units", [{}, {"x": "m", "y": "m"}])
def test_a_map_with_no_crs(tmp_path, units):
    dataset, path = exported(tmp_path, {"shape": [5, 4]}, coords=["x", "y"], crs=None, units=units)
    assert_gmt_finds(path, dataset.v)
    assert_gdal_finds(path, dataset.v, None)
    assert_cdo_finds_without_crs(path, dataset.v)
    assert (cf_complaints(path) if units else complaints_but_of_unknown_units(path)) == []


def complaints_but_of_unknown_units(path):
    """The checker takes axes with no unit for longitude and latitude, and then finds fault with those."""
    return [text for text in cf_complaints(path) if "latitude" not in text and "longitude" not in text]


def test_classes_and_angles(tmp_path):
    method = {"kernel": "linear", "per_value": {"soil": {"kernel": "nearest"}, "v": {"transform": "angle"}}}
    dataset, path = exported(
        tmp_path, {"shape": [5, 4]}, method=method, values=["v", "soil"], units={"v": "radians"}
    )
    assert_gmt_finds(path, dataset.soil)
    assert_gdal_finds(path, dataset.soil, "EPSG:4326")
    assert_cdo_finds(path, dataset.soil, *nodes(dataset.soil))
    assert cf_complaints(path) == []
    soil = xr.load_dataset(path).soil
    assert soil.flag_values.dtype == soil.dtype
    assert (soil.flag_meanings, soil.original_flag_meanings) == ("Loss fine_sand u571f", "Löss fine_sand 土")
    assert render_report(str(tmp_path / "a.zarr")).count('alt="Map of') == 2


@pytest.mark.parametrize(
    ("registration", "west", "code"),
    [("node", 10, 0), ("node", 10.125, 0), ("cell", 10, 1), ("cell", 10.125, 1)],
)
def test_gmt_knows_the_registration_and_the_range(tmp_path, registration, west, code):
    bounds = [[west, west + 1], [50.125, 51.125]]
    dataset, path = exported(tmp_path, {"bounds": bounds, "spacing": 0.25, "registration": registration})
    (info,) = gmt("grdinfo", path, "", "-Cn")
    assert_allclose(info[:6], [*np.ravel(bounds), dataset.v.min(), dataset.v.max()], rtol=1e-6)
    assert info[10] == code
    assert_gmt_finds(path, dataset.v)
    assert_gdal_finds(path, dataset.v, "EPSG:4326")


@pytest.mark.parametrize(("has_depth", "has_time"), [(True, False), (False, True), (True, True)])
def test_levels_and_times(tmp_path, has_depth, has_time):
    source = {"coords": ["lon", "lat", "depth"], "units": {"depth": "m"}} if has_depth else {}
    grid = {"shape": [5, 4, 3] if has_depth else [5, 4]}
    dataset, path = exported(tmp_path, grid, time="day" if has_time else None, **source)
    assert_gmt_finds(path, dataset.v)
    assert_gdal_finds(path, dataset.v, "EPSG:4326")
    assert_cdo_finds(path, dataset.v, *nodes(dataset.v))
    assert cf_complaints(path) == []
    if has_time:
        assert cdo(path, "showtimestamp").split() == DAYS
    if has_depth:
        assert dataset.depth.positive == "down"
        assert "depth_below_sea" in cdo(path, "zaxisdes")
        levels = cdo(path, "showlevel", "-selname,v").split()
        assert_allclose(np.array(levels, float), dataset.depth, rtol=1e-5)


def test_times_with_fractions_of_a_second(tmp_path):
    _, path = exported(tmp_path, {"shape": [5, 4]}, time="instant")
    assert cdo(path, "showtimestamp").split() == DAYS
    info = run("gmt", "grdinfo", "-C", path, folder=tmp_path).stdout.split()
    assert info[5:7] == ["0.25", "109800.25"]  # in seconds since the first midnight


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_a_models_calendar_bounds_and_attributes(tmp_path, calendar):
    east, north = np.random.default_rng(0).random((2, 50))
    attrs = {"units": "K", "long_name": "temperature", "cell_methods": "area: mean time: mean"}
    time = "time", [15, 45], {"units": "days since 0850-01-01", "calendar": calendar}
    source = xr.Dataset(
        {"v": (("time", "n"), [east + north, east - north], attrs), "lon": ("n", east), "lat": ("n", north)},
        {"time": time},
        {"source": "a modèle", "member": 3, "weights": [0.5, 2], "history": "made"},
    )
    source.to_netcdf(tmp_path / "in.nc")
    read = {"path": str(tmp_path / "in.nc"), "coords": ["lon", "lat"], "values": ["v"], "crs": 4326}
    dataset = rbfpipe.run(
        {
            "input": read | {"time": "time", "time_step": "1MS"},
            "grid": {"shape": [5, 4]},
            "method": {"kernel": "linear"},
            "output": {"path": str(tmp_path / "a.zarr")},
        }
    ).load()
    export(tmp_path / "a.zarr", path := tmp_path / "a.nc")
    assert_gmt_finds(path, dataset.v)
    assert_gdal_finds(path, dataset.v, "EPSG:4326")
    assert_cdo_finds(path, dataset.v, *nodes(dataset.v))
    assert cdo(path, "showdate").split() == ["0850-01-01", "0850-02-01"]
    assert "Bounds = true" in cdo(path, "sinfo") and "xbounds" in cdo(path, "griddes")
    assert cf_complaints(path) == []


def test_a_profile(tmp_path):
    dataset, path = exported(tmp_path, {"shape": [5]}, coords=["depth"], crs=None, units={"depth": "m"})
    assert_allclose(gmt("convert", path, "?depth/v").T, [dataset.depth, dataset.v], rtol=1e-6)
    assert_allclose(np.array(cdo(path, "outputf,%.9g", "-selname,v").split(), float), dataset.v, rtol=1e-6)
    assert cf_complaints(path) == []


@pytest.mark.parametrize("time", [None, "day"])
def test_listed_points(tmp_path, time):
    lon, lat = (angle.ravel() for angle in SHEET.values())
    pd.DataFrame({"lon": lon, "lat": lat}).to_csv(tmp_path / "targets.csv", index=False)
    dataset, path = exported(tmp_path, {"points": str(tmp_path / "targets.csv")}, time=time)
    assert_cdo_finds(path, dataset.v, lon, lat)
    if time:  # CDO needs time to come first, and the checker would rather have it last
        assert [text for text in cf_complaints(path) if "recommended order" not in text] == []
    else:
        assert_allclose(gmt("convert", path, "?lon/lat/v").T, [lon, lat, dataset.v], rtol=1e-6)
        assert cf_complaints(path) == []


def test_a_curvilinear_grid(tmp_path):
    units = {"lon": "degrees_east", "lat": "degrees_north"}
    like = xr.Dataset(coords={name: (("j", "i"), SHEET[name], {"units": units[name]}) for name in SHEET})
    like.to_netcdf(tmp_path / "like.nc")
    dataset, path = exported(tmp_path, {"like": str(tmp_path / "like.nc")})
    assert_cdo_finds(path, dataset.v, *SHEET.values())
    assert cf_complaints(path) == []
    places = gdal_info(path, "NETCDF:a.nc:v")["metadata"]["GEOLOCATION"]
    assert places["X_DATASET"].endswith(":lon") and places["Y_DATASET"].endswith(":lat")
    # GMT has no such grids, and gives the values by column and row.
    column, row, values = gmt("grd2xyz", path).T
    assert_allclose(values, dataset.v.values[row.astype(int), column.astype(int)], rtol=1e-6)


RELEASED = sorted(Path(__file__).parent.parent.glob("promises/*/*.zip"))


@pytest.mark.parametrize("archive", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_store_of_an_earlier_release(tmp_path, archive):
    shutil.unpack_archive(archive, tmp_path / "a.zarr")
    path, dataset = tmp_path / "a.nc", xr.open_zarr(tmp_path / "a.zarr").load()
    export(tmp_path / "a.zarr", path)
    variable = dataset[min(dataset.data_vars)]
    crs = dataset.spatial_ref.crs_wkt if "spatial_ref" in dataset else None
    assert_gmt_finds(path, variable)
    assert_gdal_finds(path, variable, crs)
    if crs:
        assert_cdo_finds(path, variable, *nodes(variable))
        assert cf_complaints(path) == []
    else:
        assert_cdo_finds_without_crs(path, variable)
        assert complaints_but_of_unknown_units(path) == []
