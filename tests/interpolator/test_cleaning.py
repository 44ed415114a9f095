"""Outliers, lines and a tuned scale, for points in memory."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rbfpipe
from examples.surveys import flight_lines
from rbfpipe import InputError, Interpolator, RbfpipeWarning
from tests.pipeline.jobs import nodes, scatter, wave

TARGETS = scatter(100, 9)


@pytest.mark.filterwarnings("ignore:3 values are left out")
@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_each_column_drops_its_own_blunders(dim):
    points, targets = scatter(1500, 0, dim), scatter(50, 1, dim)
    values = np.sin(points.sum(axis=1))[:, None] + np.random.default_rng(0).normal(0, 0.02, (1500, 3))
    spoilt, gaps = values.copy(), values.copy()
    for rows, column in (([3, 500], 0), ([7], 2)):
        spoilt[rows, column], gaps[rows, column] = 20, np.nan
    surface = Interpolator(points, spoilt, kernel="linear", outliers="drop", merge_distance=0)
    assert surface.dropped == 2
    assert_allclose(surface(targets), Interpolator(points, gaps, kernel="linear", merge_distance=0)(targets))
    copy = pickle.loads(pickle.dumps(surface))
    assert copy.dropped == 2
    assert_array_equal(copy(targets), surface(targets))


def test_only_a_tuned_fit_warns_unasked():
    values = wave(*(points := scatter(300)).T)
    values[10] = 99
    Interpolator(points, values)
    with pytest.warns(RbfpipeWarning, match="1 suspect.* 99 for"):
        Interpolator(points, values, kernel="auto")
    with pytest.raises(InputError, match="outliers"):
        Interpolator(points, values, outliers="remove")


def test_lines_are_levelled_as_in_a_run():
    table, truth = flight_lines()
    surface = pickle.loads(pickle.dumps(Interpolator(table[["x", "y"]], table.mag, line=table.line)))
    added = (table.mag - truth(table.x.values, table.y.values)).groupby(table.line).mean()
    assert_allclose([surface.offsets[name] for name in added.index], added - added.median(), atol=0.4)
    grid = rbfpipe.to_grid(table, ["x", "y"], ["mag"], line="line", spacing=200, kernel="thin_plate_spline")
    assert_allclose(surface(nodes(grid)), grid.mag.values.ravel(), atol=0.1)


def test_a_tuned_scale_undoes_a_change_of_unit():
    points, unit = scatter(600), np.array([1, 5000])
    surface = Interpolator(points * unit, wave(*points.T), axis_scale="auto")
    assert 1 / 3 < surface.method["axis_scale"][1] * 5000 < 3
    assert abs(surface(TARGETS * unit) - wave(*TARGETS.T)).mean() < 2e-3
    again = Interpolator(points * unit, wave(*points.T), **surface.method)
    for other in (again, pickle.loads(pickle.dumps(surface))):
        assert_array_equal(other(TARGETS * unit), surface(TARGETS * unit))
