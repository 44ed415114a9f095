"""What is typical of the points, estimated from the top of their tree."""

import functools
from collections.abc import Callable

import numpy as np

from rbfpipe.rbf.compiled.arrays import Ints
from rbfpipe.rbf.points.index import Index, cut
from rbfpipe.rbf.points.tree import COUNT, MEAN


def _once_for_each_index(function: Callable[..., float]) -> Callable[..., float]:
    """A call with few targets would otherwise spend much of its time here."""

    @functools.wraps(function)
    def remembered(index: Index, *arguments: int) -> float:
        if (key := (function.__name__, *arguments)) not in index.typical:
            index.typical[key] = function(index, *arguments)
        return index.typical[key]

    return remembered


def coarse_nodes(index: Index) -> Ints:
    """Some hundreds of nodes above the blocks. They need no loading, and are the same for any block size."""
    return cut(index.top, lambda nodes: index.top.nodes[nodes, COUNT] > max(4096, index.count // 256))


@_once_for_each_index
def typical_spacing(index: Index, dim: int) -> float:
    """The side of a `dim`-cube that holds one point where most points are.

    It is rounded to sixteenths of an octave, so that rounding errors cannot change it.
    """
    top, nodes = index.top, coarse_nodes(index)
    counts = top.nodes[nodes, COUNT]
    sides = np.sort(top.boxes[nodes, 1] - top.boxes[nodes, 0], axis=1)[:, ::-1][:, :dim] / index.lattice.side
    sides = np.maximum(sides, np.maximum(sides[:, :1] / counts[:, None], 1e-12))
    steps = np.round(8 * (np.log2(sides).sum(axis=1) - np.log2(counts)) / dim * 2)
    order = np.argsort(steps, kind="stable")
    median = steps[order][np.searchsorted(np.cumsum(counts[order]), index.count / 2)]
    return float(index.lattice.side * 2 ** (median / 16))


@_once_for_each_index
def typical_variance(index: Index) -> float:
    """The variance of one point: that of a node's mean point, times the node's count."""
    top, nodes = index.top, coarse_nodes(index)
    return float(np.median(top.summaries[nodes, MEAN, index.lattice.dim] * top.nodes[nodes, COUNT]))
