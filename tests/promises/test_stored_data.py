"""Stores and pickles that a release wrote keep opening."""

import io
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import InputError, Interpolator, Regridder
from tests.cli.invoke import succeed
from tests.promises.record import (
    SURVEYS,
    interpolators,
    layers_of,
    mesh_with_land,
    temperature,
    write_config,
    write_day,
    write_survey,
    write_survey_day,
)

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


@pytest.mark.slow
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


def recorded(*patterns):
    """A parameter for each release's files with these names."""
    paths = sorted(path for pattern in patterns for path in Path(__file__).parent.glob(f"*/{pattern}"))
    return [pytest.param(path, id=f"{path.parent.name}-{path.stem}") for path in paths]


def dropped_points(summary, name):
    listed = summary["values"][name]["suspects"]["worst"] if "outliers" in summary["rows"] else []
    return {(one["time"], tuple(one["position"].values())) for one in listed}


@pytest.mark.slow
@pytest.mark.parametrize("archive", recorded(*(f"{name}.zip" for name in SURVEYS)))
def test_a_store_with_more_than_positions_takes_appends_with_its_own_model(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path / "grid.zarr")
    before = xr.open_zarr(tmp_path / "grid.zarr").load()
    config = write_survey(tmp_path, archive.stem)
    write_survey_day(tmp_path, 5)
    succeed("run", config)
    after = xr.open_zarr(tmp_path / "grid.zarr").load()
    assert after.time.dt.day.values.tolist() == [1, 2, 3, 5]
    (name,) = SURVEYS[archive.stem]["input"]["values"]
    old, new = (json.loads(grid.attrs["rbfpipe_summary"]) for grid in (before, after))
    # The files have moved, so the old steps are computed again. A better test for outliers may change one.
    rejudged = {time for time, _ in dropped_points(old, name) ^ dropped_points(new, name)}
    same = [time for time in before.time.values if str(time)[:10] not in rejudged]
    assert len(same) >= 2
    xr.testing.assert_allclose(after.sel(time=same), before.sel(time=same), rtol=1e-5)
    assert new["method"] | {"barriers": None} == old["method"] | {"barriers": None}
    growth = after[name].isel(time=3) - after[name].isel(time=2)
    assert float(growth.median()) == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("path", recorded("*.pickle"))
def test_a_pickle_gives_its_values_also_when_pickled_again(path):
    loaded, results = pickle.loads(path.read_bytes()), np.load(path.parent / "results.npz")
    for surface in (pickle.loads(pickle.dumps(loaded)), loaded):
        layers = layers_of(surface)
        assert_allclose(layers["value"], results[f"{path.stem} value"], rtol=0, atol=1e-8)
        assert_allclose(layers["gradient"], results[f"{path.stem} gradient"], rtol=0, atol=1e-6)
        assert_allclose(layers["std"], results[f"{path.stem} std"], rtol=1e-2)
        assert surface.merged == 90 * (path.stem == "stated")
        assert surface.dropped == (path.stem == "cleaned")


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("regridders/*.npz")), ids=lambda path: path.stem
)
def test_a_saved_regridder_loads(path):
    result = Regridder.load(path)(mesh_with_land())
    assert result.lat.attrs["units"] == "degrees_north"
    assert_allclose(result[0], (result.lat + result.lon / 10).transpose("lat", "lon"), atol=0.01)
    assert_array_equal(result[1].isnull().all("lat"), result.lon > 4.5)
    assert abs(result[1] - result[0]).max() < 0.01
