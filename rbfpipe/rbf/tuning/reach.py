"""How far a method's smoothing reaches, and so how many points should be pooled for it.

The measure is a point's *own weight*: its share in the surface at its own position. That is 1 in an exact
fit, and 1/20 if the smoothing averages about twenty points. Pooling raises it. The *size* of a pool is the
number of points that it holds where they have their typical spacing and variance.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.estimator import Rbf, predict_anywhere, surface_dim
from rbfpipe.rbf.kernels import has_shape, least_degree
from rbfpipe.rbf.method import Method, default_patch_points
from rbfpipe.rbf.points.density import coarse_spacings, typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index, index_in_memory
from rbfpipe.rbf.surface import Layers
from rbfpipe.rbf.tuning.candidates import WHOLE_FIT

# That of a pooled point. With less, the patches are too narrow for the smoothing. With more, the pooling
# itself blurs the field.
_OWN_WEIGHT = 0.2
_MOST_LEFT = 0.75  # of the points. Pooling that leaves more is not worth a pass over them
_WIDEST_CELL = 0.3  # times 1/ε, for a kernel that has a width of its own
_MOST_DIMENSIONS = 4  # above it, a cell that holds several points is nearly as wide as the data
_SMALLEST_SIZE = 1 / 16  # a size below 1 still pools the places that are denser than the typical ones
_BISECTIONS = 8
_MODEL_POINTS = 150  # of the evenly spread points among which the own weight is measured
_CENTRAL_POINTS = 8  # whose own weights are averaged


def wanted_size(method: Method, index: Index, sphere_radius: float) -> float:
    """The `largest_size` for the method, or 0 if that would pool too few points to matter."""
    size = largest_size(method, index, sphere_radius)
    return size if _share_left(size, index, surface_dim(index, sphere_radius)) <= _MOST_LEFT else 0.0


def largest_size(method: Method, index: Index, sphere_radius: float) -> float:
    """The size of pool that the method's smoothing allows. Pooling stops once one patch holds all."""
    dim = surface_dim(index, sphere_radius)
    spacing, variance = typical_spacing(index, dim), typical_variance(index)
    if not method.smoothing or not variance or dim > _MOST_DIMENSIONS or method.patch_points >= index.count:
        return 0.0
    stretches = np.ones(dim)
    if method.anisotropy:
        stretches = np.array([1.0, method.anisotropy.ratio, method.anisotropy.vertical_ratio])[:dim]
    mean_stretch = float(np.prod(stretches) ** (1 / dim))

    low, high = _SMALLEST_SIZE, 2.0 * index.count
    for _ in range(_BISECTIONS):
        size = math.sqrt(low * high)
        if (
            _own_weight(method, dim, mean_stretch * spacing * size ** (1 / dim), variance / size)
            < _OWN_WEIGHT
        ):
            low = size
        else:
            high = size
    # The cells are not stretched, so they must suit the direction in which the smoothing reaches least far.
    size = low * (mean_stretch / stretches.max()) ** dim
    if has_shape(method.kernel):
        size = min(size, (_WIDEST_CELL / (method.epsilon * stretches.max() * spacing)) ** dim)
    size *= min(default_patch_points(method.degree, dim, is_pooled=True) / method.patch_points, 1)
    return float(min(size, 2 * index.count / WHOLE_FIT))


def pooling_for(size: float, index: Index, sphere_radius: float) -> float:
    """The setting that gives pools of this size, to the two digits that a config shows."""
    if not size:
        return 0.0
    dim = surface_dim(index, sphere_radius)
    # Cells are halved until they pass, so they hold between half and all of the most that is allowed.
    most = math.sqrt(2) * size
    width = typical_spacing(index, dim) * most ** (1 / dim)
    return float(f"{width * math.sqrt(most / typical_variance(index)):.2g}")


def _share_left(size: float, index: Index, dim: int) -> float:
    """Roughly the share of the points that pooling leaves."""
    spacings, counts = coarse_spacings(index, dim)
    # Width × √count is the same for all pools, and the width is spacing × count^(1 / dim).
    sizes = size * (typical_spacing(index, dim) / spacings) ** (2 * dim / (dim + 2))
    return float(np.sum(counts / np.maximum(sizes, 1)) / index.count)


def _own_weight(method: Method, dim: int, spacing: float, variance: float) -> float:
    """Among evenly spread points with this spacing and variance, in one global fit."""
    index = _model_index(dim)
    plain = replace(
        method,
        degree=min(method.degree, max(least_degree(method.kernel, method.power), 0)),
        epsilon=method.epsilon * spacing,
        smoothing=method.smoothing * variance,
        anisotropy=None,
        local_anisotropy=1.0,
        patch_points=_MODEL_POINTS,
        pooling=0.0,
        clip=None,
    )
    rows, columns = index.top.rows, Columns(dim)
    central = columns.positions(rows)[columns.data(rows).argmax(axis=0)]
    surface = predict_anywhere(Rbf(plain), index, 0.0, np.arange(_CENTRAL_POINTS), central, Layers())
    return float(np.diagonal(surface.value).mean())


@functools.cache
def _model_index(dim: int) -> Index:
    """A ball of points one unit apart. Each column of data is 1 at one of the central points, and else 0."""
    half_side = math.ceil(_MODEL_POINTS ** (1 / dim))
    nodes = np.indices([2 * half_side + 1] * dim).reshape(dim, -1).T - half_side
    positions = nodes[np.argsort(np.sum(nodes**2, axis=1), kind="stable")[:_MODEL_POINTS]].astype(float)
    table = Columns(dim).table(positions, np.ones(_MODEL_POINTS), np.eye(_MODEL_POINTS, _CENTRAL_POINTS))
    return index_in_memory(table, dim, merge_distance=0.0)
