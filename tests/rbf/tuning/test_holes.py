"""Holes, measured by brute force beside the gaps that the targets face."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.tuning.holes import Holes, Targets, draw_holes
from tests.rbf.oracles import uniform

EVEN = uniform(3000)
STRIPES = (dense := uniform(6000))[dense[:, 0] % 0.2 < 0.1]


def holes_for(points, targets):
    index = index_in_memory(np.column_stack([points, np.ones((len(points), 2))]), 2, 0.0, (), None)
    holes, rows, *_ = draw_holes(index, 0.0, Targets(targets), 1000)
    return holes, rows[:, :2]


def gaps_left(points, holes, hidden):
    is_left = cdist(holes[:, :2], points) > holes[:, 2:]
    return np.where(is_left, cdist(hidden, points), np.inf).min(axis=1)


@pytest.mark.parametrize("points", [EVEN, STRIPES])
def test_hidden_points_are_as_far_from_the_data_as_the_targets(points):
    targets = uniform(1000, seed=1) * [0.9, 1]
    holes, hidden = holes_for(points, targets)
    gaps, shares = gaps_left(points, holes, hidden), [0.25, 0.5, 0.75, 0.9]
    real = cdist(targets, points).min(axis=1)
    assert gaps.min() > 0
    assert np.quantile(gaps, shares) == pytest.approx(np.quantile(real, shares), rel=0.1)
    assert gaps_left(points, Holes(holes, hidden).doubled().balls, hidden) == pytest.approx(gaps, rel=1e-3)


def test_targets_at_the_edge_of_a_wide_gap_get_holes_as_wide_as_the_gap():
    targets = uniform(1000, seed=1) * [0.01, 1] + [0.31, 0]
    holes, hidden = holes_for(STRIPES, targets)
    assert np.median(holes[:, 2]) == pytest.approx(0.05, rel=0.2)
    assert np.median(gaps_left(STRIPES, holes, hidden)) < 0.025
