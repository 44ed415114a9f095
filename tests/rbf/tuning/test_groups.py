"""Cross-validation hides a point's whole group."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from rbfpipe.model.digests import name_numbers
from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.tuning.choose import untuned_estimator
from rbfpipe.rbf.tuning.cross_validation import ENOUGH_TO_MEASURE, CrossValidation, HoleSample
from rbfpipe.rbf.tuning.groups import Groups, nearest_outside
from rbfpipe.rbf.tuning.holes import Targets, draw_holes
from rbfpipe.rbf.tuning.left_out import left_out_residuals
from tests.rbf.oracles import uniform


def indexed(points, values, names=None):
    groups = [] if names is None else [name_numbers(names)]
    index = index_in_memory(np.column_stack([points, np.ones(len(points)), values, *groups]), points.shape[1])
    index.has_groups = names is not None
    return index


def casts(count=60, levels=40, depth=3.0):
    """They are longer than they are apart, so no round hole hides one. Each has a value of its own."""
    points = np.column_stack(
        [uniform(count).repeat(levels, axis=0), np.tile(np.linspace(0, depth, levels), count)]
    )
    return indexed(points, np.random.default_rng(0).normal(size=count).repeat(levels))


def tracks(count=12, length=200):
    """Each has a value of its own. The last has no name."""
    track = np.arange(count).repeat(length)
    points = np.column_stack([uniform(count * length)[:, 0], track / count])
    names = [f"track {number}" if number < count - 1 else "" for number in track]
    return indexed(points, (-1.0) ** track, names)


@pytest.mark.parametrize("make", [casts, tracks])
@pytest.mark.parametrize("radius", [0.0, 0.12])
def test_the_nearest_point_of_another_group_is_that_of_brute_force(make, radius):
    index = make()
    every, dim = index.rows(0, index.count), index.lattice.dim
    rows = every[::17]
    if index.has_groups:
        is_own = (rows[:, -1:] == every[:, -1]) & (rows[:, -1:] != 0)
    else:
        is_own = cdist(rows[:, :2], every[:, :2]) == 0
    distances = cdist(rows[:, :dim], every[:, :dim])
    expected = np.where(is_own | (distances <= radius), np.inf, distances).min(axis=1)

    groups, points = Groups.in_index(index, 0.0, rows), rows[:, :dim].copy()
    found, nearest = nearest_outside(index, groups, points, np.full(len(rows), radius))
    np.testing.assert_allclose(found, expected, rtol=2e-4)
    np.testing.assert_allclose(np.linalg.norm(nearest[:, :dim] - points, axis=1), found)


@pytest.mark.parametrize("make", [casts, tracks])
def test_no_point_is_predicted_from_its_own_group(make):
    """Other groups say nothing of a point's value, so the error cannot be below the values' spread."""
    index = make()
    dim = index.lattice.dim
    low, high = index.top.boxes[0]
    holes = draw_holes(index, 0.0, Targets(low + uniform(400, dim=dim, seed=1) * (high - low)), 400)
    validator = CrossValidation([HoleSample(index, holes, np.array([[0]]))], 0.0)
    predicted = validator.predict(
        untuned_estimator({"kernel": "linear"}, dim, index.count), ENOUGH_TO_MEASURE
    )
    assert np.std(predicted.value - validator.observed) > 0.9 * np.std(validator.observed)


@pytest.mark.parametrize("surveys", [1, 2])
def test_a_dense_survey_is_not_hidden_as_a_whole(surveys):
    """Its middle is far from every other point, and no target is."""
    points = uniform(4000)
    index = indexed(points, points[:, 0], [f"survey {int(x * surveys)}" for x in points[:, 0]])
    holes = draw_holes(index, 0.0, Targets(uniform(400, seed=1)), 400)
    assert np.median(holes.gaps) < 1 / np.sqrt(len(points))


def test_each_cast_gives_the_regression_one_residual():
    residuals = left_out_residuals(casts(count=50), 0.0, [0])
    assert len(residuals) == 50
    assert residuals.std() > 0.8


def test_a_few_casts_give_the_regression_their_single_points():
    assert len(left_out_residuals(casts(count=4), 0.0, [0])) == 160
