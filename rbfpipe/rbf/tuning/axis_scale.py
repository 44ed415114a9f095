"""`axis_scale: auto`: the factors on the axes under which the points predict each other best.

A round hole in a cast or a drill hole is filled from the same cast, which says nothing about the scale across
casts. So here *slabs* are hidden: all the points within an interval of one coordinate. The groups of the
points that are predicted are hidden too, so those lie between the casts as well as between the levels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.estimator import Estimator, predict_anywhere
from rbfpipe.rbf.kinds import Kind
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.surface import Layers
from rbfpipe.rbf.tuning.candidates import FEWEST_TO_TUNE
from rbfpipe.rbf.tuning.groups import Groups

_FOLDS = 4  # for each axis
_HIDDEN_SHARE = 0.1  # of the points, in each fold
_LARGEST_GROUP = 0.3  # of the points. Too little would be left without a larger group, so it is not hidden
_PREDICTED = 120  # of those that are hidden in a fold
_PROBES = 500  # places at which the distance to the data is measured
_SAME_UNIT = 10.0  # axes whose extents differ by less than this factor start unscaled
_MOST_MOVES = 12  # along one axis, each by a factor of two
_STANDARD_ERRORS = 1.5  # by which a move must win


class Trial(NamedTuple):
    """The points on which a scale is tried, and how they predict each other."""

    rows: Floats  # unscaled, with one value, which any column of groups follows
    groups: Groups  # of the rows
    dim: int
    kind: Kind
    sphere_radius: float
    index_at: Callable[[Floats, Floats], Index]  # of some of the rows, under some factors
    estimator_for: Callable[[Index], Estimator]

    @property
    def positions(self) -> Floats:
        return Columns(self.dim).positions(self.rows)


class _Fold(NamedTuple):
    is_kept: Flags
    predicted: Ints  # some of the hidden rows


def starting_scale(extents: Floats, first_free: int) -> Floats:
    """Factors that make each axis from `first_free` on about as long as those before, if it differs much."""
    scale = np.ones(len(extents))
    for axis in _free_axes(extents, first_free):
        ratio = extents[:first_free].max() / extents[axis]
        if not 1 / _SAME_UNIT < ratio < _SAME_UNIT:
            scale[axis] = float(f"{ratio:.1g}")
    return scale


def tune_axis_scale(trial: Trial, first_free: int) -> Floats:
    """The factor for each axis. Those before `first_free` are 1."""
    extents = np.ptp(trial.positions, axis=0)
    scale = starting_scale(extents, first_free)
    free = _free_axes(extents, first_free)
    if not free or len(trial.rows) < FEWEST_TO_TUNE:
        return scale
    folds = _folds(trial, scale)
    if not folds:
        return scale
    errors = _errors(trial, folds, scale)
    for axis in free + free[:-1]:  # the earlier axes get a second turn, now that the later ones have moved
        for factor in (2.0, 0.5):
            moves = 0
            while moves < _MOST_MOVES:
                challenger = scale.copy()
                challenger[axis] *= factor
                challenger_errors = _errors(trial, folds, challenger)
                lead = errors - challenger_errors
                if not lead.mean() > _STANDARD_ERRORS * lead.std() / np.sqrt(len(lead)):
                    break
                scale, errors = challenger, challenger_errors
                moves += 1
            if moves:  # there is no need to try the other direction
                break
    return scale


def _free_axes(extents: Floats, first_free: int) -> list[int]:
    """Those from `first_free` on along which the points differ, if they differ along the earlier ones too."""
    if not extents[:first_free].any():
        return []
    return [axis for axis in range(first_free, len(extents)) if extents[axis]]


def _folds(trial: Trial, scale: Floats) -> list[_Fold]:
    """Each fold hides slabs across one axis.

    A slab reaches as far to each side as a typical place among the points lies from its nearest point, along
    that axis.
    """
    random, positions = np.random.default_rng(0), trial.positions
    starts, ends = positions[random.integers(len(positions), size=(2, _PROBES))] * scale
    places = starts + random.uniform(0, 0.2, (_PROBES, 1)) * (ends - starts)
    _, nearest = trial.index_at(trial.rows, scale).nearest(places)
    half_widths = np.abs(Columns(trial.dim).positions(nearest) - places).mean(axis=0) / scale
    folds = []
    for axis in np.repeat(np.arange(trial.dim), _FOLDS):
        is_hidden = np.zeros(len(positions), bool)
        for centre in random.permutation(positions[:, axis]):
            is_hidden |= np.abs(positions[:, axis] - centre) <= half_widths[axis]
            if is_hidden.mean() >= _HIDDEN_SHARE:
                break
        if not is_hidden.all():
            folds.append(_with_groups_hidden(trial, is_hidden, random.permutation(np.flatnonzero(is_hidden))))
    return [fold for fold in folds if fold.is_kept.any()]


def _with_groups_hidden(trial: Trial, is_in_slabs: Flags, candidates: Ints) -> _Fold:
    """Hide the groups of the candidates in turn, until they add their share to the slabs."""
    if trial.groups.are_none:
        return _Fold(~is_in_slabs, candidates[:_PREDICTED])
    is_hidden, may_be_predicted = is_in_slabs.copy(), np.zeros(len(is_in_slabs), bool)
    for row in candidates[:_PREDICTED]:
        is_in_group = trial.groups.take(slice(row, row + 1)).hold(trial.rows)
        may_be_predicted[row] = True
        if is_in_group.mean() <= _LARGEST_GROUP:
            is_hidden |= is_in_group
            may_be_predicted |= is_in_group
        if is_hidden.mean() - is_in_slabs.mean() >= _HIDDEN_SHARE:
            break
    return _Fold(~is_hidden, candidates[may_be_predicted[candidates]][:_PREDICTED])


def _errors(trial: Trial, folds: list[_Fold], scale: Floats) -> Floats:
    """The absolute error at each predicted point. Blunders sway those less than they would squared ones."""
    errors = []
    for fold in folds:
        index = trial.index_at(trial.rows[fold.is_kept], scale)
        observed = Columns(trial.dim).data(trial.rows[fold.predicted])[:, : trial.kind.width]
        surface = predict_anywhere(
            trial.estimator_for(index),
            index,
            trial.sphere_radius,
            np.arange(trial.kind.width),
            trial.positions[fold.predicted] * scale,
            Layers(),
        )
        errors.append(trial.kind.errors(surface.value, observed))
    return np.concatenate(errors)
