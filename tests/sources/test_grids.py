"""A CF grid or a raster is the same grid as an input, as a covariate and as `grid.like`."""

import pickle

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import rbfpipe
from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources import batches_of, file_behind, read_like
from rbfpipe.sources.cf.mappings import mapping_crs
from rbfpipe.sources.sampled import find_raster
from tests.sources.samples import write_netcdf

X = {"units": "m", "standard_name": "projection_x_coordinate"}
Y = {"units": "m", "standard_name": "projection_y_coordinate"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
KM, MAPPED = {"units": "km"}, {"grid_mapping": "crs"}
UTM = {
    "grid_mapping_name": "transverse_mercator",
    "scale_factor_at_central_meridian": 0.9996,
    "longitude_of_central_meridian": 9.0,
    "false_easting": 5e5,
}
EASTINGS, NORTHINGS = 4e5 + 1e4 * np.arange(5), 5e6 + 1e4 * np.arange(4)
HEIGHTS = np.arange(20.0).reshape(4, 5) ** 2
ACCESS = InputConfig(path="-", coords="x", values="z")


def write(path, **variables):
    return str(write_netcdf(path, variables))


def covariate(path, name="z", input_crs=None):
    found = find_raster(file_behind(str(path), ACCESS, "key"), name, ACCESS, input_crs, "key")
    return pickle.loads(pickle.dumps(found))


def in_degrees(crs, east, north):
    """On the CRS's own ellipsoid."""
    crs = pyproj.CRS(crs)
    base = crs.source_crs if crs.is_derived else crs
    return pyproj.Transformer.from_crs(crs, base, always_xy=True).transform(east, north)


def assert_same_in_every_role(load, path, east, north, heights, stated_crs=None):
    """Returns the CRS that all three found. The axes must ascend."""
    settings = {"crs": stated_crs} if stated_crs else {}
    rows = load(path, **settings)
    table = rows.table[np.lexsort(rows.table[:, :2].T)]
    nodes = [axis.ravel() for axis in np.meshgrid(east, north)]
    assert_allclose(table, np.column_stack([*nodes, heights.ravel()]), rtol=1e-12)
    like, raster = read_like(str(path), ACCESS, stated_crs), covariate(path, "z", stated_crs)
    for found, expected in zip(like.arrays.values(), (east, north), strict=True):
        assert_allclose(found, expected, rtol=1e-12)
    assert_allclose(raster.sample(*nodes), heights.ravel(), atol=1e-9)
    assert like.crs == raster.band.crs == rows.survey.crs
    return like.crs


PLAIN = {
    "x": ("x", EASTINGS, X),
    "y": ("y", NORTHINGS, Y),
    "crs": ("", 0, UTM),
    "z": ("y x", HEIGHTS, MAPPED),
}
DEGREES = {"wgs": ("", 0, {"grid_mapping_name": "latitude_longitude"})}
IN_KM = {"x": ("x", EASTINGS / 1e3, X | KM), "y": ("y", NORTHINGS / 1e3, Y | KM)}
SHEETS = {"lon": ("y x", HEIGHTS / 9, EAST), "lat": ("y x", HEIGHTS / 9, NORTH)}
LAYOUTS = {
    "kilometres": PLAIN | IN_KM | {"crs": ("", 0, UTM | {"false_easting": 500.0})},
    "feet": PLAIN
    | {
        "x": ("x", EASTINGS / 0.3048, X | {"units": "ft"}),
        "y": ("y", NORTHINGS / 0.3048, Y | {"units": "ft"}),
        "crs": ("", 0, UTM | {"false_easting": 5e5 / 0.3048}),
    },
    "two mappings": DEGREES | PLAIN,
    "listed mappings": DEGREES
    | PLAIN
    | SHEETS
    | {"z": ("y x", HEIGHTS, {"grid_mapping": "wgs: lat lon crs: x y"})},
    "unnamed mapping": DEGREES | PLAIN | {"z": ("y x", HEIGHTS, {})},
    "code alone": PLAIN | {"crs": ("", 0, {"epsg_code": "EPSG:32632"})},
    "packed": PLAIN
    | {
        "x": ("x", np.int16(EASTINGS / 100), X | {"scale_factor": 100.0}),
        "z": ("y x", np.int16(HEIGHTS * 10 - 50), MAPPED | {"scale_factor": 0.1, "add_offset": 5.0}),
    },
    "turned over": PLAIN
    | {"y": ("y", NORTHINGS[::-1], Y), "z": ("x time y", HEIGHTS.T[:, None, ::-1], MAPPED)},
    "stale range": PLAIN | {"x": ("x", EASTINGS, X | {"valid_max": 4.1e5})},
}


QUICK = ("kilometres", "two mappings", "packed")


@pytest.mark.parametrize(
    "layout", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in LAYOUTS]
)
def test_a_netcdf_file_is_one_grid_in_every_role(load, tmp_path, layout):
    path = write(tmp_path / "a.nc", **LAYOUTS[layout])
    crs = assert_same_in_every_role(load, path, EASTINGS, NORTHINGS, HEIGHTS)
    assert_allclose(in_degrees(crs, 4e5, 5e6), in_degrees(32632, 4e5, 5e6), atol=1e-9)


