"""Inputs that break other gridders."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import InputError, Interpolator, RbfpipeWarning
from tests.rbf.oracles import dense_fit, franke, grid, halton, monomials, rmse, uniform, wave

pytestmark = pytest.mark.filterwarnings("error")
may_fall_back = pytest.mark.usefixtures("recwarn")  # which takes the warnings


@pytest.mark.parametrize("apart", [0.0, 1e-9])
def test_two_values_at_one_position_merge_without_a_spike(apart):
    others, targets = halton(400)[1:], np.vstack([[0.5, 0.5], 0.45 + 0.1 * uniform(200)])
    points = np.vstack([others, [0.5, 0.5], [0.5 + apart, 0.5]])
    surface = Interpolator(points, np.append(np.full(len(others), 2.0), [1, 3]))
    assert surface.merged == 1
    assert_allclose(surface(targets), 2, atol=1e-9)


def test_repeats_are_weighted_by_their_smoothing():
    points, values = [0, 1, 1, 2, 3, 3], np.array([0.0, 1, 3, 0, 5, 7])
    smoothing, targets = np.array([0.1, 0.1, 0.3, 0.2, 0, 0.4]), uniform(20, 1) * 3
    expected = dense_fit("cubic", np.c_[points], values, targets, 1, smoothing=smoothing)
    assert_allclose(Interpolator(points, values, None, smoothing, "cubic")(targets), expected, atol=1e-12)


def test_thousands_of_repeats_become_one_point():
    points = np.vstack([halton(300), np.full((20_000, 2), 0.3)])
    surface = Interpolator(points, np.append(franke(points[:300]), np.arange(20_000) % 2))
    assert surface.merged == 19_999
    assert surface([[0.3, 0.3]]) == pytest.approx(0.5)


@may_fall_back
@pytest.mark.parametrize("kernel", ["thin_plate_spline", "auto", "linear"])
def test_gps_stations_that_repeat_millimetres_apart(real_data, kernel):
    table = pd.read_csv(real_data / "files/california-gps.csv.xz")
    points, values = table[["longitude", "latitude"]].to_numpy(), table["velocity_east"].to_numpy()
    nearby = points + np.random.default_rng(0).normal(0, 0.03, points.shape)
    found, span = Interpolator(points, values, kernel=kernel)(nearby), np.ptp(values)
    assert values.min() - span / 2 < found.min() < found.max() < values.max() + span / 2
    assert rmse(found, values) < 0.05 * span


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_missing_value_drops_its_point_from_that_column_only(bad):
    points, targets = halton(400), uniform(50)
    values = np.column_stack([franke(points), wave(points), wave(points)])
    values[:10, 1] = points[-1, 0] = bad
    with pytest.warns(RbfpipeWarning, match="13 values are left out"):
        found = Interpolator(points, values)(targets)
    assert_array_equal(found[:, [0, 2]], Interpolator(points[:-1], values[:-1, [0, 2]])(targets))
    assert_array_equal(found[:, 1], Interpolator(points[10:-1], values[10:-1, 1])(targets))


@pytest.mark.parametrize(
    ("points", "values"), [(np.empty((0, 2)), []), ([], []), ([[0, 1]], [np.nan]), ([[np.nan, 1]], [1])]
)
def test_no_usable_point_is_an_error(points, values):
    with pytest.raises(InputError, match="0 usable points"):
        Interpolator(points, values)


@pytest.mark.parametrize("kernel", ["thin_plate_spline", "quintic"])
@pytest.mark.parametrize("dim", [2, 3])
def test_one_point_gives_a_constant_and_two_a_ramp(kernel, dim):
    with pytest.warns(RbfpipeWarning, match="reduced polynomial"):
        assert_allclose(Interpolator(np.ones((1, dim)), [7], kernel=kernel)(50 * uniform(9, dim)), 7)
    along = np.linspace(0, 1, 5)
    with pytest.warns(RbfpipeWarning, match="reduced polynomial"):
        found = Interpolator(np.outer([0, 1], np.ones(dim)), [1, 3], kernel=kernel)(
            np.outer(along, [1] * dim)
        )
    assert_allclose(found, 1 + 2 * along)


@given(count=st.integers(1, 11), dim=st.integers(1, 3), seed=st.integers(0, 1000))
def test_too_few_points_to_tune_stay_near_their_range(count, dim, seed):
    random = np.random.default_rng(seed)
    points, values = random.random((count, dim)), random.normal(size=count)
    surface = Interpolator(points, values, kernel="auto")
    found, margin = surface(random.uniform(-2, 3, (200, dim))), np.ptp(values) / 2 + 1e-9
    assert values.min() - margin <= found.min() and found.max() <= values.max() + margin
    assert_allclose(surface(points), values, atol=1e-9)


@may_fall_back
@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize("kernel", ["linear", "thin_plate_spline", "gaussian", "auto"])
def test_every_layer_works_with_a_few_points(count, kernel):
    points = halton(count)
    surface = Interpolator(points, wave(points), kernel=kernel)
    assert_allclose(surface(points), wave(points), atol=1e-9)
    assert np.isfinite(surface.gradient(uniform(9))).all()
    std = surface.std(uniform(9))
    assert (np.isnan(std) | (std > 0)).all()  # unknown is honest, and zero is not


@pytest.mark.parametrize("kernel", ["thin_plate_spline", "quintic"])
@pytest.mark.parametrize(
    "axes", [[[1, 0]], [[1, 2]], [[1, 2, 3]], [[1, 0, 0], [0, 1, 0]], [[1, 0, 1], [0, 1, 2]]], ids=str
)
def test_points_on_a_line_or_in_a_plane(kernel, axes):
    inner, between = halton(600, len(axes)), uniform(50, len(axes))
    surface = Interpolator(inner @ axes, wave(inner), kernel=kernel)
    with pytest.warns(RbfpipeWarning, match="on a line or in a plane"):
        on, beside = surface(between @ axes), surface(between @ axes + 0.02 * np.eye(len(axes[0]))[-1])
    assert rmse(on, wave(between)) < 0.01
    assert_allclose(beside, wave(between), atol=0.3)


@may_fall_back
@pytest.mark.parametrize(
    "kernel", ["thin_plate_spline", "linear", pytest.param("auto", marks=pytest.mark.slow)]
)
def test_five_noisy_straight_tracks(kernel):
    random, targets = np.random.default_rng(0), grid(40)
    points = np.column_stack([np.tile(np.linspace(0, 1, 500), 5), np.repeat(np.linspace(0.1, 0.9, 5), 500)])
    points += random.normal(0, 1e-5, points.shape)
    surface = Interpolator(points, wave(points) + random.normal(0, 0.01, 2500), kernel=kernel)
    assert np.abs(surface(targets) - wave(targets)).max() < 0.5


@pytest.mark.parametrize("settings", [{}, {"kernel": "cubic", "degree": 2}, {"kernel": "quintic"}], ids=str)
def test_a_thinned_lattice_has_no_singular_patch_and_ignores_row_order(settings):
    nodes, random = grid(65), np.random.default_rng(0)
    points = nodes[random.random(len(nodes)) > 0.6]
    shuffled = random.permutation(points)
    found = Interpolator(points, franke(points), **settings)(nodes)
    assert_array_equal(Interpolator(shuffled, franke(shuffled), **settings)(nodes), found)
    assert rmse(found, franke(nodes)) < 1e-3


@pytest.mark.parametrize("kernel", ["gaussian", "multiquadric", "inverse_quadratic"])
@pytest.mark.parametrize("epsilon", [1e-2, 1e-9])
def test_a_far_too_small_epsilon_gives_a_usable_surface_and_one_warning(kernel, epsilon):
    points, targets = uniform(2000), grid(30)
    with pytest.warns(RbfpipeWarning, match="Raise epsilon") as caught:
        found = Interpolator(points, franke(points), kernel=kernel, epsilon=epsilon)(targets)
    assert len(caught) == 1
    assert rmse(found, franke(targets)) < 0.01


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_density_over_many_orders_of_magnitude(dim):
    scales = np.repeat(10.0 ** -np.arange(5), 200)[:, None]
    points = 0.4 + scales * (np.tile(halton(200, dim), (5, 1)) - 0.43)
    targets = 0.4 + scales[::4] * (uniform(250, dim) - 0.43)
    surface = Interpolator(points, wave(points), merge_distance=0)
    assert_allclose(surface(points), wave(points), atol=1e-8)
    errors = (surface(targets) - wave(targets)) / scales[::4, 0]
    assert rmse(errors, 0) < 0.03


def test_a_cluster_finer_than_the_lattice():
    """In 4-D a key has 15 bits an axis, so that all of the cluster shares one leaf."""
    points = np.vstack([halton(200, 4), 0.5 + 1e-6 * halton(1500, 4)])
    values, chosen = uniform(len(points), 1)[:, 0], [0, 1, 500, 1000]
    surface = Interpolator(points, values, kernel="linear", merge_distance=0)
    assert_allclose(surface(points[chosen]), values[chosen], atol=1e-6)


def test_a_patch_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"patch_points: one patch of 200,000 points takes [\d,.]+ GB"):
        Interpolator(uniform(200_000), np.zeros(200_000), patch_points=200_000)


def test_a_polynomial_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"degree: one patch with 184,756 polynomial terms takes [\d,.]+ GB"):
        Interpolator(uniform(50, 10), np.zeros(50), degree=10)


@may_fall_back
@pytest.mark.parametrize("degree", [-1, 0, 1, 3])
def test_every_size_around_the_vector_width(degree):
    """Compiled code checks no bounds, and works on 4 rows and 8 lanes at a time."""
    for count in range(max(monomials(halton(1), degree).size, 1), 36):
        points, values, targets = halton(count), uniform(count, count), uniform(count, seed=1)
        surface = Interpolator(points, values, kernel="matern32", epsilon=5, degree=degree)
        assert_allclose(
            surface(targets), dense_fit("matern32", points, values, targets, degree, 5), atol=1e-7
        )


@may_fall_back
@pytest.mark.parametrize(
    ("dim", "settings"),
    [
        (2, {"patch_points": 4}),
        (2, {"patch_points": 5, "overlap": 3}),
        (2, {"patch_points": 7, "overlap": 1.05}),
        (2, {"patch_points": 701}),
        (2, {"degree": 10}),
        (2, {"kernel": "polyharmonic", "power": 15}),
        (3, {"overlap": 3}),
        (3, {"degree": 6}),
        (5, {"patch_points": 9}),
    ],
    ids=str,
)
def test_settings_at_their_limits(dim, settings):
    points = halton(1200, dim)
    surface = Interpolator(points, wave(points), **settings)
    assert_allclose(surface(points[:4]), wave(points[:4]), atol=1e-5)
    assert_allclose(surface(points[:4] + 0.003), wave(points[:4] + 0.003), atol=0.02)


def test_one_distant_point_does_not_merge_the_rest():
    points = np.vstack([halton(500), [1e7, 1e7]])
    values = np.append(franke(points[:-1]), 0)
    assert_allclose(Interpolator(points, values)(points[:-1]), values[:-1], atol=1e-6)
