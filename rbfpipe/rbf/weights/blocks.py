"""Packs a sparse matrix of weights into dense blocks.

Neighbouring targets draw on nearly the same sources. So the rows of a few dozen of them, cut down to the
columns that any of them uses, make a matrix that is about half full. BLAS multiplies that several times
faster than a sparse product can.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.grouping import places_by_key

_HEIGHTS = (1, 2, 4, 8, 16, 32, 64)  # the numbers of targets in a block that are tried
_FETCH_COST = (
    16  # fetching a source's values for a block takes about as long as multiplying by this many weights
)
_SAMPLED_RUNS = 16  # of targets, on which the heights are compared


class Stack(NamedTuple):
    """Blocks of one shape. Where a block has fewer sources or targets than that, it is padded with zeros."""

    columns: Ints  # (blocks, width): the source of each column
    weights: Floats  # (blocks, height, width)

    @property
    def row_count(self) -> int:
        return self.weights.shape[0] * self.weights.shape[1]


def pack(matrix: csr_array, positions: Floats) -> tuple[list[Stack], Ints]:
    """The stacks, and each target's row among all their rows. A target with no weights gets −1."""
    places = np.full(len(positions), -1)
    reached = np.flatnonzero(np.diff(matrix.indptr))
    if not len(reached):
        return [], places
    order = reached[_neighbourly_order(positions[reached])]
    matrix = matrix[order]
    height = min(_HEIGHTS, key=lambda height: _cost(matrix, height))
    used = _columns_of_blocks(matrix, height)
    widths = np.diff(used.indptr)
    row_sizes = np.diff(matrix.indptr)

    stacks = []
    first_row = 0
    place_of_column = np.empty(matrix.shape[1], np.int64)
    for width, blocks in places_by_key((widths + -widths % LANES).tolist()).items():
        stack = Stack(np.empty((len(blocks), width), np.int64), np.zeros((len(blocks), height, width)))
        for block, columns, weights in zip(blocks, *stack, strict=True):
            own = used.indices[used.indptr[block] : used.indptr[block + 1]]
            columns[: len(own)] = own
            columns[len(own) :] = own[0]
            place_of_column[own] = np.arange(len(own))
            start, stop = block * height, min((block + 1) * height, len(order))
            entries = slice(matrix.indptr[start], matrix.indptr[stop])
            rows = np.arange(stop - start)
            row_starts = np.repeat(rows * width, row_sizes[start:stop])
            weights.ravel()[row_starts + place_of_column.take(matrix.indices[entries])] = matrix.data[entries]
            places[order[start:stop]] = first_row + rows
            first_row += height
        stacks.append(stack)
    return stacks, places


def _neighbourly_order(positions: Floats) -> Ints:
    """An order in which each aligned run of 2^k positions is compact. Each is halved along its longest side.

    Lattice order would not do, since its runs jump from one cell to a distant one.
    """
    count, dim = positions.shape
    size = 1 << (count - 1).bit_length()
    axes = np.full((dim, size), np.nan)  # the padding sorts last, so it stays at the end
    axes[:, :count] = positions.T
    order = np.arange(size)
    while size > 2:
        runs = axes.take(order, axis=1).reshape(dim, -1, size)
        sides = np.fmax.reduce(runs, axis=2) - np.fmin.reduce(runs, axis=2)
        along_longest = runs[sides.argmax(axis=0), np.arange(runs.shape[1])]
        order = np.take_along_axis(order.reshape(-1, size), along_longest.argsort(axis=1), axis=1).ravel()
        size //= 2
    return order[:count]


def _columns_of_blocks(matrix: csr_array, height: int) -> csr_array:
    """A matrix with a row for each block of this height, and an entry in each column that the block uses."""
    count = matrix.shape[0]
    starts = np.append(np.arange(0, count, height), count).astype(matrix.indptr.dtype)
    joining = csr_array((np.ones(count, bool), np.arange(count, dtype=starts.dtype), starts))
    return joining @ csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)


def _cost(matrix: csr_array, height: int) -> int:
    """The work of applying a sample of the rows as blocks of this height.

    Tall blocks suit targets that are dense among the sources. Sparse targets share few sources.
    """
    count, run = matrix.shape[0], _HEIGHTS[-1]
    stride = run * max(count // (run * _SAMPLED_RUNS), 1)
    sample = matrix[np.flatnonzero(np.arange(count) % stride < run)]
    return _columns_of_blocks(sample, height).nnz * (height + _FETCH_COST)