def test_kilometres_with_no_mapping_take_the_unit_of_the_inputs_crs(load, tmp_path):
    heights = np.where(HEIGHTS > 300, np.nan, HEIGHTS)
    path = write(tmp_path / "a.nc", **IN_KM, z=("y x", HEIGHTS, {"valid_max": 300.0}))
    assert assert_same_in_every_role(load, path, EASTINGS, NORTHINGS, heights, "EPSG:32632") is None


@pytest.mark.slow
@pytest.mark.parametrize("owner", ["array", "group"])
def test_a_zarr_store_with_its_crs_in_attributes_is_one_grid_in_every_role(load, tmp_path, owner):
    wkt = pyproj.CRS(32632).to_wkt()
    data = xr.Dataset({"z": (("y", "x"), HEIGHTS)}, {"x": EASTINGS, "y": NORTHINGS})
    if owner == "array":
        data.z.attrs["_CRS"] = {"wkt": wkt}
    else:
        data.attrs["crs_wkt"] = wkt
    data.to_zarr(path := tmp_path / "a.zarr", consolidated=False)
    assert assert_same_in_every_role(load, path, EASTINGS, NORTHINGS, HEIGHTS) == "EPSG:32632"


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.asc", "AAIGrid")])
def test_a_raster_is_one_grid_in_every_role(load, tmp_path, name, driver):
    affine = rasterio.Affine(1e4, 0, 395e3, 0, -1e4, 5035e3)
    with rasterio.open(tmp_path / name, "w", driver, 5, 4, 1, "EPSG:32632", affine, "int16", 72) as raster:
        raster.write(np.int16(2 * HEIGHTS[::-1]), 1)
        raster.scales = (0.5,)
    heights = np.where(HEIGHTS == 36, np.nan, HEIGHTS)
    crs = assert_same_in_every_role(load, tmp_path / name, EASTINGS, NORTHINGS, heights)
    assert pyproj.CRS(crs).to_epsg() == 32632


@pytest.mark.slow
def test_a_satellites_scan_angles_are_one_grid_in_every_role(load, tmp_path):
    height, angles = 35786023.0, {"units": "rad"}
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": height,
        "sweep_angle_axis": "x",
    }
    axes = {"x": ("x", EASTINGS / height, X | angles), "y": ("y", NORTHINGS / height, Y | angles)}
    path = write(tmp_path / "a.nc", **PLAIN | axes | {"crs": ("", 0, mapping)})
    assert "Geostationary" in assert_same_in_every_role(load, path, EASTINGS, NORTHINGS, HEIGHTS)


@pytest.mark.slow
def test_a_covariate_takes_the_axes_of_its_own_variable(tmp_path):
    staggered = {"xu": ("xu", EASTINGS + 5e3, X), "u": ("y xu", HEIGHTS, MAPPED)}
    inner = {"in/x": ("x", EASTINGS + 7, X), "in/y": ("y", NORTHINGS, Y), "in/z": ("y x", HEIGHTS, MAPPED)}
    path = write(tmp_path / "a.nc", **PLAIN, **staggered, **inner)
    for name, shift in ("z", 0), ("u", 5e3), ("in/z", 7):
        assert_array_equal(covariate(path, name).band.axes[0], EASTINGS + shift)


