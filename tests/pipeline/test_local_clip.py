"""`clip: local`: each patch stays within the range of its own points."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator

from rbfpipe import InputError, Interpolator
from rbfpipe.rbf.tuning.choose import untuned_estimator
from rbfpipe.rbf.weights.build import is_linear
from tests.pipeline.jobs import Job, flat, interpolated, nodes, scatter, shrink, summary, table

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
CUBIC = {"kernel": "cubic", "clip": "local"}


def terraces(x, y):
    """Three levels, so that the ringing on the middle one stays within the range of all the data."""
    return np.select([x < 0.25, x < 0.75], [0.1, 0.3], 0.7)


def test_one_patch_is_scipys_fit_clipped():
    points, targets = scatter(80), 1.2 * scatter(300, seed=1)
    values = terraces(*points.T)
    expected = np.clip(RBFInterpolator(points, values, kernel="cubic")(targets), 0.1, 0.7)
    np.testing.assert_allclose(Interpolator(points, values, **CUBIC)(targets), expected, atol=1e-9)


@pytest.mark.parametrize(
    "more", [{}, pytest.param({"transform": "log", "local_anisotropy": 2}, marks=pytest.mark.slow)]
)
def test_the_surface_is_exact_continuous_and_has_the_slopes_that_it_states(more):
    points = scatter(1500)
    values = np.column_stack([terraces(*points.T), terraces(*points.T[::-1])])
    surface = Interpolator(points, values, **CUBIC, **more)
    np.testing.assert_allclose(surface(points), values, atol=1e-8)

    along = np.linspace(0, 1, 20_001)
    path = np.column_stack([along, 0.1 + 0.7 * along])
    heights, slopes = surface(path), np.einsum("tdc,d->tc", surface.gradient(path), [1, 0.7])
    assert heights.min() == 0.1 and heights.max() == 0.7
    climbed = np.cumsum(slopes[1:] + slopes[:-1], axis=0) * along[1] / 2  # a jump would be missing from it
    np.testing.assert_allclose(heights[0] + climbed, heights[1:], atol=1e-3)

    on_the_middle = (along > 0.3) & (along < 0.55)  # where the patches reach at most the lower level
    assert heights[on_the_middle, 0].max() < 0.3 + 1e-12
    assert Interpolator(points, values, kernel="cubic")(path)[on_the_middle, 0].max() > 0.3 + 1e-4
    for again in pickle.loads(pickle.dumps(surface)), Interpolator(points, values, **surface.method):
        np.testing.assert_array_equal(again(path[::50]), heights[::50])
    np.testing.assert_array_equal([surface([one])[0] for one in path[4800:5600:20]], heights[4800:5600:20])


def test_a_trend_does_not_take_it_beyond_the_data():
    points, height = scatter(100), np.random.default_rng(1).random(100)
    surface = Interpolator(points, height / 2, covariates=height, **CUBIC)
    for one in surface, pickle.loads(pickle.dumps(surface)):
        np.testing.assert_allclose(one(points[:3], [-5, 0.5, 5]), [height.min() / 2, 0.25, height.max() / 2])


@pytest.mark.slow
def test_a_tuned_run_out_of_core_keeps_each_step_in_its_own_range_in_an_append_too(tmp_path, monkeypatch):
    shrink(monkeypatch)
    points = scatter(2000)
    days = [table(points, day * terraces(*points.T), t=pd.Timestamp(2024, 1, day)) for day in (1, 2)]
    job = Job(
        tmp_path, days[0], input={"time": "t"}, method=CUBIC | {"kernel": "auto"}, output={"mode": "append"}
    )
    method = summary(job.run())["method"]
    job.write(days[1], "later.parquet")
    grid = job.run()
    assert method["clip"] == "local"
    for step, day in enumerate(days):
        values = flat(grid.isel(time=step))
        assert (values.min(), values.max()) == (day.z.min(), day.z.max())
        np.testing.assert_allclose(values, interpolated(day, nodes(grid), **method), atol=1e-9)


def test_it_has_no_weights_and_takes_no_angles_or_complex_values():
    assert not is_linear(untuned_estimator(CUBIC, dim=2, points=100))
    for values, more in (np.ones(9), {"transform": "angle"}), (np.full(9, 1j), {}):
        with pytest.raises(InputError, match=r"^clip: "):
            Interpolator(scatter(9), values, **CUBIC, **more)


@pytest.mark.slow
def test_rounding_takes_no_cell_mean_beyond_the_data(tmp_path):
    points = scatter(1500)
    job = Job(tmp_path, table(points, terraces(*points.T)), grid={"sampling": "mean"}, method=CUBIC)
    values = flat(job.run())
    assert (values.min(), values.max()) == (0.1, 0.7)
