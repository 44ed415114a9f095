"""The estimator for each value: what the user has fixed, with the rest tuned."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.outliers import OutlierTest, can_test
from rbfpipe.rbf.cleaning.sampling import find_spikes
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.estimator import Estimator, Rbf, surface_dim
from rbfpipe.rbf.kernels import NEAREST, has_shape
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.nearest import Nearest
from rbfpipe.rbf.tuning.candidates import FEWEST_TO_TUNE, Candidates
from rbfpipe.rbf.tuning.comparison import Comparison
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, HoleSample
from rbfpipe.rbf.tuning.savings import may_narrow, narrowed, needs_no_growth
from rbfpipe.rbf.tuning.search import Search
from rbfpipe.rbf.tuning.strategy import tune

SEARCH_WORK = 10**10  # for `HoleSample.affordable`: patches of more than about 160 points get fewer holes
_NARROWING_WORK = SEARCH_WORK // 64  # 300 holes at the default size are enough to compare two surfaces
_TESTED_PER_HOLE = 32  # an index with no more points than this for each hole is searched whole for suspects
# Suspects that raise the mean squared error by less than this factor move the smoothing by one step at most.
# They are then taken for part of the noise, which the method should suit, since they stay in the fit.
_SWAYING = 3.0

_TUNABLE = ("kernel", "degree", "epsilon", "smoothing", "anisotropy", "local_anisotropy")

Fixed = dict[str, Any]  # the fields of a `Method` that are not to be tuned


class Choice(NamedTuple):
    estimator: Estimator
    ranking: list[tuple[Estimator, float]]  # all that were tried, with their error over its own, best first


class Conditions(NamedTuple):
    """What the search must know beside the holes."""

    sphere_radius: float
    width: int  # the columns that each value takes
    shuns_suspects: bool  # whether suspects that would sway the choice have no say in it
    resolution: float  # the shortest length that the output shows; 0 if it can show any detail
    threads: int


def open_settings(fixed: Fixed) -> list[str]:
    """The settings that are left to tune."""
    if fixed.get("kernel") == NEAREST:
        return []
    takes_epsilon = "kernel" in fixed and has_shape(fixed["kernel"])
    return [key for key in _TUNABLE if key not in fixed and (key != "epsilon" or takes_epsilon)]


def untuned_method(fixed: Fixed, dim: int, points: int, sphere: bool = False) -> Method:
    """The method at which tuning starts, and the only one if no setting is open."""
    candidates = Candidates(fixed, dim, points, sphere)
    return candidates.method(candidates.first())


def untuned_estimator(fixed: Fixed, dim: int, points: int, sphere: bool = False) -> Estimator:
    """The estimator that the settings name, with the default for any that is open."""
    if fixed.get("kernel") == NEAREST:
        patches = untuned_method({"kernel": "linear"}, dim, points, sphere)
        return Nearest(patches.patch_points, patches.overlap)
    return Rbf(untuned_method(fixed, dim, points, sphere))


def choose_estimators(
    samples: Sequence[HoleSample], settings: Sequence[Fixed], conditions: Conditions
) -> list[Choice]:
    """One choice for each value of the samples, given the settings that are fixed for it."""
    dim = surface_dim(samples[0].index, conditions.sphere_radius)
    points = max(sample.index.count for sample in samples)
    untuned = [untuned_estimator(fixed, dim, points, bool(conditions.sphere_radius)) for fixed in settings]
    choices = [Choice(estimator, [(estimator, 1.0)]) for estimator in untuned]
    to_tune = [value for value, fixed in enumerate(settings) if open_settings(fixed)]
    if not to_tune:
        return choices

    # A method that is too bold loses more in a hard gap than a cautious one does in an easy gap. So the
    # search uses holes of twice the radius.
    largest = max(estimator.cover.patch_points for estimator in untuned)
    searched = [sample.affordable(largest, SEARCH_WORK) for sample in samples]
    searched = [sample._replace(holes=sample.holes.doubled()) for sample in searched]
    validator = CrossValidation(searched, conditions.sphere_radius, conditions.threads)
    if points >= FEWEST_TO_TUNE:
        validator = validator.without_hopeless_holes(untuned[to_tune[0]].without_growth().cover)
    comparison = Comparison(validator, conditions.width)
    for value in to_tune:
        if points >= FEWEST_TO_TUNE:
            choices[value] = _tuned(samples, comparison, value, settings[value], conditions)
        else:  # the holes still give a default epsilon its scale
            search = Search(settings[value], comparison, value)
            estimator = Rbf(search.method(search.candidates.first()))
            choices[value] = Choice(estimator, [(estimator, 1.0)])
    return choices


def _tuned(
    samples: Sequence[HoleSample], comparison: Comparison, value: int, fixed: Fixed, conditions: Conditions
) -> Choice:
    """Search for one value's best method, and then make it faster where that costs nothing."""
    validator = comparison.validator
    dim = surface_dim(samples[0].index, conditions.sphere_radius)
    if needs_no_growth(validator, untuned_method(fixed, dim, validator.points)):
        fixed = {"gap_growth": 1.0} | fixed
    search = Search(fixed, comparison, value)
    if conditions.shuns_suspects:
        own_samples = [sample.of_values([value], conditions.width) for sample in validator.samples]
        search = _unswayed(search, own_samples, conditions)
    method = tune(search)
    ranking = search.ranking(method)
    if "overlap" not in fixed and may_narrow(validator, method, conditions.resolution):
        work = _NARROWING_WORK // len(samples)
        few_holes = [
            sample.of_values([value], conditions.width).affordable(method.patch_points, work)
            for sample in samples
        ]
        method = narrowed(CrossValidation(few_holes, conditions.sphere_radius, conditions.threads), method)
    return Choice(
        Rbf(method), [(Rbf(replace(tried, overlap=method.overlap)), error) for tried, error in ranking]
    )


def _unswayed(search: Search, samples: Sequence[HoleSample], conditions: Conditions) -> Search:
    """A search that leaves out the suspects, if they would sway this one. Otherwise this one."""
    sound_samples = [_without_suspects(sample, conditions.sphere_radius) for sample in samples]
    if all(sample.left_out is None for sample in sound_samples):
        return search
    validator = CrossValidation(sound_samples, conditions.sphere_radius, conditions.threads)
    first = Rbf(search.method(search.candidates.first()))
    validator = validator.without_hopeless_holes(first.without_growth().cover)
    sound = Search(search.candidates.fixed, Comparison(validator, conditions.width), 0)
    return sound if search.first_loss() > _SWAYING * sound.first_loss() else search


def _without_suspects(sample: HoleSample, sphere_radius: float) -> HoleSample:
    """The sample of one value, less the points that are suspect at any of its steps."""
    index, steps = sample.index, list(sample.data_numbers)
    if not can_test(index.count, surface_dim(index, sphere_radius)):
        return sample
    if index.count <= _TESTED_PER_HOLE * sample.count:
        tested = index.rows(0, index.count)
    else:
        data = Columns(index.lattice.dim).data(index.loaded)
        spikes = find_spikes(data, sample.data_numbers.ravel(), sample.count // len(steps))
        tested = np.concatenate([sample.holes.rows, index.loaded[spikes]])
    test = OutlierTest(index, sphere_radius, steps)
    suspects = test.suspects_around(tested, test.floors())
    is_sound = ~np.isin(index.lattice.keys(sample.holes.rows), index.lattice.keys(suspects.rows))
    if not len(suspects.scores) or not is_sound.any():
        return sample
    return sample._replace(holes=sample.holes.take(is_sound), left_out=suspects)
