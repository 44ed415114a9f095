"""What `kernel="auto"` finds. A search takes seconds, so tests share them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from rbfpipe import Interpolator
from rbfpipe.rbf.tuning.choose import untuned_method
from tests.rbf.oracles import franke, grid, halton, rmse, uniform

pytestmark = pytest.mark.filterwarnings("error")
KNOWN = 800  # of a simulated field's points; the rest are held out


def gaussian_field(stretch):
    """Points, and a draw from the Matérn 3/2 process with distances taken after `stretch`."""
    points = uniform(2 * KNOWN)
    s = 12 * cdist(points @ stretch, points @ stretch)
    factor = np.linalg.cholesky((1 + s) * np.exp(-s) + 1e-10 * np.eye(len(s)))
    return points, factor @ np.random.default_rng(1).normal(size=len(s))


@pytest.fixture(scope="module")
def isotropic():
    points, values = gaussian_field(np.eye(2))
    return points, values, Interpolator(points[:KNOWN], values[:KNOWN], kernel="auto")


@pytest.fixture(scope="module")
def grained():
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    points, values = gaussian_field(np.array([[cos, -sin], [sin, cos]]) * [0.5, 2])
    return points, values, Interpolator(points[:KNOWN], values[:KNOWN], kernel="auto")


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "bound"), [(0.0, 1e-8), (0.05, 0.008)])
def test_franke_at_66049_halton_points(noise, bound):
    points, targets = halton(66_049), grid(40)
    values = franke(points) + np.random.default_rng(0).normal(0, noise, len(points))
    assert rmse(Interpolator(points, values, kernel="auto")(targets), franke(targets)) <= bound


def test_finds_a_planted_anisotropy(grained):
    found = grained[2].method["anisotropy"]
    assert found["angle"] == pytest.approx(30, abs=10)
    assert 2.5 <= found["ratio"] <= 6


def test_finds_no_anisotropy_where_there_is_none(isotropic):
    assert isotropic[2].method["anisotropy"] == "none"
    assert isotropic[2].method["local_anisotropy"] == 1


def test_the_reported_method_reproduces_the_surface(grained):
    points, values, tuned = grained
    named = Interpolator(points[:KNOWN], values[:KNOWN], **tuned.method)
    assert_array_equal(named(points), tuned(points))
    assert named.method == tuned.method


def test_the_choice_is_deterministic_and_ignores_row_order(isotropic):
    points, values, tuned = isotropic
    assert Interpolator(points[:KNOWN][::-1], values[:KNOWN][::-1], kernel="auto").method == tuned.method


@pytest.mark.parametrize(
    "fixed",
    [
        {"smoothing": 0.25, "degree": 2, "anisotropy": {"angle": 10, "ratio": 2}, "overlap": 1.3},
        {"anisotropy": "none", "local_anisotropy": 1.5, "weight": "wendland_c4", "patch_points": 30},
    ],
)
def test_fixed_settings_stay_fixed(fixed):
    method = Interpolator(halton(120), franke(halton(120)), kernel="auto", **fixed).method
    assert {key: method[key] for key in fixed} == fixed


def test_a_named_kernel_has_only_its_epsilon_tuned():
    points, targets = 1e4 * halton(120), 1e4 * uniform(1000)
    surface = Interpolator(points, franke(points / 1e4), kernel="gaussian")
    assert {"degree": 0, "smoothing": 0, "anisotropy": "none"}.items() <= surface.method.items()
    assert rmse(surface(targets), franke(targets / 1e4)) < 0.01


@pytest.mark.parametrize("field", ["isotropic", "grained"])
def test_std_covers_about_95_percent(field, request):
    points, values, surface = request.getfixturevalue(field)
    errors = np.abs(surface(points[KNOWN:]) - values[KNOWN:])
    assert 0.90 <= np.mean(errors <= 1.96 * surface.std(points[KNOWN:])) <= 0.98


def test_std_grows_with_distance_from_the_points(isotropic):
    points, _, surface = isotropic
    targets = 2 * uniform(1000, seed=2) - 0.5
    by_distance = surface.std(targets)[np.argsort(cdist(targets, points[:KNOWN]).min(axis=1))]
    assert (np.diff(np.median(by_distance.reshape(8, -1), axis=1)) > 0).all()


def test_the_patches_do_not_depend_on_the_number_of_points():
    assert untuned_method({"kernel": "linear"}, 2, 10**3) == untuned_method({"kernel": "linear"}, 2, 10**9)


@pytest.mark.slow
def test_patches_are_enlarged_only_for_noise_that_needs_them():
    points, noise = uniform(6000), np.random.default_rng(0).normal(size=6000)
    faint, strong = (
        Interpolator(points, franke(points) + size * noise, smoothing="auto", outliers="keep").method
        for size in (3e-4, 0.05)
    )
    assert faint["smoothing"] > 0 and faint["patch_points"] == 80 < strong["patch_points"]
