"""Agreement with SciPy, and errors on known fields."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, RBFInterpolator

from rbfpipe import Interpolator
from tests.rbf.oracles import dense_fit, franke, grid, halton, rmse, uniform, wave

pytestmark = pytest.mark.filterwarnings("error")

SCIPY_KERNELS = (
    "linear",
    "thin_plate_spline",
    "cubic",
    "quintic",
    "multiquadric",
    "inverse_multiquadric",
    "inverse_quadratic",
    "gaussian",
)
COUNT = 61
SMOOTHINGS = {"exact": 0.0, "light": 1e-3, "heavy": 50.0, "per_point": np.arange(COUNT) % 4 * 0.3}


@pytest.mark.parametrize("kernel", SCIPY_KERNELS)
@pytest.mark.parametrize("smoothing", SMOOTHINGS)
@pytest.mark.parametrize(("dim", "epsilon", "degree"), [(2, 1.0, None), (2, 2.5, 3), (3, 0.6, None)])
def test_one_patch_matches_scipy(kernel, smoothing, dim, epsilon, degree):
    points, targets = 7 * halton(COUNT, dim) - 2, 8 * uniform(50, dim) - 2.5
    values = np.column_stack([wave(points / 7), uniform(COUNT, 1)])
    arguments = (SMOOTHINGS[smoothing], kernel, epsilon, degree)
    expected = RBFInterpolator(points, values, None, *arguments)(targets)
    assert_allclose(Interpolator(points, values, COUNT, *arguments)(targets), expected, rtol=0, atol=1e-8)


def test_the_defaults_are_scipys():
    points, targets = halton(150), uniform(50)
    expected = RBFInterpolator(points, franke(points))(targets)
    assert_allclose(Interpolator(points, franke(points))(targets), expected, rtol=0, atol=1e-8)


def test_smoothing_keeps_its_meaning_across_many_patches():
    points, targets = 100 * halton(1000), 100 * uniform(200)
    values = franke(points / 100) + np.random.default_rng(0).normal(0, 0.1, 1000)
    found = Interpolator(points, values, smoothing=20.0)(targets)
    errors = [rmse(found, RBFInterpolator(points, values, smoothing=s)(targets)) for s in (10, 20, 40)]
    assert errors[1] < 0.5 * min(errors[0], errors[2])


def test_cubic_in_one_dimension_is_the_natural_spline():
    knots, targets = np.sort(halton(40, 1)[:, 0]), np.linspace(0.02, 0.96, 300)
    spline = CubicSpline(knots, np.sin(9 * knots), bc_type="natural")
    surface = Interpolator(knots, np.sin(9 * knots), kernel="cubic")
    assert_allclose(surface(targets), spline(targets), rtol=0, atol=1e-9)
    assert_allclose(surface.gradient(targets)[:, 0], spline(targets, 1), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "degree", "bound"), [("thin_plate_spline", 1, 2e-5), ("cubic", 2, 1e-6), ("quintic", 4, 1e-8)]
)
def test_franke_at_66049_halton_points(kernel, degree, bound):
    points, targets = halton(66_049), grid(40)
    found = Interpolator(points, franke(points), kernel=kernel, degree=degree)(targets)
    assert rmse(found, franke(targets)) <= bound


def test_ship_tracks(real_data):
    train, test = (pd.read_parquet(real_data / f"holdout/baja.{part}.parquet") for part in ("train", "test"))
    assert rmse(Interpolator(train[["x", "y"]], train["value"])(test[["x", "y"]]), test["value"]) < 420


def stretched(points, angle, ratio, dip=0.0, vertical_ratio=1.0):
    """Turn the long axis onto x, first about the vertical and then downward, and scale the other two."""
    x, y, z = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).T
    level = (x + 1j * y) * np.exp(-1j * np.radians(angle))
    upright = (level.real + 1j * z) * np.exp(-1j * np.radians(dip))
    turned = np.column_stack([upright.real, ratio * level.imag, vertical_ratio * upright.imag])
    return turned[:, : points.shape[1]]


@pytest.mark.parametrize("label", ["thin_plate_spline", "matern32"])
@pytest.mark.parametrize(
    ("dim", "stretch"),
    [
        (2, {"angle": 30, "ratio": 2.5}),
        (3, {"angle": 115, "ratio": 2}),
        (3, {"angle": 40, "ratio": 3, "dip": 25, "vertical_ratio": 0.5}),
    ],
)
def test_stated_anisotropy_is_a_change_of_coordinates(label, dim, stretch):
    points, targets, settings = halton(80, dim), uniform(40, dim), {"epsilon": 3.0, "smoothing": 0.01}
    surface = Interpolator(points, wave(points), kernel=label, degree=1, anisotropy=stretch, **settings)
    moved_points, moved_targets = stretched(points, **stretch), stretched(targets, **stretch)
    expected = dense_fit(label, moved_points, wave(points), moved_targets, 1, **settings)
    assert_allclose(surface(targets), expected, atol=1e-9)


def test_anisotropy_along_the_grain_helps_and_across_it_hurts():
    points, targets = uniform(1000), uniform(300, seed=1)

    def ridges(at):
        return np.sin(40 * stretched(at, 30, 1)[:, 1])

    along, neither, across = (
        rmse(Interpolator(points, ridges(points), anisotropy=stretch)(targets), ridges(targets))
        for stretch in ({"angle": 30, "ratio": 4}, "none", {"angle": 120, "ratio": 4})
    )
    steered = rmse(Interpolator(points, ridges(points), local_anisotropy=3)(targets), ridges(targets))
    assert 2 * along < neither < across
    assert steered < 0.8 * neither


def test_axis_scale_multiplies_the_coordinates():
    scale = np.array([1, 2, 100])
    points, targets = halton(500, 3) / scale, uniform(50, 3) / scale
    values = wave(points * scale)
    expected = Interpolator(points * scale, values)(targets * scale)
    assert_allclose(Interpolator(points, values, axis_scale=scale)(targets), expected, atol=1e-12)


@pytest.mark.parametrize("distance", [2, 30, 1e3, 1e6])
def test_a_plane_extends_far_beyond_the_points(distance):
    points, turns = halton(2000), np.linspace(0, 2 * np.pi, 12)
    targets = distance * np.column_stack([np.cos(turns), np.sin(turns)])
    found = Interpolator(points, points @ [2, -3] + 1)(targets)
    assert_allclose(found, targets @ [2, -3] + 1, atol=1e-4 * distance)


@pytest.mark.parametrize(("kernel", "growth"), [("linear", 0), ("thin_plate_spline", 1), ("cubic", 1)])
@pytest.mark.parametrize("distance", [3, 1e3, 1e6])
def test_far_extrapolation_grows_no_faster_than_the_polynomial(kernel, growth, distance):
    points, turns = halton(2000), np.linspace(0, 2 * np.pi, 12)
    targets = distance * np.column_stack([np.cos(turns), np.sin(turns)])
    found = Interpolator(points, franke(points), kernel=kernel)(targets)
    assert np.abs(found).max() < 10 * distance**growth


@pytest.mark.parametrize("settings", [{"kernel": "linear"}, {}, {"kernel": "quintic"}], ids=str)
@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_extreme_scales_cost_no_accuracy(settings, unit, size):
    points, targets = halton(500), uniform(50)
    plain = Interpolator(points, franke(points), **settings)
    scaled = Interpolator(points * unit, franke(points) * size, **settings)
    error = rmse(plain(targets), franke(targets))
    assert rmse(scaled(targets * unit) / size, plain(targets)) < 1e-3 * error
    assert_allclose(scaled.gradient(targets * unit) / size * unit, plain.gradient(targets), atol=1e-5)
