"""Dense, noisy values against their signal: the surface, its roughness, and `surface_std`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import laplace

import rbfpipe
from rbfpipe.rbf.points import pooling
from tests.pipeline.jobs import Job, assert_same_bits, flat, nodes, scatter, shrink, summary, table, wave
from tests.rbf.oracles import rmse

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
slow = pytest.mark.slow

TUNED = {"kernel": "auto"}
SMOOTHED = {"kernel": "thin_plate_spline", "smoothing": 3.0}


def noisy(count, noise=1.0, seed=0):
    frame = table(scatter(count, seed))
    return frame.assign(z=frame.z + np.random.default_rng(seed + 1).normal(0, noise, count))


def best_global_spline(frame, targets, truth):
    """SciPy's error on 24 by 24 block means, with the smoothing that is best in hindsight."""
    blocks = frame.groupby([(frame.x * 24).astype(int), (frame.y * 24).astype(int)])
    means, counts = blocks.mean(), blocks.size().to_numpy()
    splines = (
        RBFInterpolator(means[["x", "y"]], means.z, smoothing=level / counts)
        for level in np.logspace(-2, 2, 9)
    )
    return min(rmse(spline(targets), truth) for spline in splines)


def roughness(values, grid):
    return laplace(values.reshape(grid.z.shape))[2:-2, 2:-2].std()


@pytest.mark.parametrize(
    ("count", "noise"),
    [(20_000, 1), *(pytest.param(*case, marks=slow) for case in [(2000, 0.1), (3000, 1), (300_000, 3)])],
)
def test_tuning_finds_the_signal_as_a_global_spline_does(count, noise, tmp_path):
    frame = noisy(count, noise)
    grid = Job(tmp_path, frame, method=TUNED, output={"layers": ["std", "surface_std"]}).run()
    targets = nodes(grid)
    truth = wave(*targets.T)
    assert rmse(flat(grid), truth) < 1.25 * best_global_spline(frame, targets, truth)
    assert roughness(flat(grid), grid) < 2 * roughness(truth, grid)
    assert np.mean(np.abs(flat(grid) - truth) < 1.96 * flat(grid, "z_surface_std")) > 0.85
    assert np.median(grid.z_surface_std) < 2.5 * rmse(flat(grid), truth)
    assert np.median(grid.z_std) == pytest.approx(noise, rel=0.15)
    assert summary(grid)["values"]["z"]["validation"]["rmse"] == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize(
    ("kernel", "smoothing"), [("thin_plate_spline", 1.0), ("linear", 5.0), ("cubic", 0.1)]
)
def test_a_stated_smoothing_gives_about_the_global_fit(kernel, smoothing):
    frame, targets = noisy(1500), scatter(300, seed=5)
    data, keywords = (frame[["x", "y"]], frame.z), {"kernel": kernel, "smoothing": smoothing}
    expected = RBFInterpolator(*data, **keywords)(targets)
    pooled, unpooled = (
        rmse(rbfpipe.Interpolator(*data, **keywords, **more)(targets), expected)
        for more in ({}, {"pooling": 0})
    )
    assert pooled < 0.1 * expected.std()
    assert pooled < unpooled / 2


def test_a_whole_method_that_names_no_pooling_has_none():
    frame = noisy(1500)
    surface = rbfpipe.Interpolator(frame[["x", "y"]], frame.z, **SMOOTHED, patch_points=80)
    assert "pooling" not in surface.method


@slow
def test_large_patches_get_the_right_smoothing(tmp_path):
    job = Job(tmp_path, noisy(5000, noise=2), method=TUNED)
    usual, large = job.run(), job.run(method={"patch_points": 1500})
    truth = wave(*nodes(usual).T)
    assert rmse(flat(large), truth) < 1.15 * rmse(flat(usual), truth)


def test_the_printed_method_the_interpolator_and_its_pickle_give_the_surface_of_the_run(tmp_path):
    frame = noisy(5000)
    grid = Job(tmp_path, frame, method=SMOOTHED).run()
    method, targets = summary(grid)["method"], nodes(grid)
    assert method["pooling"] > 0
    surface = rbfpipe.Interpolator(frame[["x", "y"]], frame.z, **method)
    assert_allclose(surface(targets), flat(grid), atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(surface))(targets), flat(grid), atol=1e-9)
    assert_allclose(surface(targets[700:701]), flat(grid)[700], atol=1e-9)


