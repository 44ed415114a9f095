"""Lattice order, searches and merging against brute force, and an index on stubs against one in memory."""

import itertools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from rbfpipe.rbf.evaluation import evaluate, order_targets
from rbfpipe.rbf.points.index import Index, blocks_of, index_in_memory, ranges, tree_of_blocks
from rbfpipe.rbf.points.lattice import Lattice, bounds, in_lattice_order
from rbfpipe.rbf.points.merge import find_leaders, merge_rows
from rbfpipe.rbf.points.queries import points_in_ball
from rbfpipe.rbf.points.tree import build_tree, search_stack
from rbfpipe.rbf.surface import Layers
from rbfpipe.rbf.tuning.choose import untuned_method
from tests.rbf.oracles import uniform, wave


def table(points):
    return np.column_stack([points, np.ones(len(points)), wave(points)])


@st.composite
def clouds(draw, most=300):
    """Even points, points with ties and repeats, or clusters finer than the lattice."""
    dim, count = draw(st.integers(1, 5)), draw(st.sampled_from([1, 2, 9, 40, most]))
    points = uniform(count, dim, draw(st.integers(0, 1000)))
    return draw(st.sampled_from([points, np.round(points * 6) / 6, points**12]))


def ordered(rows, dim):
    lattice = Lattice.around(*bounds(rows, dim))
    return lattice, *in_lattice_order(lattice, rows)


def morton_key(lattice, point):
    cells = [int(cell) for cell in (point - lattice.corner) * (2**lattice.bits / lattice.side)]
    places = itertools.product(range(lattice.bits), range(lattice.dim))
    return sum((cells[axis] >> bit & 1) << (bit * lattice.dim + axis) for bit, axis in places)


@given(clouds())
def test_lattice_order_is_by_morton_key_and_then_by_contents(points):
    rows = np.column_stack([points, uniform(len(points), 2)])
    lattice, found, keys = ordered(rows, points.shape[1])
    expected = sorted([morton_key(lattice, row[: lattice.dim]), *row] for row in rows)
    assert keys.tolist() == [row[0] for row in expected]
    assert found.tolist() == [row[1:] for row in expected]


@numba.njit
def ball_search(tree, ball, hole, most, found, stack):
    return points_in_ball(tree, ball, hole, most, found, stack)


@given(clouds(), st.floats(0.01, 1.2), st.sampled_from([-1.0, 0.05, 0.4]), st.sampled_from([0, 5, 300]))
def test_ball_search_matches_brute_force(points, radius, hidden, most):
    dim = points.shape[1]
    _, rows, keys = ordered(table(points), dim)
    centres, found = uniform(2, dim, seed=7) ** 2, np.full(most + 9, -1)
    ball, hole = np.column_stack([centres, [radius, hidden]])
    count = ball_search(build_tree(rows, keys, dim), ball, hole, most, found, search_stack(dim))
    to_ball, to_hole = cdist(centres, rows[:, :dim])
    expected = np.flatnonzero((to_ball <= radius) & (to_hole > hidden))
    assert count > most if len(expected) > most else found[:count].tolist() == expected.tolist()
    assert (found[most + 1 :] == -1).all()


@given(clouds(), st.floats(0.01, 1))
def test_nearest_search_matches_brute_force(points, limit):
    dim = points.shape[1]
    index, targets = index_in_memory(table(points), dim, 0.0), 3 * uniform(100, dim, seed=7) - 1
    targets = order_targets(targets)[0].positions
    expected = cdist(targets, points).min(axis=1)
    distances, rows = index.nearest(targets)
    assert_allclose(distances, expected)
    assert_allclose(np.linalg.norm(rows[:, :dim] - targets, axis=1), expected)
    assert_allclose(index.distances(targets, limit, True), np.where(expected <= limit, expected, np.inf))
    assert_array_equal(np.isfinite(index.distances(targets, limit, False)), expected <= limit)


@given(clouds(), st.sampled_from([0.0, 1e-6, 0.02, 0.3]), st.booleans())
def test_merging_matches_brute_force(points, reach, median):
    dim = points.shape[1]
    lattice, rows, keys = ordered(np.column_stack([points, 0.1 + uniform(len(points), 2)]), dim)
    near, expected = cdist(rows[:, :dim], rows[:, :dim]) <= reach, np.full(len(rows), -1)
    for leader in range(len(rows)):
        if expected[leader] < 0:
            expected[near[leader] & (expected < 0)] = leader
    leaders = find_leaders(rows, keys, lattice, np.full(len(rows), reach))
    assert_array_equal(np.arange(len(rows)) if leaders is None else leaders, expected)
    for merged, leader in zip(merge_rows(rows, expected, dim, median), np.unique(expected), strict=True):
        members = rows[expected == leader]
        mean = np.average(members, axis=0, weights=1 / members[:, dim])
        value = np.median(members[:, -1]) if median else mean[-1]
        assert_allclose(merged, [*mean[:dim], 1 / np.sum(1 / members[:, dim]), value], atol=1e-12)


def on_stubs(whole, parts, block, most):
    """The same points, indexed in `parts` ranges of keys and loaded on demand; and the size of each read."""
    rows, lattice, reads = whole.top.rows, whole.lattice, []
    keys = lattice.keys(rows)
    borders = np.unique([0, *keys[np.arange(1, parts) * len(keys) // parts], lattice.key_count]).tolist()
    blocks = []
    for first, stop in itertools.pairwise(borders):
        if (mine := (first <= keys) & (keys < stop)).any():
            tree = build_tree(rows[mine], keys[mine], lattice.dim)
            blocks.append(blocks_of(tree, lattice, first, stop, block))

    def read(starts, counts, out):
        reads.append(len(out))
        out[:] = rows[ranges(starts, counts)]

    return Index(tree_of_blocks(blocks, lattice), lattice, read, most), reads


def assert_same_bits(whole, loading, targets, **fixed):
    ordered, _ = order_targets(targets)
    method, targets = untuned_method(fixed, targets.shape[1], whole.count), ordered.positions
    expected, found = (
        evaluate(index, method, 0.0, np.arange(1), ordered, Layers(std=True, gradient=True))
        for index in (whole, loading)
    )
    for layer in ("value", "std", "gradient"):
        assert_array_equal(getattr(found, layer), getattr(expected, layer))
    loading.unload()
    assert_array_equal(loading.distances(targets, 0.2, True), whole.distances(targets, 0.2, True))


@given(clouds(most=2000).filter(lambda points: points.shape[1] < 4), st.integers(1, 6), st.integers(8, 300))
def test_stubs_give_the_same_bits_however_the_points_are_cut(points, parts, block):
    dim = points.shape[1]
    whole = index_in_memory(table(points), dim)
    loading, _ = on_stubs(whole, parts, block, most=700)
    assert_same_bits(whole, loading, 1.4 * uniform(12, dim) - 0.2, kernel="thin_plate_spline")


@pytest.mark.parametrize("kernel", ["linear", "quintic"])
def test_a_small_budget_splits_the_work_and_changes_no_bit(kernel):
    points = uniform(30_000)
    whole = index_in_memory(table(points[np.sin(20 * points[:, 0]) > -0.5]), 2)
    loading, reads = on_stubs(whole, parts=3, block=64, most=3500)
    assert_same_bits(whole, loading, uniform(300, seed=1), kernel=kernel)
    assert max(reads) <= 3500 < sum(reads)
