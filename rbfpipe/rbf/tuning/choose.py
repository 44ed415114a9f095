"""The method for each value: what the user fixed, the rest tuned, and its cross-validated error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.rbf.kernels import has_shape
from rbfpipe.rbf.method import Method, group_columns
from rbfpipe.rbf.tuning.candidates import Candidates
from rbfpipe.rbf.tuning.comparison import Comparison
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, Sample, Validation
from rbfpipe.rbf.tuning.search import Search
from rbfpipe.rbf.tuning.steps import tune

TUNING_HOLES = 2400  # tells methods 1% apart on most data, in about two seconds
CHECKING_HOLES = 400  # gives a fixed method's error to about a tenth
_CUBIC_WORK, _FEWEST_HOLES = 10**10, 4  # patches of more than about 160 points get fewer holes
_FEWEST_TO_TUNE = 12  # points; with fewer, any evidence is chance

_TUNABLE = ("kernel", "degree", "epsilon", "smoothing", "anisotropy", "local_anisotropy")


class Choice(NamedTuple):
    method: Method
    validation: Validation
    candidates: list[tuple[Method, float]]  # with their RMSE, best first


def open_settings(fixed: dict[str, Any]) -> list[str]:
    """The settings that are left to tune."""
    scale_free = "kernel" not in fixed or not has_shape(fixed["kernel"])
    return [key for key in _TUNABLE if key not in fixed and not (key == "epsilon" and scale_free)]


def untuned_method(fixed: dict[str, Any], dim: int, points: int) -> Method:
    """The method at which tuning starts, and the only one if no setting is open. Not for the sphere."""
    candidates = Candidates(fixed, dim, points)
    return candidates.method(candidates.first())


def choose_methods(
    samples: Sequence[Sample], sphere_radius: float, settings: Sequence[dict[str, Any]]
) -> list[Choice]:
    """One choice for each value of the samples, given the `Method` fields that are fixed for it."""
    dim, points = samples[0].index.lattice.dim - bool(sphere_radius), max(s.index.count for s in samples)
    largest = min(max(untuned_method(fixed, dim, points).patch_points for fixed in settings), points)
    most = max(_CUBIC_WORK // largest**3, _FEWEST_HOLES)
    validator = CrossValidation(
        [s._replace(holes=s.holes[:most], rows=s.rows[:most]) for s in samples], sphere_radius
    )
    comparison = Comparison(validator)
    searches = [Search(fixed, comparison, column) for column, fixed in enumerate(settings)]
    methods = [
        tune(search)
        if open_settings(fixed) and validator.points >= _FEWEST_TO_TUNE
        else search.method(search.candidates.first())
        for search, fixed in zip(searches, settings, strict=True)
    ]
    choices: dict[int, Choice] = {}
    for method, columns in group_columns(methods).items():
        for column, validation in zip(columns, validator.validate(method, np.array(columns)), strict=True):
            scores = {
                tried: validation.rmse * comparison.relative_loss(tried, method, column) ** 0.5
                for tried in searches[column].tried
            }
            ranked = sorted((scores | {method: validation.rmse}).items(), key=lambda pair: pair[1])
            choices[column] = Choice(method, validation, ranked)
    return [choices[column] for column in range(len(settings))]
