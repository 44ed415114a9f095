"""Pooling against a plain recursion, and what it must leave alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe.rbf.points import pooling
from rbfpipe.rbf.points.index import index_in_memory
from tests.rbf.oracles import uniform, wave


def index_of(points, variances):
    rows = np.column_stack([points, np.broadcast_to(variances, len(points)), wave(points)])
    return index_in_memory(rows, points.shape[1], merge_distance=0.0)


def pools_by_recursion(rows, corner, sides, setting, halvings=0):
    """Halve the box along its last axis first, until it is narrow enough for the error of its mean."""
    dim = len(corner)
    if len(rows) < 2:
        return list(rows)
    weights = 1 / rows[:, dim]
    if np.prod(sides) ** (1 / dim) <= setting / np.sqrt(weights.sum()):
        mean = np.average(rows, axis=0, weights=weights)
        mean[dim] = 1 / weights.sum()
        return [mean]
    axis = dim - 1 - halvings % dim
    step = np.eye(dim)[axis] * sides[axis] / 2
    is_upper = rows[:, axis] >= corner[axis] + step[axis]
    lower = pools_by_recursion(rows[~is_upper], corner, sides - step, setting, halvings + 1)
    return lower + pools_by_recursion(rows[is_upper], corner + step, sides - step, setting, halvings + 1)


@given(st.integers(1, 4), st.integers(0, 1000), st.floats(0.01, 30), st.booleans())
def test_pools_are_the_weighted_means_of_the_widest_cells_allowed(dim, seed, setting, has_sigma):
    variances = 0.1 + 3 * uniform(200, 1, seed + 1)[:, 0] if has_sigma else 1.0
    index = index_of(uniform(200, dim, seed) ** 2, variances)
    rows, lattice = index.rows(0, index.count), index.lattice
    found = pooling.pool_rows(rows, index, setting, 0.0)
    assert_allclose(found.rows, pools_by_recursion(rows, lattice.corner, np.full(dim, lattice.side), setting))
    assert_allclose(np.bincount(found.numbers, 1 / rows[:, dim]), 1 / found.rows[:, dim])


def test_an_exact_point_is_never_pooled():
    points, is_exact = uniform(2000), np.arange(2000) % 200 == 0
    index = index_of(points, np.where(is_exact, 0.0, 1.0))
    pools = pooling.pool_rows(index.rows(0, index.count), index, 2.0, 0.0).rows
    assert len(pools) < 500
    assert sorted(pools[pools[:, 2] == 0, :2].tolist()) == sorted(points[is_exact].tolist())


def test_pools_lie_on_the_sphere():
    points = np.random.default_rng(0).normal(size=(2000, 3))
    index = index_of(7 * points / np.linalg.norm(points, axis=1, keepdims=True), 1.0)
    pools = pooling.pool_rows(index.rows(0, index.count), index, 30.0, 7.0).rows
    assert len(pools) < 200
    assert_allclose(np.linalg.norm(pools[:, :3], axis=1), 7)


def test_spans_lose_no_point_and_add_few_pools(monkeypatch):
    index = index_of(uniform(5000), 1.0)
    rows = index.rows(0, index.count)
    whole = pooling.pool_in_spans(rows, index, 0.5, 0.0)
    monkeypatch.setattr(pooling, "SPAN_POINTS", 1000)
    cut = pooling.pool_in_spans(rows, index, 0.5, 0.0)
    assert len(cut.rows) == pytest.approx(len(whole.rows), abs=5)
    assert_array_equal(np.bincount(cut.numbers), np.round(1 / cut.rows[:, 2]))
    assert_allclose(np.bincount(cut.numbers, rows[:, 3]), cut.rows[:, 3] / cut.rows[:, 2])
