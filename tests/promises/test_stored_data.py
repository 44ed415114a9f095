"""Stores and pickles that a release wrote keep opening."""

import io
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import InputError, Interpolator
from tests.cli.invoke import succeed
from tests.promises.record import TARGETS, interpolators, temperature, write_config, write_day

pytestmark = pytest.mark.filterwarnings("ignore:.*values are left out")


@pytest.fixture(params=[2, 3])
def store(request, release, tmp_path):
    shutil.unpack_archive(release / f"zarr{request.param}.zip", tmp_path / "grid.zarr")
    write_config(tmp_path, request.param)
    return tmp_path / "grid.zarr"


def assert_holds_days(store, days):
    grid = xr.open_zarr(store).load()
    assert grid.time.dt.day.values.tolist() == days
    assert float(abs(grid.temp - temperature(grid.lon, grid.lat, grid.time.dt.day)).mean()) < 0.02
    assert (grid.temp_std >= 0).all()
    return grid


def test_a_store_opens_reports_and_exports(store):
    grid = assert_holds_days(store, [1, 2])
    succeed("report", store)
    assert store.with_suffix(".html").read_text().count("<img") >= 3
    succeed("export", store, store.with_suffix(".nc"))
    with xr.open_dataset(store.with_suffix(".nc")) as exported:
        assert_array_equal(exported.temp, grid.temp)
    succeed("export", store, store.with_suffix(".tif"), "--variable", "temp")
    with rasterio.open(store.with_suffix(".tif")) as raster:
        assert_array_equal(raster.read()[:, ::-1], grid.temp)


def test_a_store_takes_appends(store):
    before = assert_holds_days(store, [1, 2])
    for days in ([1, 2, 4], [1, 2, 4, 5]):
        write_day(store.parent, days[-1])
        succeed("run", store.parent / "job.yaml")
        after = assert_holds_days(store, days)
        xr.testing.assert_equal(after.isel(time=[0, 1]), before)


@pytest.mark.parametrize("name", ["stated", "tuned", "complex"])
def test_a_pickle_gives_its_values_also_when_pickled_again(release, name):
    loaded, results = (
        pickle.loads((release / f"{name}.pickle").read_bytes()),
        np.load(release / "results.npz"),
    )
    for surface in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(surface(TARGETS), results[f"{name} value"], rtol=0, atol=1e-8)
        assert_allclose(surface.gradient(TARGETS), results[f"{name} gradient"], rtol=0, atol=1e-6)
        assert_allclose(surface.std(TARGETS), results[f"{name} std"], rtol=1e-2)
        assert surface.merged == 90 * (name == "stated")


def test_a_pickle_loads_in_a_process_that_has_imported_nothing(release):
    code = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer).method))"
    pickled = (release / "tuned.pickle").read_bytes()
    assert int(subprocess.check_output([sys.executable, "-c", code], input=pickled)) > 0


def test_a_new_pickle_names_no_class_of_ours_but_the_interpolator():
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(interpolators()))).load()
    assert {name for name in named if not name.startswith("numpy")} == {"rbfpipe.interpolator.Interpolator"}


def test_a_pickle_keeps_the_users_attributes_and_refuses_a_later_format():
    surface = Interpolator([0, 1, 2], [0, 1, 4])
    surface.label = "parabola"
    assert pickle.loads(pickle.dumps(surface)).label == "parabola"
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        surface.__setstate__(surface.__getstate__() | {"version": 99})
