"""The estimator for each value: what the user has fixed, with the rest tuned."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.outliers import OutlierTest, can_test
from rbfpipe.rbf.cleaning.sampling import find_spikes
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.estimator import Estimator, Rbf, surface_dim
from rbfpipe.rbf.kernels import NEAREST, has_shape
from rbfpipe.rbf.method import Method, default_patch_points
from rbfpipe.rbf.nearest import Nearest
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.tuning.candidates import FEWEST_TO_TUNE, HIGHEST_DEGREE, WHOLE_FIT, Candidates
from rbfpipe.rbf.tuning.comparison import Comparison
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, HoleSample
from rbfpipe.rbf.tuning.pooled_search import Comparisons, Found, tune_with_pooling
from rbfpipe.rbf.tuning.reach import pooling_for, wanted_size
from rbfpipe.rbf.tuning.savings import may_narrow, narrowed, needs_no_growth
from rbfpipe.rbf.tuning.search import Search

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
    candidates = Candidates(fixed, dim, points, sphere, is_pooled=bool(fixed.get("pooling")))
    return candidates.method(candidates.first())


def untuned_estimator(fixed: Fixed, dim: int, points: int, sphere: bool = False) -> Estimator:
    """The estimator that the settings name, with the default for any that is open."""
    if fixed.get("kernel") == NEAREST:
        patches = untuned_method({"kernel": "linear"}, dim, points, sphere)
        return Nearest(patches.patch_points, patches.overlap)
    return Rbf(untuned_method(fixed, dim, points, sphere))


def stated_estimator(fixed: Fixed, index: Index, sphere_radius: float) -> Estimator:
    """The `untuned_estimator` for these points, with the pooling that its smoothing calls for."""
    dim, is_sphere = surface_dim(index, sphere_radius), bool(sphere_radius)
    estimator = untuned_estimator(fixed, dim, index.count, is_sphere)
    if "pooling" in fixed or not isinstance(estimator, Rbf):
        return estimator
    size = wanted_size(estimator.method, index, sphere_radius)
    if not size:
        return estimator
    pooled = fixed | {"pooling": pooling_for(size, index, sphere_radius)}
    return untuned_estimator(pooled, dim, max(round(index.count / size), FEWEST_TO_TUNE), is_sphere)


def choose_estimators(
    samples: Sequence[HoleSample], settings: Sequence[Fixed], conditions: Conditions
) -> list[Choice]:
    """One choice for each value of the samples, given the settings that are fixed for it."""
    chooser = _Chooser(samples, conditions)
    return [chooser.choice(value, fixed) for value, fixed in enumerate(settings)]


class _Chooser:
    """Chooses for one value after another. Values that try the same method share its fits."""

    def __init__(self, samples: Sequence[HoleSample], conditions: Conditions) -> None:
        self._samples = samples
        self._conditions = conditions
        self._fullest = max((sample.index for sample in samples), key=lambda index: index.count)
        self._dim = surface_dim(self._fullest, conditions.sphere_radius)
        self._comparisons: dict[Cover, Comparisons] = {}

    def choice(self, value: int, fixed: Fixed) -> Choice:
        if not open_settings(fixed):
            return _only(stated_estimator(fixed, self._fullest, self._conditions.sphere_radius))
        if self._fullest.count < FEWEST_TO_TUNE:  # the holes still give a default epsilon its scale
            search = Search(fixed, self._shared_comparisons(fixed).at(0.0), value)
            return _only(Rbf(search.method(search.candidates.first())))
        found = self._found_for_large_patches(value, fixed) or self._found(value, fixed, HIGHEST_DEGREE)
        changes: Fixed = {"pooling": found.pooling}
        if "patch_points" in fixed:
            changes["patch_points"] = fixed["patch_points"]
        if "overlap" not in fixed:
            changes["overlap"] = self._overlap(
                value, replace(found.method, **changes), found.search.validator
            )
        ranking = found.search.ranking(found.method)
        return Choice(
            Rbf(replace(found.method, **changes)),
            [(Rbf(replace(tried, **changes)), error) for tried, error in ranking],
        )

    def _found_for_large_patches(self, value: int, fixed: Fixed) -> Found | None:
        """The best smoothed method for large patches. None if they are not large, or if an exact one is best.

        Large patches leave time for few holes and candidates, among which noise hides the best smoothing.
        Patches of the usual size find that as well, since they pool their points. They are held to a low
        degree, because a high one that suited them would not suit larger ones.
        """
        patch_points = min(fixed.get("patch_points", 0), self._fullest.count)
        largest_usual = max(
            WHOLE_FIT, default_patch_points(fixed.get("degree", 1), self._dim, is_pooled=True)
        )
        if patch_points <= largest_usual or fixed.get("smoothing") == 0:
            return None
        usual = {key: setting for key, setting in fixed.items() if key not in ("patch_points", "pooling")}
        found = self._found(value, usual, highest_degree=1)
        if not found.method.smoothing:
            return None
        large = replace(found.method, patch_points=fixed["patch_points"])
        radius = self._conditions.sphere_radius
        pooling = pooling_for(wanted_size(large, self._fullest, radius), self._fullest, radius)
        return found._replace(pooling=fixed.get("pooling", pooling))

    def _found(self, value: int, fixed: Fixed, highest_degree: int) -> Found:
        def new_search(comparison: Comparison, value: int) -> Search:
            own = {key: setting for key, setting in fixed.items() if key != "pooling"}
            validator = comparison.validator
            if needs_no_growth(validator, untuned_method(own, self._dim, validator.points)):
                own = {"gap_growth": 1.0} | own
            return Search(own, comparison, value, highest_degree)

        comparisons = self._shared_comparisons(fixed)
        if self._conditions.shuns_suspects and (sound := self._sound_comparisons(comparisons, value, fixed)):
            loss = new_search(comparisons.at(0.0), value).first_loss()
            if loss > _SWAYING * new_search(sound.at(0.0), 0).first_loss():
                comparisons, value = sound, 0
        return tune_with_pooling(comparisons, lambda one: new_search(one, value), fixed.get("pooling"))

    def _overlap(self, value: int, method: Method, searched: CrossValidation) -> float:
        """The method's own, or a narrower one if that saves time and costs nothing."""
        conditions = self._conditions
        if not may_narrow(searched, method, conditions.resolution):
            return method.overlap
        work = _NARROWING_WORK // len(self._samples)
        few_holes = [
            sample.of_values([value], conditions.width).affordable(method.patch_points, work)
            for sample in self._samples
        ]
        validator = CrossValidation(few_holes, conditions.sphere_radius, conditions.threads)
        return narrowed(validator, method).overlap

    def _shared_comparisons(self, fixed: Fixed) -> Comparisons:
        """Those of all the values whose search starts with the same patches."""
        cover = self._first_cover(fixed)
        if cover not in self._comparisons:
            # A method that is too bold loses more in a hard gap than a cautious one does in an easy gap. So
            # the search uses holes of twice the radius.
            samples = [sample.affordable(cover.patch_points, SEARCH_WORK) for sample in self._samples]
            samples = [sample._replace(holes=sample.holes.doubled()) for sample in samples]
            self._comparisons[cover] = self._new_comparisons(samples, cover)
        return self._comparisons[cover]

    def _sound_comparisons(self, shared: Comparisons, value: int, fixed: Fixed) -> Comparisons | None:
        """Those of one value alone, less its suspects. None if it has none."""
        conditions = self._conditions
        samples = [
            _without_suspects(sample.of_values([value], conditions.width), conditions.sphere_radius)
            for sample in shared.at(0.0).validator.samples
        ]
        if all(sample.left_out is None for sample in samples):
            return None
        return self._new_comparisons(samples, self._first_cover(fixed))

    def _new_comparisons(self, samples: Sequence[HoleSample], cover: Cover) -> Comparisons:
        validator = CrossValidation(samples, self._conditions.sphere_radius, self._conditions.threads)
        if self._fullest.count >= FEWEST_TO_TUNE:
            validator = validator.without_hopeless_holes(cover)
        return Comparisons(Comparison(validator, self._conditions.width))

    def _first_cover(self, fixed: Fixed) -> Cover:
        unpooled = fixed | {"pooling": 0.0, "gap_growth": 1.0}
        is_sphere = bool(self._conditions.sphere_radius)
        return untuned_method(unpooled, self._dim, self._fullest.count, is_sphere).cover


def _only(estimator: Estimator) -> Choice:
    return Choice(estimator, [(estimator, 1.0)])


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
    suspects = test.suspects_around(tested, test.limits())
    is_sound = ~np.isin(index.lattice.keys(sample.holes.rows), index.lattice.keys(suspects.rows))
    if not len(suspects.scores) or not is_sound.any():
        return sample
    return sample._replace(holes=sample.holes.take(is_sound), left_out=suspects)
