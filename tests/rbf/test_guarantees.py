"""The surface's seven guarantees, for every kernel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import Interpolator, RbfpipeWarning
from rbfpipe.rbf import kernels
from tests.rbf.oracles import (
    KERNELS,
    default_degree,
    dense_fit,
    franke,
    grid,
    halton,
    keywords,
    monomials,
    rmse,
    uniform,
    wave,
)

pytestmark = pytest.mark.filterwarnings("error")  # a fallback on these inputs is a fault
every_kernel = pytest.mark.parametrize("label", KERNELS)

POINTS, SPACING = halton(900), 1 / 30
VALUES = franke(POINTS)
TARGETS = np.vstack([uniform(200), grid(5)])


def test_the_oracle_knows_every_kernel():
    assert {label.partition(":")[0] for label in KERNELS} == set(kernels.KERNELS)


@every_kernel
def test_passes_through_every_point(label):
    values = np.column_stack([VALUES, uniform(len(POINTS), 1)])
    assert_allclose(Interpolator(POINTS, values, **keywords(label, SPACING))(POINTS), values, atol=1e-6)


@every_kernel
@pytest.mark.parametrize("raised", [0, 2])
def test_reproduces_polynomials(label, raised):
    degree = default_degree(label) + raised
    surface = Interpolator(POINTS, monomials(POINTS, degree), degree=degree, **keywords(label, SPACING))
    assert_allclose(surface(TARGETS), monomials(TARGETS, degree), atol=1e-9)


@every_kernel
def test_converges_at_the_order_of_the_degree(label):
    """Epsilon follows the spacing, so that the polynomial alone gives the order."""
    degree, targets, errors = default_degree(label), uniform(400), []
    for side in (20, 80):
        points = halton(side**2)
        surface = Interpolator(points, wave(points), **keywords(label, 1 / side))
        errors.append(rmse(surface(targets), wave(targets)))
    assert np.log(errors[0] / errors[1]) / np.log(4) > degree + 0.7


def largest_steps(function, count):
    """The largest change between neighbours on a transect that crosses many patches and a gap."""
    line = np.linspace([-0.05, 0.13], [1.05, 0.83], count)
    return np.abs(np.diff(function(line), axis=0)).max()


def gappy_surface(**settings):
    points = POINTS[np.linalg.norm(POINTS - 0.5, axis=1) > 0.15]
    return Interpolator(points, uniform(len(points), 1)[:, 0], patch_points=40, **settings)


@every_kernel
def test_values_have_no_seams(label):
    """A jump keeps its size as the transect is refined. Random values make patches disagree."""
    surface = gappy_surface(**keywords(label, SPACING))
    assert largest_steps(surface, 32_000) < largest_steps(surface, 2_000) / 8


@pytest.mark.parametrize("weight", ["wendland_c2", "wendland_c4", "wendland_c6"])
@pytest.mark.parametrize("local_anisotropy", [1, 3])
def test_gradients_have_no_seams(weight, local_anisotropy):
    surface = gappy_surface(kernel="cubic", weight=weight, local_anisotropy=local_anisotropy)
    assert largest_steps(surface.gradient, 32_000) < largest_steps(surface.gradient, 2_000) / 8


@every_kernel
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_one_patch_is_the_global_fit(label, dim, smoothing):
    count = {1: 15, 2: 53, 3: 70}[dim]
    points, targets = 3 * halton(count, dim), 3 * uniform(40, dim)
    settings, values = keywords(label, 3 / count ** (1 / dim)), wave(points)
    for degree in {KERNELS[label][2], default_degree(label) + 1}:
        surface = Interpolator(points, values, count, smoothing, degree=degree, **settings)
        expected = dense_fit(label, points, values, targets, degree, settings.get("epsilon", 1), smoothing)
        assert_allclose(surface(targets), expected, atol=1e-8)


@every_kernel
def test_no_bit_depends_on_row_order_or_on_the_other_targets(label):
    settings, order = keywords(label, SPACING), np.random.default_rng(0).permutation(len(POINTS))
    expected = Interpolator(POINTS, VALUES, **settings)(TARGETS)
    shuffled = Interpolator(POINTS[order], VALUES[order], **settings)
    assert_array_equal(shuffled(TARGETS[::-1])[::-1], expected)
    cropped = TARGETS[:, 0] < 0.3
    assert_array_equal(shuffled(TARGETS[cropped]), expected[cropped])
    assert_array_equal(shuffled(TARGETS[:1]), expected[:1])


@every_kernel
@pytest.mark.parametrize(("unit", "offset"), [(1000.0, [500_000, 4_000_000]), (1e-4, [0, 0])])
def test_offsets_and_units_cost_no_accuracy(label, unit, offset):
    plain = Interpolator(POINTS, VALUES, **keywords(label, SPACING))(TARGETS)
    moved = Interpolator(POINTS * unit + offset, VALUES, **keywords(label, SPACING * unit))
    assert rmse(moved(TARGETS * unit + offset), franke(TARGETS)) < 1.02 * rmse(plain, franke(TARGETS))


@every_kernel
def test_a_rank_deficient_patch_falls_back_and_says_so(label):
    along, between = np.linspace(0, 1, 150), uniform(50, 1)[:, 0]
    settings = keywords(label, 1 / 150) | {"degree": max(default_degree(label), 1)}
    surface = Interpolator(np.outer(along, [0.6, 0.8]), np.sin(3 * along), **settings)
    with pytest.warns(RbfpipeWarning, match=r"\d+ of \d+ patches .* reduced polynomial"):
        found = surface(np.outer(between, [0.6, 0.8]))
    assert rmse(found, np.sin(3 * between)) < 0.02


@every_kernel
def test_an_ill_conditioned_patch_is_exact_or_says_that_it_is_not(label, recwarn):
    points = np.vstack([POINTS, POINTS[:30] + 1e-6])
    values = np.concatenate([VALUES, VALUES[:30] + 0.1])
    surface = Interpolator(points, values, merge_distance=0, **keywords(label, SPACING))
    errors = np.abs(surface(points) - values)
    warned = any("regularised" in str(warning.message) for warning in recwarn)
    assert errors.max() < (0.2 if warned else 1e-5)


@every_kernel
@pytest.mark.parametrize("dim", [1, 3, 4])
def test_other_dimensions(label, dim):
    count = {1: 200, 3: 400, 4: 300}[dim]
    points, targets = halton(count, dim), 0.2 + 0.6 * uniform(10, dim)
    settings = keywords(label, count ** (-1 / dim))
    if label.startswith("truncated"):
        settings["power"] = 3
    found = Interpolator(points, wave(points), **settings)(np.vstack([points[:10], targets]))
    assert_allclose(found[:10], wave(points[:10]), atol=1e-7)
    assert_allclose(found[10:], wave(targets), atol=0.05)


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5, 6, 10])
def test_any_dimension_is_exact_and_reproduces_a_plane(dim):
    points, targets = uniform(500, dim), uniform(2, dim, seed=1)
    targets[0] = points[0]
    found = Interpolator(points, np.column_stack([wave(points), points.sum(axis=1)]))(targets)
    assert_allclose(found[:, 1], targets.sum(axis=1), atol=1e-9)
    assert found[0, 0] == pytest.approx(wave(targets)[0], abs=1e-9)
    assert found[1, 0] == pytest.approx(wave(targets)[1], abs=0.3)


@every_kernel
def test_many_columns_equal_separate_fits(label):
    values, settings = np.sin(POINTS @ (9 * uniform(2, 19))), keywords(label, SPACING)
    together = Interpolator(POINTS, values, **settings)(TARGETS)
    for column in (0, 7, 8, 18):
        alone = Interpolator(POINTS, values[:, column], **settings)(TARGETS)
        assert_allclose(together[:, column], alone, atol=1e-12)


CLOUDS = {"random": uniform(900), "halton": halton(900), "thinned": grid(40)[uniform(1600, 1)[:, 0] > 0.6]}


@pytest.mark.parametrize("cloud", CLOUDS)
@pytest.mark.parametrize(("unit", "offset"), [(1000.0, [500_000, 4_000_000]), (1e-30, 0), (1e30, 0)])
def test_offsets_and_units_change_only_the_rounding(cloud, unit, offset):
    points, targets = CLOUDS[cloud], uniform(2000, seed=3)
    plain, moved = Interpolator(points, franke(points)), Interpolator(points * unit + offset, franke(points))
    assert_allclose(moved(targets * unit + offset), plain(targets), rtol=0, atol=1e-10)
    assert_allclose(moved.gradient(targets * unit + offset) * unit, plain.gradient(targets), atol=1e-7)


@pytest.mark.usefixtures("recwarn")
def test_a_rough_column_does_not_regularise_a_smooth_one():
    points, targets, settings = uniform(2000), grid(30), {"kernel": "gaussian", "epsilon": 8}
    both = Interpolator(points, np.column_stack([franke(points), uniform(2000, 1, 5)]), **settings)
    assert_allclose(both(targets)[:, 0], Interpolator(points, franke(points), **settings)(targets), atol=1e-6)


@pytest.mark.parametrize(("dim", "overlap"), [(1, 1.6), (2, 1.05), (2, 1.5), (2, 2.2), (3, 1.2)])
def test_a_target_alone_gets_the_bits_that_it_gets_beside_a_far_one(dim, overlap):
    """A far target makes the search of the cover begin at its coarsest cells."""
    random = np.random.default_rng(dim)
    points, targets = random.random((400, dim)) ** 3, random.normal(0.5, 1, (30, dim)) ** 3
    surface = Interpolator(points, points.sum(axis=1) ** 2, kernel="linear", overlap=overlap)
    together = surface(np.vstack([targets, np.full(dim, 1e8)]))[:-1]
    assert_array_equal([surface(target[None])[0] for target in targets], together)
