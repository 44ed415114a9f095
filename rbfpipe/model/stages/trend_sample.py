"""The residuals from which a trend is found: of a sample of a point set, for its values and some terms."""

from collections.abc import Sequence

import numpy as np

from rbfpipe.model.digests import row_digests
from rbfpipe.model.fields import Field
from rbfpipe.model.points import PointSet
from rbfpipe.rbf.cleaning.sampling import sample_rows
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import build_tree
from rbfpipe.rbf.tuning.left_out import left_out_residuals
from rbfpipe.rbf.tuning.regression import Residuals
from rbfpipe.rbf.tuning.terms import Term

_RUNS = 64  # a sample of a large set is this many runs of neighbouring points
_RUN_POINTS = 512
_COLUMNS_AT_ONCE = 48  # each left-out point takes a copy of its neighbours' rows
_STATION_NUMBERS = 2**28  # they stay whole in a mean, and few stations share one
_EXTREME = 0.01  # the share of a covariate's values at each end that may be blunders
_GROSS = 4.0  # times the range of the rest


def sampled_rows(point_set: PointSet) -> Floats:
    """In lattice order. All the points, unless there are very many."""
    return sample_rows(point_set.open(), _RUNS, _RUN_POINTS)


def residuals_of(
    point_set: PointSet, rows: Floats, fields: Sequence[Field], terms: list[Term], derived: Sequence[int]
) -> list[Residuals]:
    """For each of the fields, from these of the set's rows."""
    columns = point_set.columns
    covariates = columns.covariates(rows)
    is_gross = _are_gross(covariates)
    data = [field.numbers_in(rows, columns)[:, 0] for field in fields]
    # A blunder in a covariate must stay an outlier, and not get a bend to itself.
    data += [
        np.where(is_gross[:, term.covariate] & bool(term.side), 0, term.at(covariates)) for term in terms
    ]
    parts = [
        _left_out(point_set, rows, data[start : start + _COLUMNS_AT_ONCE])
        for start in range(0, len(data), _COLUMNS_AT_ONCE)
    ]
    stations, table = np.round(parts[0][:, 0]).astype(np.int64), np.hstack([part[:, 1:] for part in parts])
    predictors = table[:, len(fields) :]
    return [Residuals(table[:, n], predictors, stations, terms, derived) for n in range(len(fields))]


def _are_gross(covariates: Floats) -> Flags:
    """Whether each is farther from the bulk of its column than a real value is likely to be."""
    ordered = np.sort(covariates, axis=0)
    rank = min(max(int(_EXTREME * len(ordered)), 2), len(ordered) // 2)
    low, high = ordered[rank], ordered[-1 - rank]
    return np.maximum(low - covariates, covariates - high) > _GROSS * (high - low)


class _IndexOfStations(Index):
    """Its first data column is 0 in the fits, and the station's number in a point that is left out.

    The residuals in that column therefore say to which station each belongs.
    """

    numbered_rows: Floats

    def rows(self, start: int, stop: int) -> Floats:
        return self.numbered_rows[start:stop]


def _left_out(point_set: PointSet, rows: Floats, data: list[Floats]) -> Floats:
    """(points, 1 + columns): the number of each point's station, and its residuals in these columns."""
    columns, space = point_set.columns, point_set.space
    positions, lattice = columns.positions(rows), point_set.lattice
    groups = columns.data(rows)[:, -1:] if columns.has_group else rows[:, :0]
    table = columns.table(positions, columns.variances(rows), np.zeros(len(rows)), *data, groups)
    basins = point_set.basins.barriers.basins_of(table) if point_set.basins else None
    tree = build_tree(table, lattice.keys(table), columns.dim)
    index = _IndexOfStations(tree, lattice, basins=basins, has_groups=columns.has_group)
    horizontal = positions[:, : 3 if space.sphere else min(space.dim, 2)]
    index.numbered_rows = table.copy()
    columns.data(index.numbered_rows)[:, 0] = row_digests(horizontal) % _STATION_NUMBERS
    return left_out_residuals(index, space.radius, range(1 + len(data)))
