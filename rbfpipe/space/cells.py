"""The cells around a regular grid's nodes, and a quadrature rule over them."""

import functools
from collections.abc import Sequence

import numpy as np

from rbfpipe.space.sphere import POLE
from rbfpipe.space.targets import RegularGrid


def cell_bounds(grid: RegularGrid, nodes: Sequence[np.ndarray], sphere: bool) -> np.ndarray:
    """(2, dim, nodes): the low and high borders of these nodes' cells, which lie midway between nodes."""
    bounds = np.empty((2, len(nodes), len(nodes[0])))
    for k, (axis, step, column) in enumerate(zip(grid.arrays, grid.steps, nodes, strict=True)):
        gaps = np.pad(np.diff(axis), 1, "edge") if len(axis) > 1 else np.full(2, step)
        places = np.searchsorted(axis, column)
        bounds[:, k] = column - gaps[places] / 2, column + gaps[places + 1] / 2
    if sphere:
        bounds[:, 1] = np.clip(bounds[:, 1], -POLE, POLE)
    return bounds


def axis_bounds(grid: RegularGrid, k: int, sphere: bool) -> np.ndarray:
    """(nodes, 2): the same borders along one axis. Neighbours share a border to the last bit."""
    axis = grid.arrays[k]
    first, last = np.diff(axis)[[0, -1]] if len(axis) > 1 else (grid.steps[k],) * 2
    borders = np.concatenate([axis[:1] - first / 2, (axis[:-1] + axis[1:]) / 2, axis[-1:] + last / 2])
    if sphere and k == 1:
        borders = np.clip(borders, -POLE, POLE)
    return np.column_stack([borders[:-1], borders[1:]])


def quadrature(
    bounds: np.ndarray, counts: Sequence[int], sphere: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """Gauss's rule with `counts` samples along the axes: their coordinates, and weights (cells, samples).

    Each cell's weights sum to 1. On the sphere they follow the area.
    """
    places, shares = zip(*map(np.polynomial.legendre.leggauss, counts), strict=True)
    offsets = [(mesh.ravel() + 1) / 2 for mesh in np.meshgrid(*places, indexing="ij")]
    columns = [
        low[:, None] + (high - low)[:, None] * offset
        for low, high, offset in zip(*bounds, offsets, strict=True)
    ]
    weights = functools.reduce(np.multiply.outer, shares).ravel() * (
        np.cos(np.radians(columns[1])) if sphere else np.ones(columns[0].shape)
    )
    return [column.ravel() for column in columns], weights / weights.sum(axis=1, keepdims=True)
