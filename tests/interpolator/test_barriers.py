"""The method's guarantees with barriers. The oracles are Shapely's own predicates, and closed forms."""

import pickle

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpipe import InputError, Interpolator, RbfpipeWarning
from tests.pipeline.jobs import scatter, wave

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
EXACT = {"kernel": "thin_plate_spline", "smoothing": 0, "degree": 1}
SPIT = [(0.5, -9), (0.5, 0.8)]
random_cases = given(st.integers(0, 10**6), st.sampled_from([30, 150, 1500]))
few = settings(derandomize=True, max_examples=4, deadline=None)


def tangle(seed):
    """Bent lines that cross, with their tips among the points, and a closed ring."""
    random = np.random.default_rng(seed)
    walks = random.random((3, 1, 2)) + random.normal(0, 0.15, (3, 5, 2)).cumsum(axis=1)
    return shapely.union_all(
        [*shapely.linestrings(walks), shapely.Point(random.random(2)).buffer(0.15).boundary]
    )


def round_the_spit(points):
    return np.arctan2(points[:, 0] - 0.5, points[:, 1] - 0.8)


@few
@random_cases
def test_the_surface_is_exact(seed, count):
    points = scatter(count, seed)
    values = wave(*points.T) + np.random.default_rng(seed).normal(0, 0.1, count)
    surface = Interpolator(points, values, barriers=tangle(seed), **EXACT)
    np.testing.assert_allclose(surface(points), values, atol=1e-6)


@pytest.mark.slow
@few
@random_cases
def test_the_surface_jumps_only_at_a_barrier(seed, count):
    """Narrowing an interval to its largest change ends at a jump, if it has one."""
    points, lines = scatter(count, seed), tangle(seed)
    surface = Interpolator(points, np.random.default_rng(seed).random(count), barriers=lines, **EXACT)
    starts = 1.2 * scatter(1500, seed + 1) - 0.1
    ends = starts + np.random.default_rng(seed).normal(0, 0.01, starts.shape)
    for _ in range(3):
        along = np.linspace(starts, ends, 17)
        changes = np.diff(found := surface(along.reshape(-1, 2)).reshape(17, -1), axis=0)
        k = np.where(np.diff(np.isnan(found), axis=0), 9, np.nan_to_num(abs(changes))).argmax(axis=0)
        (starts, first), (ends, last) = (
            (along[own, range(1500)], found[own, range(1500)]) for own in (k, k + 1)
        )
    crosses = shapely.intersects(lines, shapely.linestrings(np.stack([starts, ends], axis=1)))
    assert np.nanmax(abs(last - first)[crosses]) > 0.1
    assert np.nanmax(abs(last - first)[~crosses]) < 0.01
    assert (np.isnan(first) == np.isnan(last))[~crosses].all()


@pytest.mark.slow
@few
@random_cases
def test_only_a_region_with_no_point_is_nan_and_no_value_leaves_its_region(seed, count):
    points, targets, lines = scatter(count, seed), scatter(3000, seed + 1), tangle(seed)
    regions = shapely.get_parts(
        shapely.polygonize([shapely.union(lines, shapely.box(-9, -9, 9, 9).boundary)])
    )
    homes, wanted = (
        shapely.contains_xy(regions[:, None], *own.T).argmax(axis=0) for own in (points, targets)
    )
    for kernel in "linear", "nearest":
        found = Interpolator(points, 1.0 * homes, barriers=lines, kernel=kernel)(targets)
        np.testing.assert_allclose(found, np.where(np.isin(wanted, homes), wanted, np.nan), atol=1e-9)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_each_side_has_its_own_polynomial(dim, degree):
    def truth(at):
        side = np.sign(at[:, 1] - 0.4 - 0.2 * at[:, 0])
        return side * (3 + at @ np.arange(1, dim + 1)) + (degree - 1) * at[:, 0] * at[:, 1]

    points, targets = scatter(2000, 0, dim), scatter(2000, 1, dim)
    surface = Interpolator(
        points, truth(points), barriers=[(-5, -0.6), (5, 1.4)], kernel="cubic", degree=degree
    )
    np.testing.assert_allclose(surface(targets), truth(targets), atol=1e-7)


