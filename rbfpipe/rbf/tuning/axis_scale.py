"""`axis_scale: auto`: the factors on the axes under which the points predict each other best.

A round hole in a cast or a drill hole is filled from the same cast, which says nothing about the scale across
casts. So here *slabs* are hidden: all the points within an interval of one coordinate.
"""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.index import Index, index_in_memory
from rbfpipe.rbf.surface import Layers, evaluate_anywhere
from rbfpipe.rbf.tuning.candidates import FEWEST_TO_TUNE
from rbfpipe.rbf.tuning.choose import untuned_method

MOST_POINTS = 12_000  # to give `tune_axis_scale`
_FOLDS, _HIDDEN_SHARE, _PREDICTED = 4, 0.1, 120  # for each axis; and in each fold
_SAME_UNIT = 10.0  # axes whose extents differ by less start unscaled
_MOST_MOVES = 12  # along one axis, each by a factor of two
_STANDARD_ERRORS = 1.5  # by which a move must win
_SETTINGS = {"kernel": "polyharmonic", "power": 1.5}  # bears noise, and has no setting that depends on a unit


def tune_axis_scale(rows: Floats, dim: int, first_free: int, sphere_radius: float) -> Floats:
    """Factors for a table of unscaled points. Those before `first_free` are 1."""
    extents, scale = np.ptp(rows[:, :dim], axis=0), np.ones(dim)
    free = [axis for axis in range(first_free, dim) if extents[axis] and extents[:first_free].any()]
    for axis in free:
        ratio = extents[:first_free].max() / extents[axis]
        scale[axis] = 1.0 if 1 / _SAME_UNIT < ratio < _SAME_UNIT else float(f"{ratio:.1g}")
    if not free or len(rows) < FEWEST_TO_TUNE:
        return scale
    folds = _folds(rows, scale)
    errors = _errors(rows, folds, scale, sphere_radius)
    for axis in free + free[:-1]:
        for factor in (2.0, 0.5):
            start = scale
            for _ in range(_MOST_MOVES):
                challenger = scale * np.where(np.arange(dim) == axis, factor, 1.0)
                lead = errors - (others := _errors(rows, folds, challenger, sphere_radius))
                if not lead.mean() > _STANDARD_ERRORS * lead.std() / np.sqrt(len(lead)):
                    break
                scale, errors = challenger, others
            if scale is not start:
                break
    return scale


def _index(rows: Floats, scale: Floats) -> Index:
    return index_in_memory(np.hstack([rows[:, : len(scale)] * scale, rows[:, len(scale) :]]), len(scale))


def _folds(rows: Floats, scale: Floats) -> list[tuple[Flags, Ints]]:
    """The rows that each fold keeps, and the hidden ones that it predicts.

    Slabs are as thick as the offsets along their axis from places among the points to the nearest point.
    """
    random, dim, folds = np.random.default_rng(0), len(scale), []
    pairs = rows[random.integers(len(rows), size=(2, 500)), :dim] * scale
    places = pairs[0] + random.uniform(0, 0.2, (500, 1)) * (pairs[1] - pairs[0])
    reaches = np.abs(_index(rows, scale).nearest(places)[1][:, :dim] - places).mean(axis=0) / scale
    for axis in np.repeat(np.arange(dim), _FOLDS):
        hidden = np.zeros(len(rows), bool)
        for centre in random.permutation(rows[:, axis]):
            hidden |= np.abs(rows[:, axis] - centre) <= reaches[axis]
            if hidden.mean() >= _HIDDEN_SHARE:
                break
        if not hidden.all():
            folds.append((~hidden, random.permutation(np.flatnonzero(hidden))[:_PREDICTED]))
    return folds


def _errors(rows: Floats, folds: list[tuple[Flags, Ints]], scale: Floats, sphere_radius: float) -> Floats:
    """Absolute errors, which blunders sway less than squared ones."""
    dim, errors = len(scale), [np.zeros(1)]
    for kept, predicted in folds:
        index, observed = _index(rows[kept], scale), rows[predicted, dim + 1 :]
        method = untuned_method(_SETTINGS, dim - bool(sphere_radius), index.count)
        columns, targets = np.arange(observed.shape[1]), rows[predicted, :dim] * scale
        surface = evaluate_anywhere(index, method, sphere_radius, columns, targets, Layers())
        errors.append(np.nan_to_num(np.linalg.norm(surface.value - observed, axis=1)))
    return np.concatenate(errors)