@slow
def test_pooling_out_of_core_and_in_small_tiles_changes_nothing(tmp_path, monkeypatch):
    job = Job(tmp_path, noisy(20_000), method=SMOOTHED)
    expected = job.run()
    shrink(monkeypatch)
    found = job.run(method=summary(expected)["method"], output={"chunks": [8, 8]}, overwrite=True)
    assert_allclose(found.z, expected.z, atol=1e-9)


@slow
def test_tuning_needs_only_the_points_near_its_holes(tmp_path, monkeypatch):
    frame = noisy(60_000)
    shrink(monkeypatch, bucket_bytes=300_000, loaded=20_000)
    monkeypatch.setattr("rbfpipe.model.validation._MOST_LOADED", 30_000)
    monkeypatch.setattr(pooling, "_MOST_READ", 20_000)
    grid = Job(tmp_path, frame, method=TUNED).run()
    truth = wave(*nodes(grid).T)
    assert rmse(flat(grid), truth) < 1.25 * best_global_spline(frame, nodes(grid), truth)


@slow
def test_a_resumed_run_keeps_its_pools(tmp_path):
    job = Job(tmp_path, noisy(20_000), grid={"spacing": 0.004}, method=SMOOTHED, output={"chunks": [64, 64]})
    job.interrupt("tiles", share=0.2)
    resumed = job.run()
    assert job.stages["tiles"][0] > 0
    assert_same_bits(resumed, job.run(overwrite=True))


@slow
def test_no_pool_crosses_a_barrier():
    frame, targets = noisy(20_000), np.array([[0.369, 0.5], [0.371, 0.5]])
    values = frame.z + 100 * (frame.x > 0.37)
    surface = rbfpipe.Interpolator(frame[["x", "y"]], values, **SMOOTHED, barriers=[[[0.37, -1], [0.37, 2]]])
    assert surface.method["pooling"] > 0
    assert_allclose(surface(targets), wave(*targets.T) + np.array([0, 100]), atol=0.25)


@slow
def test_sparse_points_beside_dense_ones_keep_their_own_say():
    dense = noisy(30_000)
    dense[["x", "y"]] *= 0.2
    frame, targets = pd.concat([dense, noisy(300, seed=7)]), 0.4 + 0.5 * scatter(200, seed=3)
    data = frame[["x", "y"]], frame.z
    pooled = rbfpipe.Interpolator(*data, smoothing=0.02)
    assert pooled.method["pooling"] > 0
    expected = rbfpipe.Interpolator(*data, smoothing=0.02, pooling=0)(targets)
    assert rmse(pooled(targets), expected) < 0.1 * expected.std()


def test_the_error_of_a_cells_mean_is_that_of_the_mean_of_its_points(tmp_path):
    frame = noisy(10_000)
    frame["z"] += frame.x - wave(frame.x, frame.y)
    cells = {"spacing": 0.1, "registration": "cell", "sampling": "mean"}
    method = {"kernel": "thin_plate_spline", "smoothing": 0.03}
    grid = Job(tmp_path, frame, grid=cells, method=method, output={"layers": ["std", "surface_std"]}).run()
    true = rmse(flat(grid), nodes(grid)[:, 0])
    assert 0.7 * true < grid.z_surface_std.mean() < 1.6 * true
    assert grid.z_std.mean() == pytest.approx(1, rel=0.15)
    assert "cell's mean" in grid.z_surface_std.long_name
    assert "new measurement" in grid.z_std.long_name


def test_without_smoothing_the_two_errors_are_the_same():
    frame, targets = table(scatter(300)), scatter(20, seed=1)
    surface = rbfpipe.Interpolator(frame[["x", "y"]], frame.z)
    assert_allclose(surface.surface_std(targets), surface.std(targets))
    assert (surface.std(targets) > 0).all()
