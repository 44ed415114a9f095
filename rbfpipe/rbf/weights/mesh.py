"""Positions that many fields share: their index, and how its points are averaged from the raw ones."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, eye_array

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.lists import nodes_of, rows_of
from rbfpipe.rbf.points.index import Index, index_of_sorted, merge_leaders, ranges
from rbfpipe.rbf.points.lattice import Lattice, bounds, in_lattice_order
from rbfpipe.rbf.points.merge import merge_rows
from rbfpipe.rbf.points.pooling import pool_in_spans
from rbfpipe.rbf.points.tree import COUNT, MEAN, ROW

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers


@dataclass(frozen=True, eq=False)
class Mesh:
    """It can be pickled, and shared between threads."""

    index: Index  # in memory. Its one column of data holds the number of each row
    means: csr_array  # (indexed points, raw points): turns raw values into those of the index's rows
    sphere_radius: float
    _pooled: dict[float, "Mesh"] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        positions: Floats,
        variances: Floats | None = None,
        merge_distance: float | None = None,
        barriers: "Barriers | None" = None,
        sphere_radius: float = 0.0,
    ) -> "Mesh":
        """Index (points, dim) finite positions in fit coordinates, as `index_in_memory` does."""
        count, dim = positions.shape
        columns = Columns(dim)
        variances = np.ones(count) if variances is None else variances
        rows = columns.table(positions, variances, np.arange(count, dtype=float))
        lattice = Lattice.around(*bounds(rows, dim))
        rows, keys = in_lattice_order(lattice, rows)
        means = eye_array(count, format="csr")[_take_numbers(rows, columns)]

        leaders = merge_leaders(rows, keys, lattice, merge_distance, barriers)
        if leaders is not None:
            groups = np.unique(leaders, return_inverse=True)[1]
            means = _group_means(groups, columns.variances(rows)) @ means
            rows = merge_rows(rows, leaders, dim, median=False)
            _take_numbers(rows, columns)
            rows, keys = in_lattice_order(lattice, rows)
            means = means[_take_numbers(rows, columns)]
        return cls(index_of_sorted(rows, keys, lattice, barriers), means, sphere_radius)

    @property
    def raw_count(self) -> int:
        return self.means.shape[1]

    def pooled(self, pooling: float) -> "Mesh":
        """The mesh of the pools, over the same raw points. Its index is the one that `pooled_index` gives."""
        if not pooling:
            return self
        if pooling not in self._pooled:
            index, columns = self.index, Columns(self.index.lattice.dim)
            pools = pool_in_spans(index.top.rows, index, pooling, self.sphere_radius)
            barriers = index.basins.barriers if index.basins else None
            mesh = Mesh.of(columns.positions(pools.rows), columns.variances(pools.rows), 0.0, barriers)
            means = mesh.means @ _group_means(pools.numbers, columns.variances(index.top.rows)) @ self.means
            self._pooled[pooling] = Mesh(mesh.index, means, self.sphere_radius)
        return self._pooled[pooling]

    def means_of(self, members: Ints) -> csr_array:
        """The (members, raw points) matrix that gives the values of some members of patches."""
        tree = self.index.top
        # A member stands for a run of the index's rows: one row, or all those under a node.
        starts = rows_of(tree, members)[:, -1].astype(np.int64)
        sizes = np.ones(len(members), np.int64)
        is_mean = (members < 0) & ((-1 - members) % 2 == MEAN)
        nodes = tree.nodes[nodes_of(members[is_mean])]
        starts[is_mean] = nodes[:, ROW]
        sizes[is_mean] = nodes[:, COUNT]
        runs = csr_array(
            (np.repeat(1 / sizes, sizes), ranges(starts, sizes), np.append(0, np.cumsum(sizes))),
            shape=(len(members), self.index.count),
        )
        return runs @ self.means


def _take_numbers(rows: Floats, columns: Columns) -> Ints:
    """Return the numbers in the rows' column of data, and number the rows afresh in their present order."""
    column = columns.data(rows)[:, 0]
    numbers = column.astype(np.int64)
    column[:] = np.arange(len(rows))
    return numbers


def _group_means(groups: Ints, variances: Floats) -> csr_array:
    """The (groups, points) matrix of the means that `merge_rows` takes, which weigh by inverse variance."""
    least = np.full(groups.max() + 1, np.inf)
    np.minimum.at(least, groups, variances)
    shares = np.divide(least[groups], variances, out=np.ones(len(groups)), where=variances > 0)
    shares /= np.bincount(groups, shares)[groups]
    return csr_array((shares, (groups, np.arange(len(groups)))))
