"""Gradients against finite differences, and std against the dense kriging variance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbfpipe import Interpolator
from rbfpipe.rbf.kernels import WEIGHTS
from tests.rbf.oracles import (
    KERNELS,
    central_differences,
    default_degree,
    dense_variance,
    halton,
    keywords,
    uniform,
    wave,
)

pytestmark = pytest.mark.filterwarnings("error")


def assert_gradient_matches(dim, count, **settings):
    """Noise makes the patches disagree, so that the weights' slopes matter."""
    points, targets = halton(count, dim), 1.1 * uniform(30, dim, seed=1) - 0.05
    surface = Interpolator(points, np.column_stack([wave(points), uniform(count, 1)]), **settings)
    expected = central_differences(surface, targets, 1e-4 * count ** (-1 / dim))
    assert_allclose(surface.gradient(targets), expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("label", KERNELS)
@pytest.mark.parametrize("weight", WEIGHTS)
def test_gradient_of_every_kernel_and_weight(label, weight):
    assert_gradient_matches(2, 400, weight=weight, **keywords(label, 1 / 20))


@pytest.mark.parametrize(
    ("dim", "settings"),
    [
        (1, {}),
        (2, {"anisotropy": {"angle": 30, "ratio": 3}}),
        (2, {"local_anisotropy": 3}),
        (2, {"axis_scale": [1, 4]}),
        (2, {"anisotropy": {"angle": 70, "ratio": 2}, "local_anisotropy": 2, "axis_scale": [3, 1]}),
        (2, {"kernel": "matern52", "epsilon": 20, "degree": -1, "local_anisotropy": 2}),
        (2, {"degree": 4, "smoothing": 0.01}),
        (2, {"clip": {"min": 0.3, "max": 0.8}}),
        (3, {"anisotropy": {"angle": 30, "ratio": 2, "dip": 20, "vertical_ratio": 3}}),
        (3, {"local_anisotropy": 2, "axis_scale": [1, 1, 2]}),
        (4, {"degree": 2}),
    ],
    ids=str,
)
def test_gradient_under_other_settings(dim, settings):
    assert_gradient_matches(dim, 300, **settings)


@pytest.mark.parametrize("label", KERNELS)
def test_gradient_at_the_points_themselves(label):
    """At a kernel's cusp, central differences give the mean of the two sides."""
    points = halton(60)
    surface = Interpolator(points, wave(points), **keywords(label, 1 / 8))
    assert_allclose(surface.gradient(points), central_differences(surface, points), atol=1e-3)


@pytest.mark.parametrize("label", KERNELS)
@pytest.mark.parametrize("smoothing", [0.0, 0.02])
def test_std_is_the_kriging_deviation_times_one_factor(label, smoothing):
    points, targets, settings = 2 * halton(37), 2.4 * uniform(30) - 0.2, keywords(label, 1 / 3)
    degree = default_degree(label) if smoothing else KERNELS[label][2]
    std = Interpolator(points, wave(points), smoothing=smoothing, degree=degree, **settings).std(targets)
    ratios = (
        std / dense_variance(label, points, targets, degree, settings.get("epsilon", 1), smoothing) ** 0.5
    )
    assert ratios[0] > 0
    assert_allclose(ratios, ratios[0], rtol=1e-5)


def test_std_vanishes_at_exact_points_and_scales_with_the_values():
    points, targets = halton(300), uniform(50)
    surface = Interpolator(points, np.outer(wave(points), [1, -1000]))
    between = surface.std(targets)
    assert surface.std(points)[:, 0].max() < 1e-4 * np.median(between[:, 0])
    assert_allclose(between[:, 1], 1000 * between[:, 0], rtol=1e-6)
