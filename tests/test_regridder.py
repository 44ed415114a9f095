"""`Regridder`, against fields that are known everywhere."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer
from scipy.spatial import KDTree

from rbfpipe import InputError, RbfpipeWarning, Regridder, to_grid

GLOBE = {"spacing": 6, "bounds": [[-180, 180], [-90, 90]], "registration": "cell"}


def wave(lon, lat):
    return 10 + np.cos(np.radians(lat)) ** 2 * np.cos(np.radians(2 * lon + 40)) + np.sin(np.radians(lat))


def on_sphere(lon, lat):
    lon, lat = np.radians(np.ravel(lon)), np.radians(np.ravel(lat))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def assert_is_wave(field, atol=2e-3):
    assert_allclose(field, wave(field.lon, field.lat).broadcast_like(field), atol=atol)


@pytest.fixture(scope="module")
def model():
    k = np.arange(2000) + 0.5
    data = xr.Dataset(
        coords={
            "lon": ("cell", k * 137.50776405 % 360, {"units": "degrees_east", "bounds": "lon_bnds"}),
            "lat": ("cell", np.degrees(np.arcsin(1 - k / 1000)), {"units": "degrees_north"}),
            "time": xr.date_range("0850-02-28", periods=4, calendar="360_day", use_cftime=True),
            "lev": [5.0, 300.0],
        },
        attrs={"title": "a model"},
    )
    field = wave(data.lon, data.lat).expand_dims(time=data.time, lev=data.lev).astype("f4")
    data["t"] = field.transpose("time", "cell", "lev").drop_attrs(deep=False).assign_attrs(units="K")
    data.lev.attrs["positive"] = "down"
    return data.assign(lon_bnds=(("cell", "corner"), np.zeros((2000, 3))), co2=("time", [1, 2, 3, 4]))


@pytest.fixture(scope="module")
def regrid(model):
    return Regridder(model, GLOBE)


def test_all_that_is_not_horizontal_passes_through(model, regrid):
    result = regrid(model)
    assert_is_wave(result.t)
    assert set(result.data_vars) == {"t", "co2"}
    assert (result.t.dims, result.t.dtype) == (("time", "lev", "lat", "lon"), np.float32)
    assert (result.attrs, result.t.attrs) == ({"title": "a model"}, {"units": "K"})
    assert result.indexes["time"].equals(model.indexes["time"])
    assert result.lev.attrs == {"positive": "down"}
    xr.testing.assert_identical(regrid(model.t), result.t)
    assert_allclose(regrid.weights @ model.t[0, :, 0].values, result.t[0, 0].values.ravel(), rtol=1e-6)


def test_dask_arrays_stay_lazy(model, regrid):
    lazy = regrid(model.t.chunk(time=3, cell=700))
    assert lazy.chunks == ((3, 1), (2,), (30,), (60,))
    xr.testing.assert_identical(lazy.compute(scheduler="synchronous"), regrid(model.t))


def test_land_stays_missing_and_the_sea_is_right_up_to_the_coast(model):
    regrid = Regridder(model, GLOBE)
    sea = model.t.where((model.lon > model.lev / 3 + 60) | (abs(model.lat) > 50)).copy()
    sea[3] = np.nan
    results = [regrid(sea) for _ in range(4)]  # the later calls have weights for each level
    nodes = on_sphere(*np.meshgrid(results[0].lon, results[0].lat))
    nearest = KDTree(on_sphere(model.lon, model.lat)).query(nodes)[1]
    is_missing = sea.isnull().transpose("time", "lev", "cell").values[..., nearest]
    for result in results:
        assert_array_equal(result.isnull().values.reshape(is_missing.shape), is_missing)
        assert abs(result - wave(result.lon, result.lat)).max() < 0.01
        assert_allclose(result, results[0], rtol=1e-6)


@pytest.mark.parametrize("layout", ["regular", "curvilinear", "radians", "staggered"])
def test_sources_are_found(layout):
    grid = xr.Dataset(coords={"lat": np.arange(90.0, -91, -6), "lon": np.arange(0.0, 360, 6)})
    lon, lat = (own.values for own in xr.broadcast(grid.lon, grid.lat))
    dims = ("lon", "lat")
    if layout == "curvilinear":
        dims = ("i", "j")
        grid = xr.Dataset({"nav_lon": (dims, lon), "nav_lat": (dims, lat)})
    elif layout != "regular":
        dims, lon, lat = ("n",), lon.ravel(), lat.ravel()
        units = {"units": "radian"}
        grid = xr.Dataset({"clon": ("n", np.radians(lon), units), "clat": ("n", np.radians(lat), units)})
    if layout == "staggered":
        grid = grid.assign(lon=("face", [1.0, 2], {"units": "degrees_east"}), lat=("face", [3.0, 4]))
    grid["v"] = (dims, wave(lon, lat))
    result = Regridder(grid, GLOBE)(grid.v)
    north, east = (result[dim] for dim in result.dims)
    assert_allclose(result, wave(east, north).transpose(*result.dims), atol=0.01)


def test_a_target_keeps_its_coordinates_and_off_the_source_is_missing(model):
    region = model.isel(cell=model.lat > 0)
    target = xr.Dataset(coords={"lat": ("lat", [60.0, 30, -40], {"bounds": "edges"}), "lon": [350.0, 10]})
    target["edges"] = target.lat + xr.DataArray([5, -5], dims="side")
    result = Regridder(region, target)(region)
    assert_is_wave(result.t[..., :2, :])
    assert result.t[..., 2, :].isnull().all()
    assert_array_equal(result.edges, target.edges)
    assert Regridder(region, target, max_distance=np.inf)(region.t).notnull().all()


def test_a_projection_in_kilometres_as_source_and_as_target(model):
    axis = np.arange(-900.0, 901, 60)
    plane = xr.Dataset(coords={name: (name, axis, {"units": "km"}) for name in "yx"})
    plane.coords["polar"] = ((), 0, CRS(3413).to_cf())
    lon, lat = Transformer.from_crs(3413, 4326, always_xy=True).transform(
        *np.meshgrid(axis * 1e3, axis * 1e3)
    )
    there = Regridder(model, plane)(model.t)
    assert_allclose(there[0, 0], wave(lon, lat), atol=2e-3)
    assert there.encoding["grid_mapping"] == "polar"
    stations = xr.Dataset(coords={"lon": ("site", [20.0, 200]), "lat": ("site", [85.0, 87])})
    assert_is_wave(Regridder(there, stations)(there))


def test_the_default_does_not_amplify_noise_near_the_pole_of_a_regular_grid():
    axes = {"lat": np.arange(75.0, 90.1), "lon": np.arange(360.0)}
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(16, 360)), axes)
    target = {"spacing": [6, 0.3], "bounds": [[0, 360], [84, 90]], "registration": "cell"}
    assert abs(Regridder(noise, target)(noise)).max() < 5


def test_fill_values_that_were_not_decoded_and_classes(model):
    codes = xr.where(model.lat > 0, 7, 2).where(model.lat < 60, -99).drop_attrs(deep=False)
    result = Regridder(model, GLOBE, kernel="nearest")(codes.assign_attrs(_FillValue=-99))
    assert_array_equal(np.unique(result), [2, 7, np.nan])


def test_a_method_with_no_weights_is_fitted_at_each_call(model):
    with pytest.warns(RbfpipeWarning, match="no weights"):
        regrid = Regridder(model, GLOBE, clip="local")
    step = regrid(xr.where(model.lat > 0, 1.0, 0.0))
    assert_allclose([step.min(), step.max()], [0, 1], atol=1e-12)
    with pytest.raises(InputError, match="no weights"):
        _ = regrid.weights


@pytest.mark.slow
def test_the_numbers_are_those_of_to_grid(model):
    field = model.t[0, :, 0].astype(float).reset_coords(["time", "lev"], drop=True)
    expected = to_grid(field, ["lon", "lat"], kernel="cubic", dtype="float64", outliers="keep", **GLOBE).t
    assert_allclose(Regridder(model, GLOBE, kernel="cubic")(field), expected, rtol=1e-10)


def test_saving_loading_and_pickling(model, regrid, tmp_path):
    path, sea = tmp_path / "weights", model.t.where(model.lon > model.lev / 3)
    regrid.save(path)
    for copy in (Regridder.load(path), pickle.loads(pickle.dumps(regrid))):
        xr.testing.assert_allclose(copy(sea), regrid(sea))
        xr.testing.assert_identical(copy(model), regrid(model))

    arrays = dict(np.load(path))
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"format": 99})
    np.savez(tmp_path / "later.npz", **arrays)
    with pytest.raises(InputError, match="Upgrade"):
        Regridder.load(tmp_path / "later.npz")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="not a whole file"):
        Regridder.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.isel(cell=slice(None, None, -1)), '"lon" differs'),
        (lambda data: data.isel(cell=slice(5)), "length 5"),
        (lambda data: data.assign_coords(lon=data.lon + data.co2 - 1), '"lon" differs'),
        (lambda data: data.co2, "no variable"),
        (lambda data: data.t.values, "not ndarray"),
    ],
)
def test_data_that_is_not_on_the_source_is_refused(model, regrid, change, message):
    with pytest.raises(InputError, match=message):
        regrid(change(model))


@pytest.mark.parametrize(
    ("target", "keywords", "message"),
    [
        ({"spacing": -1}, {}, r'^target\["spacing"\]: '),
        ({"lon": [1]}, {}, 'has no key "lon"'),
        (GLOBE, {"kernel": "gaussian"}, "^epsilon: must be stated"),
        (GLOBE, {"kernel": "quintic", "degree": 1}, "^degree: "),
        (GLOBE, {"kernal": "cubic"}, 'Did you mean "kernel"'),
        (GLOBE, {"coords": ["lat", "lon"]}, "^coords: .*east comes first"),
        (xr.Dataset(coords={"x": [1.0, 2], "y": [1.0, 2]}), {}, "state no CRS"),
    ],
)
def test_mistakes_name_the_argument(model, target, keywords, message):
    with pytest.raises(InputError, match=message):
        Regridder(model, target, **keywords)
