"""A prediction that is NaN must never look like a good one."""

import numpy as np
import pytest

from rbfpipe import Interpolator
from rbfpipe.rbf.estimator import Rbf
from rbfpipe.rbf.kinds import CLASSES, DEGREES, NUMBERS
from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.tuning.choose import untuned_method
from rbfpipe.rbf.tuning.comparison import Comparison, Evidence
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, HoleSample
from rbfpipe.rbf.tuning.holes import Targets, draw_holes
from tests.rbf.oracles import uniform


@pytest.mark.parametrize("kind", [NUMBERS, DEGREES, CLASSES], ids=lambda kind: kind.name)
@pytest.mark.parametrize("observed", [[0.0, 1.0, 0.5], [0.5, 0.5, 0.5]])
def test_a_missing_prediction_is_as_bad_as_the_worst(kind, observed):
    observed = np.tile(np.array(observed)[:, None], kind.width)
    errors = kind.errors(observed + np.array([[np.nan], [3.0], [0.0]]), observed)
    assert errors[0] >= errors[1] > errors[2] == 0


def test_a_method_that_fails_at_its_hardest_holes_does_not_win(monkeypatch):
    points = uniform(500)
    index = index_in_memory(np.column_stack([points, np.ones(500), np.sin(9 * points[:, 0])]), 2)
    holes = draw_holes(index, 0.0, Targets(uniform(500, seed=1)), 400)
    validator = CrossValidation([HoleSample(index, holes, np.array([[0]]))], 0.0)
    sound, failing = (untuned_method({"kernel": "linear", "smoothing": s}, 2, 500) for s in (0.0, 1e-9))

    def predict(estimator, points, numbers, targets, layers, real=Rbf.predict_from_patches):
        surface = real(estimator, points, numbers, targets, layers)
        if estimator.method.smoothing == failing.smoothing:
            errors = np.abs(surface.value - validator.observed)
            surface.value[errors > np.nanquantile(errors, 0.9)] = np.nan
        return surface

    monkeypatch.setattr(Rbf, "predict_from_patches", predict)
    comparison = Comparison(validator, width=1)
    comparison.balance(sound, 0)
    assert comparison.beats(sound, failing, 0, Evidence(1.0, 0.01))
    assert not comparison.beats(failing, sound, 0, Evidence(0.0, 0.0))


def test_holes_that_hide_a_whole_island_do_not_stop_the_tuning():
    """No method can predict such a point. Its penalty would drown the differences between the methods."""
    points = uniform(600)
    islands = [
        [(x + dx, y + dy) for dx, dy in 1e-3 * np.array([(-1, -1), (1, -1), (0, 1), (-1, -1)])]
        for x, y in points[:30]
    ]
    values = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1])
    targets = 0.1 + 0.8 * uniform(200, seed=1)
    surface = Interpolator(points, values, kernel="auto", barriers=islands, outliers="keep")
    assert surface.method["degree"] > 1
    assert np.abs(surface(targets) - np.sin(3 * targets[:, 0]) * np.cos(2 * targets[:, 1])).max() < 1e-4
