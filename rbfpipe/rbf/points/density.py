"""The typical spacing and variance of the points, estimated from the top levels of their tree."""

import functools
from collections.abc import Callable

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.index import Index, frontier
from rbfpipe.rbf.points.tree import COUNT, HIGH, LOW, MEAN

_COARSE_NODES = 256  # a node is opened if it holds more than one in this many of the points
_LEAST_OPENED = 4096  # and more than this many points, so that no node is opened that could be a block
_THINNEST = 1e-12  # the least side of a node's box, as a share of the lattice's, so that it has a logarithm
_STEPS_PER_OCTAVE = 16  # the spacing is rounded to these steps, so that rounding errors cannot change it


def _once_for_each_index(function: Callable[..., float]) -> Callable[..., float]:
    """Remember a function's results in the index. A call with few targets would otherwise be much slower."""

    @functools.wraps(function)
    def remembered(index: Index, *arguments: int) -> float:
        key = (function.__name__, *arguments)
        if key not in index.typical:
            index.typical[key] = function(index, *arguments)
        return index.typical[key]

    return remembered


def coarse_nodes(index: Index) -> Ints:
    """Up to some hundreds of nodes that together hold all the points.

    They lie above the blocks, so they need no loading, and are the same for any size of block.
    """
    most = max(_LEAST_OPENED, index.count // _COARSE_NODES)
    return frontier(index.top, lambda nodes: index.top.nodes[nodes, COUNT] > most)


@_once_for_each_index
def typical_spacing(index: Index, dim: int) -> float:
    """The side of a cube in `dim` dimensions that holds one point, in the places where most points are.

    It is the median of the `coarse_spacings`, weighted by their counts.
    """
    spacings, counts = coarse_spacings(index, dim)
    order = np.argsort(spacings, kind="stable")
    return float(spacings[order][np.searchsorted(np.cumsum(counts[order]), index.count / 2)])


def coarse_spacings(index: Index, dim: int) -> tuple[Floats, Ints]:
    """Each coarse node's spacing, which is (volume / count)^(1 / dim), and its count of points.

    On the sphere, `dim` is one less than the points have.
    """
    nodes = coarse_nodes(index)
    counts = index.top.nodes[nodes, COUNT]
    extents = index.top.boxes[nodes, HIGH] - index.top.boxes[nodes, LOW]
    longest_first = np.sort(extents, axis=1)[:, ::-1]
    sides = longest_first[:, :dim] / index.lattice.side
    # Points along a line have a box with no volume. So no side counts as less than their spacing along it.
    spacing_along_longest = sides[:, :1] / counts[:, None]
    sides = np.maximum(sides, np.maximum(spacing_along_longest, _THINNEST))

    log_volume_per_point = np.log2(sides).sum(axis=1) - np.log2(counts)
    steps = np.round(_STEPS_PER_OCTAVE * log_volume_per_point / dim)
    return np.array([index.lattice.side * 2 ** (step / _STEPS_PER_OCTAVE) for step in steps]), counts


@_once_for_each_index
def typical_variance(index: Index) -> float:
    """The median, over the coarse nodes, of the mean variance of a node's points."""
    nodes = coarse_nodes(index)
    variances_of_means = Columns(index.lattice.dim).variances(index.top.summaries[nodes, MEAN])
    # The variance of the mean of n points is their mean variance divided by n.
    return float(np.median(variances_of_means * index.top.nodes[nodes, COUNT]))
