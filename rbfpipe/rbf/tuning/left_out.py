"""How far some points lie from the surface through the others. `regression` finds slopes from that."""

from collections.abc import Sequence

import numpy as np

from rbfpipe.rbf.cleaning.sampling import sample_rows
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.estimator import Rbf, surface_dim
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.tuning.candidates import FEWEST_TO_TUNE
from rbfpipe.rbf.tuning.choose import untuned_method
from rbfpipe.rbf.tuning.cross_validation import ENOUGH_TO_RANK, CrossValidation, HoleSample
from rbfpipe.rbf.tuning.groups import Groups, nearest_outside
from rbfpipe.rbf.tuning.holes import JUST_SHORT, Holes

ROUNDING = 1e-9  # of a column's size
_MOST_POINTS = 2000  # that are left out in turn
_RUNS = 250  # of neighbouring points, in a sample that is to meet many groups
_MANY_POINTS = 10**6  # keeps the patches at their usual size, since each point gets fits of its own
_NUGGET = 0.1  # in point spacings. It keeps the noise of close neighbours from swinging the residuals


def left_out_residuals(index: Index, sphere_radius: float, data_numbers: Sequence[int]) -> Floats:
    """(points, columns): the residuals in these columns, of a sample of points that are left out in turn.

    A point is left out with its group. The residuals of one stretch of a group would then repeat each other,
    so each stretch gives only their mean. If there are too few stretches, points are left out alone.
    """
    rows = sample_rows(index)
    rows = rows[:: 1 + len(rows) // _MOST_POINTS]
    if _have_company(index, sphere_radius, rows):
        holes = _holes_of_groups(index, sphere_radius)
        stretches = _stretches(holes, sphere_radius)
        if len(np.unique(stretches)) >= FEWEST_TO_TUNE:
            return _residuals(index, sphere_radius, data_numbers, holes, stretches)
    positions = Columns(index.lattice.dim).positions(rows)
    holes = Holes(np.column_stack([positions, np.zeros(len(rows))]), rows)  # each hides only its own point
    return _residuals(index, sphere_radius, data_numbers, holes, np.arange(len(rows)))


def _have_company(index: Index, sphere_radius: float, rows: Floats) -> bool:
    """Whether most of these points are in groups with others."""
    labels = Groups.in_index(index, sphere_radius, rows).labels()
    return bool(np.mean(np.bincount(labels)[labels] > 1) > 0.5)


def _holes_of_groups(index: Index, sphere_radius: float) -> Holes:
    """Each hides a point's group, and reaches to the nearest point of another."""
    rows = sample_rows(index, _RUNS, _MOST_POINTS // _RUNS)
    positions = Columns(index.lattice.dim).positions(rows).copy()
    groups = Groups.in_index(index, sphere_radius, rows)
    gaps, _ = nearest_outside(index, groups, positions, np.zeros(len(rows)))
    return Holes(np.column_stack([positions, JUST_SHORT * gaps]), rows, groups).take(gaps < np.inf)


def _stretches(holes: Holes, sphere_radius: float) -> Ints:
    """Number the hidden points by their group, and by a part of it about as long as its gaps are wide.

    Only horizontal length counts, so a cast is one stretch, and a survey line is many.
    """
    assert holes.groups is not None
    labels, places = holes.groups.labels(), holes.balls[:, :-1][:, : 3 if sphere_radius else 2]
    centres, widths = _means(places, labels)[labels], _means(holes.gaps[:, None], labels)[labels]
    cells = np.round((places - centres) / widths)
    return np.unique(np.column_stack([labels, cells]), axis=0, return_inverse=True)[1]


def _means(table: Floats, labels: Ints) -> Floats:
    """The mean of the rows with each label that occurs, in the order of the labels."""
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(labels, column) / counts for column in table.T])


def _residuals(
    index: Index, sphere_radius: float, data_numbers: Sequence[int], holes: Holes, stretches: Ints
) -> Floats:
    validator = CrossValidation([HoleSample(index, holes, np.array([data_numbers]))], sphere_radius)

    dim = surface_dim(index, sphere_radius)
    smoothing = _NUGGET * typical_spacing(index, dim) / (typical_variance(index) or 1.0)
    method = untuned_method({"kernel": "linear", "degree": 0, "smoothing": smoothing}, dim, _MANY_POINTS)
    residuals = validator.observed - validator.predict(Rbf(method), ENOUGH_TO_RANK).value
    is_predicted = np.isfinite(residuals).all(axis=1)
    residuals = _means(residuals[is_predicted], stretches[is_predicted])
    residuals[np.abs(residuals) <= ROUNDING * np.abs(validator.observed).max(axis=0)] = 0.0
    return residuals