def test_a_target_does_not_depend_on_the_others_nor_on_the_order_offset_or_unit():
    points, targets, lines = scatter(900), scatter(400, 1), tangle(3)
    whole = (surface := Interpolator(points, wave(*points.T), barriers=lines, **EXACT))(targets)
    np.testing.assert_array_equal(np.concatenate([surface(part) for part in np.split(targets, 20)]), whole)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(surface))(targets), whole)
    moved = shapely.transform(lines, lambda at: 1000 * at + 5e6)
    other = Interpolator(1000 * points[::-1] + 5e6, wave(*points[::-1].T), barriers=moved, **EXACT)
    np.testing.assert_allclose(other(1000 * targets + 5e6), whole, atol=1e-6)


@pytest.mark.slow
def test_values_flow_round_a_tip_and_tuning_and_std_know_it():
    points, targets = scatter(1500), scatter(4000, 1)
    noise = np.random.default_rng(0).normal(0, 0.02, 5500)
    plain, cut = (
        Interpolator(points, round_the_spit(points) + noise[:1500], barriers=own) for own in (None, SPIT)
    )
    targets = targets[np.hypot(*(targets - SPIT[1]).T) > 0.1]  # nearer, the points are too few for the field
    misses = cut(targets) - round_the_spit(targets)
    assert abs(misses).max() < 0.25 and misses.std() < 0.1 * (plain(targets) - round_the_spit(targets)).std()
    assert 0.9 < np.mean(abs(misses + noise[-len(targets) :]) < 1.96 * cut.std(targets)) < 0.99
    beside = (abs(targets[:, 0] - 0.5) < 0.02) & (targets[:, 1] < 0.6)
    assert cut.std(targets[beside]).mean() < 0.2 * plain.std(targets[beside]).mean()


def test_an_empty_arm_takes_the_values_at_the_tip():
    points, targets = scatter(800) * [0.5, 1], scatter(1000, 1) * [0.3, 0.7] + [0.5, 0]
    found = Interpolator(points, points[:, 1], barriers=SPIT, kernel="linear", smoothing=0)(targets)
    assert found.min() > 0.65 and found.max() < 1


def test_twins_on_either_side_are_not_merged():
    points = np.vstack([scatter(300), [[0.5 - 1e-4, 0.3], [0.5 + 1e-4, 0.3]]])
    surface = Interpolator(points, round_the_spit(points), barriers=SPIT, merge_distance=1e-3, **EXACT)
    np.testing.assert_allclose(surface(points[-2:]), round_the_spit(points[-2:]), atol=1e-6)


def test_the_gradient_is_that_of_the_surface():
    points, targets = scatter(600), scatter(300, 1)
    surface = Interpolator(points, round_the_spit(points), barriers=SPIT, **EXACT)
    steps = [(surface(targets + step) - surface(targets - step)) / 2e-7 for step in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(surface.gradient(targets), np.transpose(steps), rtol=1e-4, atol=1e-4)


def test_targets_that_are_cut_off_are_counted():
    surface = Interpolator(points := scatter(99), points[:, 0], barriers=shapely.box(2, 2, 3, 3), **EXACT)
    with pytest.warns(RbfpipeWarning, match="2 targets are NaN"):
        np.testing.assert_allclose(surface([[2.5, 2.5], [2.1, 2.9], [3.5, 3.5]]), [np.nan, np.nan, 3.5])


@pytest.mark.parametrize(
    ("dim", "barriers", "message"),
    [
        (1, SPIT, "takes 2 to 4 coordinates"),
        (2, [(0, 0), (np.inf, 1)], "not a finite number"),
        (2, shapely.Point(0, 0), "no line or polygon"),
        (2, 7, "must be a path, shapes, or lines"),
    ],
)
def test_refusals(dim, barriers, message):
    with pytest.raises(InputError, match=message):
        Interpolator(scatter(50, 0, dim), np.ones(50), barriers=barriers)
