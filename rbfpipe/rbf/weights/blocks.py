"""Packs a sparse matrix of weights into the blocks that `product` multiplies."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.weights.product import HEIGHT, Blocks


def pack(matrix: csr_array, positions: Floats) -> Blocks:
    """The blocks of a (targets, sources) matrix. A target with no weights is in none."""
    reached = np.flatnonzero(np.diff(matrix.indptr))
    if not len(reached):
        return join_blocks([])
    order = reached[_neighbourly_order(positions[reached])]
    order = np.pad(order, (0, -len(order) % HEIGHT), "edge")
    packed = matrix[order].tobsr((HEIGHT, 1))
    return Blocks(
        starts=packed.indptr.astype(np.int64),
        sources=packed.indices.astype(np.int32),
        weights=packed.data.reshape(-1, HEIGHT),
        targets=order.reshape(-1, HEIGHT),
    )


def join_blocks(parts: Sequence[Blocks]) -> Blocks:
    sizes = np.concatenate([np.zeros(1, np.int64), *(np.diff(part.starts) for part in parts)])
    return Blocks(
        starts=np.cumsum(sizes),
        sources=np.concatenate([np.empty(0, np.int32), *(part.sources for part in parts)]),
        weights=np.concatenate([np.empty((0, HEIGHT)), *(part.weights for part in parts)]),
        targets=np.concatenate([np.empty((0, HEIGHT), np.int64), *(part.targets for part in parts)]),
    )


def _neighbourly_order(positions: Floats) -> Ints:
    """An order in which each aligned run of 2^k positions is compact. Each is halved along its longest side.

    Lattice order would not do, since its runs jump from one cell to a distant one.
    """
    count, dim = positions.shape
    size = 1 << (count - 1).bit_length()
    axes = np.full((dim, size), np.nan)  # the padding sorts last, so it stays at the end
    axes[:, :count] = positions.T
    order = np.arange(size)
    while size > HEIGHT:
        runs = axes.take(order, axis=1).reshape(dim, -1, size)
        sides = np.fmax.reduce(runs, axis=2) - np.fmin.reduce(runs, axis=2)
        along_longest = runs[sides.argmax(axis=0), np.arange(runs.shape[1])]
        order = np.take_along_axis(order.reshape(-1, size), along_longest.argsort(axis=1), axis=1).ravel()
        size //= 2
    return order[:count]