def test_indices_beside_longitudes_are_no_degrees(tmp_path):
    indices = {"x": ("x", np.arange(5), {}), "y": ("y", np.arange(4), {})}
    path = write(
        tmp_path / "a.nc", **indices, **DEGREES, **SHEETS, z=("y x", HEIGHTS, {"grid_mapping": "wgs"})
    )
    assert list(read_like(path, ACCESS, None).arrays) == ["lon", "lat"]


def test_two_mappings_of_which_none_is_named_give_no_crs(load, tmp_path):
    other = ("", 0, UTM | {"longitude_of_central_meridian": 15.0})
    path = write(tmp_path / "a.nc", **PLAIN | {"other": other, "z": ("y x", HEIGHTS, {})})
    for role in covariate, lambda path: read_like(path, ACCESS, None):
        with pytest.raises(InputError, match="which of the grid mappings crs, other"):
            role(path)
    assert load(path).survey.crs is None


@pytest.mark.slow
def test_longitudes_take_an_unnamed_mapping_only_for_its_datum(load, tmp_path):
    grid = {"x": ("x", np.arange(5.0), EAST), "y": ("y", np.arange(4.0), NORTH), "z": ("y x", HEIGHTS, {})}
    sphere = {"grid_mapping_name": "latitude_longitude", "earth_radius": 6371e3}
    assert load(write(tmp_path / "a.nc", **grid, crs=("", 0, sphere))).survey.crs == "EPSG:4326"
    assert (
        load(write(tmp_path / "b.nc", **grid, crs=("", 0, pyproj.CRS(4267).to_cf()))).survey.crs
        == "EPSG:4267"
    )


@pytest.mark.parametrize("east", [X | KM, EAST | {"standard_name": "grid_longitude"}])
def test_axes_with_no_mapping_are_not_taken_for_longitudes_if_they_say_otherwise(tmp_path, east):
    path = write(tmp_path / "a.nc", x=("x", np.arange(5.0), east), y=("y", np.arange(4.0), {}), z=PLAIN["z"])
    with pytest.raises(InputError, match=r'a\.nc: "x" is no longitude'):
        covariate(path, input_crs="EPSG:4326")


def test_a_global_covariate_with_no_units_wraps_if_the_input_is_in_degrees(tmp_path):
    lon, lat = np.arange(0.0, 360, 10), np.array([-10.0, 10])
    heights = np.tile(np.sin(np.radians(lon)), (2, 1))
    path = write(tmp_path / "a.nc", lon=("lon", lon, {}), lat=("lat", lat, {}), z=("lat lon", heights, {}))
    places = np.array([-170.0, -30, -5, 25])
    found = covariate(path, input_crs="EPSG:4326").sample(places, 0 * places)
    assert_allclose(found, np.sin(np.radians(places)), atol=1e-4)
    assert np.isnan(covariate(path).sample(places, 0 * places)[:2]).all()


POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.mark.parametrize(
    ("east", "north"),
    [
        (EAST | {"standard_name": "grid_longitude"}, NORTH | {"standard_name": "grid_latitude"}),
        (
            EAST | {"long_name": "longitude in rotated grid"},
            NORTH | {"long_name": "latitude in rotated grid"},
        ),
        (
            {"units": "degrees", "long_name": "rotated longitude"},
            {"units": "degrees", "long_name": "rotated latitude"},
        ),
    ],
)
def test_a_rotated_pole_is_not_taken_for_the_true_one(load, tmp_path, east, north):
    x, y = np.arange(5.0), np.arange(4.0)
    axes = {"x": ("x", x, east), "y": ("y", y, north), "crs": ("", 0, POLE)}
    path = write(tmp_path / "a.nc", **PLAIN | SHEETS | axes)
    assert_allclose(in_degrees(assert_same_in_every_role(load, path, x, y, HEIGHTS), 0, 0), (18, 50.75))
    assert load(path, coords=["lon", "lat"]).survey.crs == "EPSG:4326"


SOUTH = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": -90.0}
CONE = {
    "standard_parallel": 50.0,
    "latitude_of_projection_origin": 40.0,
    "longitude_of_central_meridian": 10.0,
}


