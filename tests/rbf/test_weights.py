"""Weights give the numbers of the patches, and of SciPy's global fit."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.estimator import predict_anywhere
from rbfpipe.rbf.kernels import Anisotropy
from rbfpipe.rbf.points.barriers import Barriers
from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.surface import Layers
from rbfpipe.rbf.tuning.choose import untuned_estimator
from rbfpipe.rbf.weights import build
from rbfpipe.rbf.weights.build import weights_at, weights_in_holes
from rbfpipe.rbf.weights.matrix import Weights
from rbfpipe.rbf.weights.mesh import Mesh

METHODS = {
    "cubic": {"kernel": "cubic", "degree": 1},
    "high degree": {"kernel": "cubic", "degree": 2},
    "no polynomial": {"kernel": "matern32", "degree": -1, "epsilon": 8.0},
    "stretched": {"kernel": "linear", "degree": 0, "anisotropy": Anisotropy(30.0, 3.0)},
    "pooled": {"kernel": "thin_plate_spline", "degree": 1, "smoothing": 0.01, "pooling": 0.1},
    "nearest": {"kernel": "nearest"},
}


def survey(layout, rng, count=900):
    """Points with a wide gap and some repeats; targets in the gap and beyond the edge; radius; barriers."""
    if layout == "sphere":
        points, targets = rng.normal(size=(count, 3)), rng.normal(size=(500, 3))
        points, targets = (part / np.linalg.norm(part, axis=1, keepdims=True) for part in (points, targets))
        points = points[points[:, 2] < 0.7]
    else:
        dim = 3 if layout == "volume" else 2
        points, targets = rng.random((count, dim)), rng.uniform(-0.2, 1.2, (500, dim))
        points = points[np.linalg.norm(points - 0.5, axis=1) > 0.25]
    barriers = None
    if layout == "barriers":  # a fault, and a pond that has no points
        lines = [[0.2, -1], [0.3, 0.7], [0.4, 0.4], [0.6, 0.4], [0.5, 0.65], [0.4, 0.4]]
        barriers = Barriers(np.array(lines), np.array([0, 0, 1, 1, 1, 1]), 0.0)
    return np.concatenate([points, points[:40], points[:10]]), targets, float(layout == "sphere"), barriers


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "layout", ["plane", "sphere", "barriers", pytest.param("volume", marks=pytest.mark.slow)]
)
def test_weights_equal_the_patches(layout, method):
    rng = np.random.default_rng(1)
    points, targets, radius, barriers = survey(layout, rng)
    count, dim = points.shape
    variances = rng.uniform(0.5, 2, count) * (np.arange(count) % 97 > 0)
    values = rng.normal(size=(3, count))
    estimator = untuned_estimator(METHODS[method], dim - int(radius), count, bool(radius))

    index = index_in_memory(Columns(dim).table(points, variances, values.T), dim, barriers=barriers)
    expected = predict_anywhere(estimator, index, radius, np.arange(3), targets, Layers())
    mesh = Mesh.of(points, variances, barriers=barriers, sphere_radius=radius)
    weights = weights_at(mesh, estimator, targets)

    assert mesh.index.count == count - 50
    assert method != "pooled" or layout != "plane" or mesh.pooled(0.1).index.count < 0.8 * count
    assert np.isnan(expected.value).any() == (layout == "barriers")
    np.testing.assert_allclose(weights.apply(values), expected.value.T, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(
        weights.as_sparse() @ values.T, np.nan_to_num(expected.value), rtol=1e-7, atol=1e-7
    )
    assert weights.fallbacks == expected.fallbacks


def test_one_patch_has_the_cardinal_functions_of_scipy():
    rng = np.random.default_rng(2)
    points, targets = rng.random((60, 2)), rng.random((70, 2))
    weights = weights_at(Mesh.of(points), untuned_estimator(METHODS["cubic"], 2, 60), targets)
    expected = RBFInterpolator(points, np.eye(60), kernel="cubic")(targets)
    np.testing.assert_allclose(weights.as_sparse().toarray(), expected, atol=1e-9)


def test_weights_in_a_hole_are_those_of_scipy_without_its_points():
    points = np.random.default_rng(4).random((50, 2))
    balls = np.column_stack([points[:8], np.linspace(0.01, 0.3, 8)])
    method = untuned_estimator(METHODS["cubic"], 2, 50).method
    weights = weights_in_holes(Mesh.of(points), method, points[:8].copy(), balls).toarray()
    for row, (x, y, radius) in zip(weights, balls, strict=True):
        is_seen = np.hypot(*(points - [x, y]).T) > radius
        expected = RBFInterpolator(points[is_seen], np.eye(50)[is_seen], kernel="cubic")([[x, y]])
        np.testing.assert_allclose(row, expected[0], atol=1e-8)


def test_tiles_pieces_and_saved_arrays_change_nothing(monkeypatch):
    rng = np.random.default_rng(3)
    points, targets = rng.random((3000, 2)), rng.random((700, 2))
    values = rng.normal(size=(150, 3000)).astype(np.float32)
    mesh, estimator = Mesh.of(points), untuned_estimator(METHODS["high degree"], 2, 3000)
    whole = weights_at(mesh, estimator, targets).apply(values)

    monkeypatch.setattr(build, "_PIECE_NUMBERS", 80 * 50)
    is_in_tile = (targets < 0.4).all(axis=1)
    tile = Weights.from_arrays(weights_at(mesh, estimator, targets[is_in_tile]).as_arrays())
    assert len(tile.points) < 2500
    values[:, np.setdiff1d(np.arange(3000), tile.points)] = np.nan
    np.testing.assert_allclose(tile.apply(values), whole[:, is_in_tile], atol=1e-12)
    assert weights_at(mesh, estimator, targets[:0]).apply(values).shape == (150, 0)
    assert weights_at(mesh, estimator, targets[:0]).as_sparse().shape == (0, 3000)


def test_samples_decide_whether_an_ill_conditioned_method_has_weights():
    points, targets, _, _ = survey("plane", np.random.default_rng(1))
    mesh, estimator = Mesh.of(points), untuned_estimator({"kernel": "quintic", "degree": 4}, 2, len(points))
    rough = np.random.default_rng(2).normal(size=(8, len(points)))
    assert weights_at(mesh, estimator, targets, rough) is None

    smooth = np.sin(3 * points.T)
    index = index_in_memory(Columns(2).table(points, np.ones(len(points)), smooth.T), 2)
    expected = predict_anywhere(estimator, index, 0.0, np.arange(2), targets, Layers()).value.T
    np.testing.assert_allclose(
        weights_at(mesh, estimator, targets, smooth).apply(smooth), expected, atol=1e-7
    )


@pytest.mark.parametrize(
    "name", ["points", "mean_points", "mean_starts", "block_starts", "block_sources", "block_targets"]
)
def test_arrays_with_an_index_out_of_range_are_refused(name):
    points, targets, _, _ = survey("plane", np.random.default_rng(5), count=100)
    arrays = weights_at(Mesh.of(points), untuned_estimator(METHODS["cubic"], 2, 100), targets).as_arrays()
    with pytest.raises(ValueError, match="out of range"):
        Weights.from_arrays(arrays | {name: arrays[name] + 10**6})


@pytest.mark.parametrize(
    "fixed", [{"kernel": "cubic", "local_anisotropy": 3.0}, {"kernel": "gaussian", "epsilon": 0.01}]
)
def test_a_method_that_depends_on_the_values_has_no_weights(fixed):
    points = np.random.default_rng(4).random((60, 2))
    assert weights_at(Mesh.of(points), untuned_estimator(fixed, 2, 60), points[:5]) is None
