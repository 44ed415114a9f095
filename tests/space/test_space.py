import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe.errors import InputError
from rbfpipe.space.cf_attrs import grid_mapping_attrs

pytestmark = pytest.mark.filterwarnings("error")
LONLAT = ("lon", "lat")
NO_CODE = "+proj=lcc +lat_1=43 +lat_2=45.5 +lat_0=41.75 +lon_0=-120.25 +x_0=400000 +ellps=GRS80 +units=ft"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +datum=WGS84"


def arrays(*columns):
    return [np.array(column, float) for column in columns]


def test_plain_coordinates_need_no_heavy_import():
    code = """
import sys
from rbfpipe.config.load import load
from rbfpipe.space import make_space, make_targets
config = load({"input": {"path": "a", "coords": ["x", "y"], "values": "z"}, "output": {"path": "b"},
               "grid": {"spacing": 1, "bounds": [[0, 1], [0, 1]]}}).config
space = make_space(config, None, None)
make_targets(config, space, None, None, None, print).coordinates()
print({"pyproj", "pandas", "xarray", "rasterio", "scipy", "numba"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("crs", [None, 4326, 32612])
def test_nothing_to_do_copies_nothing(job, crs):
    columns = arrays([245, 250], [20, np.nan])
    assert all(a is b for a, b in zip(job(crs).space.to_grid(columns), columns, strict=True))


def test_axes_are_renamed_only_when_the_crs_changes(job):
    assert job(4326, ("a", "b"), grid_crs="OGC:CRS84").space.axis_names == ("a", "b")
    assert job(4326, ("a", "b", "c"), grid_crs=32612).space.axis_names == ("x", "y", "c")
    assert job(None, ("a", "b"), file_crs="EPSG:32612", grid_crs=4326).space.axis_names == LONLAT
    assert not job(32612, file_crs="EPSG:4326").space.sphere


def test_projection_is_east_north_in_any_longitude_convention(job):
    space = pickle.loads(pickle.dumps(job(4326, grid_crs=32612).space))
    x, y = space.to_grid(arrays([-111, -112.5, 247.5, 607.5, -472.5], [0, 25, 25, 25, 25]))
    assert_allclose([x[0], y[0]], [500_000, 0], atol=1e-6)
    assert len(set(x[1:])) == len(set(y[1:])) == 1
    assert_array_equal(space.to_grid(arrays([-112.5], [25])), [x[1:2], y[1:2]])
    assert space.to_grid(arrays([], []))[0].shape == (0,)


def test_threads_share_a_space(job):
    space = job(4326, grid_crs=3031).space
    batches = [list(batch) for batch in np.random.default_rng(0).uniform(-89, -60, (8, 2, 2000))]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(space.to_grid, batches)), [space.to_grid(b) for b in batches])


@pytest.mark.parametrize(
    ("grid_crs", "lon", "lat"),
    [(None, -790.2, 0), (3413, -790.2, 80), (3413, 0, -90), (3413, 0, np.inf), ("+proj=ortho", 170, 0)],
)
def test_points_with_no_position_become_nan(job, grid_crs, lon, lat):
    x, _ = job(4326, grid_crs=grid_crs).space.to_grid(arrays([lon, 10], [lat, 70]))
    assert np.isnan(x).tolist() == [True, False]


@pytest.mark.parametrize(
    ("lon", "lat", "cause"),
    [
        ([20, 30], [-110, -115], "probably swapped"),
        ([5e5, 6e5], [4e6, 5e6], "metres"),
        ([1, 2], [3, -999], "nodata"),
    ],
)
def test_impossible_latitudes_name_the_cause(job, lon, lat, cause):
    with pytest.raises(InputError, match=cause):
        job(4326).space.to_grid(arrays(lon, lat))


def test_a_pole_from_float32_radians_is_the_pole(job):
    assert job(4326).space.to_grid(arrays([0], [np.degrees(float(np.float32(np.pi / 2)))]))[1] == 90


def test_equal_places_embed_to_equal_bits(job):
    space = job(4326).space
    lon = np.arange(-180, 180.25, 0.25)
    lat = np.linspace(-90, 90, len(lon))
    assert len({space.embed([lon + turns * 360, lat]).tobytes() for turns in (-1, 0, 1)}) == 1
    for pole in (-90.0, 90.0):
        assert len({row.tobytes() for row in space.embed([lon, np.full_like(lon, pole)])}) == 1


def test_chords_match_geodesics_on_the_sphere(job):
    space = job(4326).space
    assert space.radius == pytest.approx(6_371_008.8, abs=0.1)
    lon, lat = np.random.default_rng(1).uniform(-90, 90, (2, 2, 50))
    arcs = pyproj.Geod(a=space.radius, b=space.radius).inv(2 * lon[0], lat[0], 2 * lon[1], lat[1])[2]
    chords = np.linalg.norm(space.embed([2 * lon[0], lat[0]]) - space.embed([2 * lon[1], lat[1]]), axis=1)
    assert_allclose(space.from_chord(chords), arcs, rtol=1e-9)
    assert_allclose(space.to_chord(arcs), chords, rtol=1e-9)
    assert space.to_chord(1e9) > 2 * space.radius
    assert job().space.to_chord(5.0) == job().space.from_chord(5.0) == 5


@pytest.mark.parametrize(("crs", "scale"), [(None, [2, 3, 100]), (4326, [1, 1, 100])])
def test_gradients_match_finite_differences(job, crs, scale):
    space = job(crs, ("a", "b", "c"), method={"axis_scale": scale}).space
    rng = np.random.default_rng(2)
    columns, slope = rng.uniform(-80, 80, (3, 20)), rng.normal(size=(space.fit_dim, 2))
    fit = space.embed(columns)
    assert fit.shape == (20, space.fit_dim) and fit.flags.c_contiguous
    assert_array_equal(fit[:, -1], 100 * columns[2])
    gradient = space.grid_gradient(columns, np.broadcast_to(slope, (20, *slope.shape)))
    degree = np.radians(space.radius)
    lengths = [degree * np.cos(np.radians(columns[1]))[:, None], degree, 1] if crs else [1, 1, 1]
    for axis, step in enumerate(1e-3 * np.eye(3)[:, :, None]):
        change = (space.embed(columns + step) - space.embed(columns - step)) @ slope
        assert_allclose(gradient[:, axis], change / 2e-3 / lengths[axis], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("crs", "standard_name", "units"),
    [
        ("EPSG:4326", "longitude", "degrees_east"),
        ("EPSG:4979", "longitude", "degrees_east"),
        ("EPSG:4326+5773", "longitude", "degrees_east"),
        ("EPSG:32612+5703", "projection_x_coordinate", "m"),
        ("EPSG:3031", "projection_x_coordinate", "m"),
        ("EPSG:2056", "projection_x_coordinate", "m"),
        ("ESRI:54009", "projection_x_coordinate", "m"),
        ("+proj=utm +zone=32 +ellps=intl +towgs84=-87,-98,-121", "projection_x_coordinate", "m"),
        (NO_CODE, "projection_x_coordinate", "ft"),
        (ROTATED, "grid_longitude", "degrees"),
    ],
)
def test_cf_attributes_carry_the_crs(job, crs, standard_name, units):
    space = job(crs).space
    attrs = json.loads(json.dumps(grid_mapping_attrs(space.crs_wkt), allow_nan=False))
    assert (
        pyproj.CRS.from_cf(attrs) == pyproj.CRS(attrs["spatial_ref"]) == pyproj.CRS(pyproj.CRS(crs).to_wkt())
    )
    assert job(crs, grid_crs=space.crs_wkt).space.project_from is None
    east = space.axis_attrs()["x"]
    assert (east["standard_name"], east["units"], east["axis"]) == (standard_name, units, "X")
    assert space.sphere == units.startswith("degrees")


def test_a_rotated_pole_and_a_compound_crs_project(job):
    assert_allclose(job(4326, grid_crs=ROTATED).space.to_grid(arrays([18], [50.75])), 0, atol=1e-9)
    space = job("EPSG:32612+5703", ("e", "n", "h"), grid_crs=4326).space
    assert_allclose(space.to_grid(arrays([5e5], [0], [7])), [[-111], [0], [7]], atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ({"grid_crs": 32612}, "grid.crs", "Set input.crs"),
        ({"crs": "EPSG:99999999"}, "input.crs", "not a known CRS"),
        ({"crs": 5703}, "input.crs", "no east and north"),
        ({"crs": 4326, "coords": ["x"]}, "input.crs", "two coordinates"),
        ({"crs": 4326, "coords": ["Latitude", "lon_deg"]}, "input.coords", "swapped"),
        ({"crs": 4326, "coords": ["a", "b", "x"], "grid_crs": 3857}, "input.coords", "Rename"),
        ({"crs": 4807}, "grid.crs", "degrees"),
        ({"crs": 4978, "grid_crs": 4326}, "grid.crs", "geocentric"),
        ({"crs": 4326, "grid_crs": "IAU_2015:49900"}, "grid.crs", "planet"),
        ({"crs": "EPSG:4326+5773", "grid_crs": "EPSG:32612+5703"}, "grid.crs", "heights"),
        ({"crs": 4326, "method": {"axis_scale": [1, 2]}}, "method.axis_scale", "1, 1"),
        (
            {"crs": 4326, "coords": ["x", "y", "z"], "method": {"kernel": "truncated_power", "power": 2}},
            "method.power",
            "at least 3",
        ),
    ],
)
def test_unusable_systems_are_refused(job, settings, key, words):
    with pytest.raises(InputError, match=words) as caught:
        job(**settings)
    assert caught.value.key == key