@pytest.mark.parametrize(
    ("mapping", "meant"),
    [
        (
            SOUTH | {"standard_parallel": 71.0, "straight_vertical_longitude_from_pole": 20.0},
            "stere +lat_0=-90 +lat_ts=-71 +lon_0=20",
        ),
        (
            SOUTH | {"standard_parallel": np.float32(-71), "longitude_of_projection_origin": 20.0},
            "stere +lat_0=-90 +lat_ts=-71 +lon_0=20",
        ),
        (
            CONE | {"grid_mapping_name": "lambert_conformal_conic"},
            "lcc +lat_1=50 +lat_2=50 +lat_0=40 +lon_0=10",
        ),
        (
            CONE | {"grid_mapping_name": "albers_conical_equal_area"},
            "aea +lat_1=50 +lat_2=50 +lat_0=40 +lon_0=10",
        ),
        (
            {
                "grid_mapping_name": "sinusoidal",
                "longitude_of_central_meridian": 30.0,
                "semi_major_axis": 6.37e6,
            },
            "sinu +lon_0=30 +R=6370000",
        ),
        (
            {
                "grid_mapping_name": "transverse_mercator",
                "longitude_of_projection_origin": 9.0,
                "scale_factor_at_projection_origin": 0.9996,
            },
            "tmerc +lon_0=9 +k=0.9996",
        ),
    ],
)
def test_no_parameter_of_a_mapping_is_passed_over(mapping, meant):
    crs = mapping_crs(mapping, 1.0, "a.nc")
    projection = pyproj.Proj(f"+proj={meant}" if "+R" in meant else f"+proj={meant} +ellps=WGS84")
    assert_allclose(in_degrees(crs, 3e5, 4e5), projection(3e5, 4e5, inverse=True), atol=1e-9)


def test_projected_axes_in_the_wrong_order_are_refused(load, tmp_path):
    with pytest.raises(InputError, match=r"east comes first. Write \[x, y\]"):
        load(write(tmp_path / "a.nc", **PLAIN), coords=["y", "x"])


def test_a_valid_range_is_not_applied_to_a_dataset_in_memory(gather):
    lon = ("n", [-90.0, 90], {"valid_min": 0, "valid_max": 360})
    data = xr.Dataset({"x": lon, "y": ("n", [1.0, 2]), "z": ("n", [-5.0, 5], {"valid_range": [0, 50]})})
    config = InputConfig(path="-", coords=["x", "y"], values="z")
    assert gather(batches_of(data, config)).table.tolist() == [[-90, 1, -5], [90, 2, 5]]
    assert "valid_min" in data.x.attrs
    data.z.attrs["scale_factor"] = 2.0  # so these are still the numbers that a file stores
    assert_array_equal(gather(batches_of(data, config)).table[:, 2], [np.nan, 10])


@pytest.mark.slow
def test_a_run_places_a_covariate_and_a_copied_grid_that_are_in_kilometres(tmp_path):
    def relief(x, y):
        return 1000 + 800 * np.sin(x / 31) * np.cos(y / 43)

    x, y = np.arange(300.0, 701, 5), np.arange(4950.0, 5251, 5)
    axes = {"x": ("x", x, X | KM), "y": ("y", y, Y | KM), "z": ("y x", relief(x, y[:, None]), MAPPED)}
    path = write(tmp_path / "a.nc", **LAYOUTS["kilometres"] | axes)
    east, north = np.random.default_rng(0).uniform([300, 4950], [700, 5250], (120, 2)).T
    lon, lat = in_degrees(32632, east * 1e3, north * 1e3)
    points = xr.Dataset({"lon": ("n", lon), "lat": ("n", lat), "t": ("n", 20 - 0.0065 * relief(east, north))})
    grid = rbfpipe.to_grid(
        points, ["lon", "lat"], ["t"], crs=4326, like=path, covariates={"z": path}, outliers="keep"
    )
    assert_array_equal(grid.x, x * 1e3)
    assert_allclose(grid.t, 20 - 0.0065 * relief(x, y[:, None]), atol=0.02)


def test_a_stale_valid_range_cuts_no_axis_of_a_template(tmp_path):
    levels = ("level", np.array([-10.0, 0, 10]), {"valid_min": 0.0, "axis": "Z"})
    field = ("level y x", np.stack([HEIGHTS] * 3), MAPPED)
    path = write(tmp_path / "a.nc", **PLAIN | {"level": levels, "z": field})
    assert_array_equal(read_like(path, ACCESS, None).arrays["level"], [-10, 0, 10])
