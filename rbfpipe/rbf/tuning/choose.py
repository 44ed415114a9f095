"""The method for each value: what the user fixed, the rest tuned, and its cross-validated error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.outliers import OutlierTest, can_test, spikes
from rbfpipe.rbf.kernels import has_shape
from rbfpipe.rbf.method import Method, group_columns
from rbfpipe.rbf.transforms import PLAIN, Quantity, Transform
from rbfpipe.rbf.tuning.candidates import FEWEST_TO_TUNE, Candidates
from rbfpipe.rbf.tuning.comparison import Comparison
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, Sample, Validation
from rbfpipe.rbf.tuning.holes import doubled
from rbfpipe.rbf.tuning.savings import may_narrow, narrowed, needs_no_growth
from rbfpipe.rbf.tuning.search import Search
from rbfpipe.rbf.tuning.steps import tune

TUNING_HOLES = 2400  # tells methods 1% apart on most data, in about two seconds
CHECKING_HOLES = 400  # gives a fixed method's error to about a tenth
_CUBIC_WORK, _FEWEST_HOLES = 10**10, 4  # patches of more than about 160 points get fewer holes
_VALIDATING_WORK = 8 * _CUBIC_WORK  # a validation is made once, and a search many times
_GLANCING_WORK = _CUBIC_WORK // 64  # 300 holes at the default size, to compare two surfaces
_TESTED_PER_HOLE = 32  # a sample with no more points than this for each hole is searched whole for suspects
# Suspects that raise the mean squared error by less than this factor move the smoothing by one step at most.
# They are then taken for part of the noise, which the method should suit, since they stay in the fit.
_SWAYING = 3.0

_TUNABLE = ("kernel", "degree", "epsilon", "smoothing", "anisotropy", "local_anisotropy")


class Choice(NamedTuple):
    method: Method
    validation: Validation
    candidates: list[tuple[Method, float]]  # with their error over the chosen method's, best first


def open_settings(fixed: dict[str, Any]) -> list[str]:
    """The settings that are left to tune."""
    scale_free = "kernel" not in fixed or not has_shape(fixed["kernel"])
    return [key for key in _TUNABLE if key not in fixed and not (key == "epsilon" and scale_free)]


def untuned_method(fixed: dict[str, Any], dim: int, points: int) -> Method:
    """The method at which tuning starts, and the only one if no setting is open. Not for the sphere."""
    candidates = Candidates(fixed, dim, points)
    return candidates.method(candidates.first())


def affordable(sample: Sample, patch_points: int, work: int = _CUBIC_WORK) -> Sample:
    """With fewer holes, if the patches are very large."""
    most = max(work // min(patch_points, sample.index.count) ** 3, _FEWEST_HOLES)
    return sample._replace(holes=sample.holes[:most], rows=sample.rows[:most])


def choose_methods(
    samples: Sequence[Sample],
    sphere_radius: float,
    settings: Sequence[dict[str, Any]],
    transform: Transform = PLAIN,
    shun_suspects: bool = False,
) -> list[Choice]:
    """One choice for each value of the samples, given the `Method` fields that are fixed for it.

    With `shun_suspects`, those that would sway the choice have no say in it, but count in its validation.
    """
    dim, points = samples[0].index.lattice.dim - bool(sphere_radius), max(s.index.count for s in samples)
    largest = max(untuned_method(fixed, dim, points).patch_points for fixed in settings)
    searched = [affordable(sample, largest) for sample in samples]
    # A method that is too bold loses more in a hard gap than a cautious one does in an easy gap.
    searched = [sample._replace(holes=doubled(sample.holes, sample.rows)) for sample in searched]
    shared, rankings, methods = Comparison(CrossValidation(searched, sphere_radius, transform)), [], []
    for value, fixed in enumerate(settings):
        if not open_settings(fixed) or points < FEWEST_TO_TUNE:
            search = Search(fixed, shared, value)
            methods.append(search.method(search.candidates.first()))
            rankings.append([(methods[-1], 1.0)])
            continue
        if needs_no_growth(shared.validator, untuned_method(fixed, dim, points)):
            fixed = {"gap_growth": 1.0} | fixed
        search = Search(fixed, shared, value)
        if shun_suspects:
            own = [
                _without_suspects(s, sphere_radius, transform) for s in _of_value(searched, transform, value)
            ]
            if any(sample.left_out for sample in own):
                sound = Search(fixed, Comparison(CrossValidation(own, sphere_radius, transform)), 0)
                search = sound if search.first_loss() > _SWAYING * sound.first_loss() else search
        ranking = search.ranking(method := tune(search))
        if "overlap" not in fixed and may_narrow(shared.validator, method):
            work = _GLANCING_WORK // len(samples)
            own = [affordable(s, method.patch_points, work) for s in _of_value(samples, transform, value)]
            method = narrowed(CrossValidation(own, sphere_radius, transform), method)
        methods.append(method)
        rankings.append([(replace(tried, overlap=method.overlap), error) for tried, error in ranking])
    choices: dict[int, Choice] = {}
    for method, values in group_columns(methods).items():
        own = [affordable(sample, method.patch_points, _VALIDATING_WORK) for sample in samples]
        validator = CrossValidation(own, sphere_radius, transform)
        for value, validation in zip(values, validator.validate(method, values), strict=True):
            choices[value] = Choice(method, validation, rankings[value])
    return [choices[value] for value in range(len(settings))]


def _of_value(samples: Sequence[Sample], transform: Transform, value: int) -> list[Sample]:
    return [sample._replace(columns=sample.columns[:, transform.columns([value])]) for sample in samples]


def _without_suspects(sample: Sample, sphere_radius: float, transform: Transform) -> Sample:
    """The sample of one value, less the points that are suspect at any of its steps."""
    index, quantities = sample.index, [Quantity(columns, transform) for columns in sample.columns]
    if not can_test(index.count, index.lattice.dim - bool(sphere_radius)):
        return sample
    if index.count <= _TESTED_PER_HOLE * len(sample.holes):
        places = index.rows(0, index.count)
    else:
        gross = spikes(index.loaded, index.lattice.dim, quantities, len(sample.holes) // len(quantities))
        places = np.concatenate([sample.rows, index.loaded[gross]])
    test = OutlierTest(index, sphere_radius, quantities)
    suspects = test.suspects(places, test.floors())
    sound = ~np.isin(index.lattice.keys(sample.rows), index.lattice.keys(suspects.positions))
    if not len(suspects.scores) or not sound.any():
        return sample
    return sample._replace(holes=sample.holes[sound], rows=sample.rows[sound], left_out=suspects)
