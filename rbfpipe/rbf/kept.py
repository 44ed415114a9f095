"""The RBF surface at one target after another, from fits that are kept between the calls.

Space is cut into cubic *regions*. The first target in one lists the patches that reach it, and each of those
is fitted when a target first needs it. The results have the same bits as those of `evaluation.evaluate`.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import for_arguments
from rbfpipe.rbf.cover.cells import OWN, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.cover.find import anchor_patches, no_holes, patches_around
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.estimator import Estimator, Rbf
from rbfpipe.rbf.evaluation import new_sums, weight_factors, weight_radii, weighted_average
from rbfpipe.rbf.fit.blend import FIT_NUMBERS, blend
from rbfpipe.rbf.fit.patch import new_patch
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.pooling import pooled_index
from rbfpipe.rbf.surface import Layers, Surface

_MOST_DIMENSIONS = 3  # above it, a region lies under too many patches
_MOST_PATCH_POINTS = 3000  # the buffers of one patch stay in memory: 40 MB at this size
_MOST_BYTES = 64 << 20  # of all the regions together; past it they are all forgotten
_ENTRY_BYTES = 300  # what it takes to remember that a region was halved
_REGION_PATCHES = 4  # a region holds as many points as this many patches do, at the typical spacing
_MOST_PATCHES = 256  # a region that lies under more patches is halved
_MOST_HALVINGS = 16
_FARTHEST = 1e12  # region sides from the origin; beyond it, rounding could leave a target outside its region


class _Region(NamedTuple):
    patches: Patches
    weight_factors: Floats
    centres: Floats  # (dim, patches)
    squared_reaches: Floats  # of the patches' weights
    fits: Floats  # a row for each patch, which is zero until the patch is fitted


def kept_fits(index: Index, estimator: Estimator, data_numbers: Ints) -> "KeptFits | None":
    """For an index that is all in memory and off the sphere. None if its fits cannot be kept."""
    if not isinstance(estimator, Rbf) or index.basins or index.lattice.dim > _MOST_DIMENSIONS:
        return None
    index = pooled_index(index, estimator.method.pooling, 0.0, near=index.top.rows)
    if min(estimator.method.patch_points, index.count) > _MOST_PATCH_POINTS:
        return None
    return KeptFits(index, estimator.method, data_numbers)


class KeptFits:
    """The surface through some columns of one index."""

    def __init__(self, index: Index, method: Method, data_numbers: Ints) -> None:
        dim = index.lattice.dim
        self._index = index
        self._cover = method.cover
        self._data_numbers = data_numbers
        self._rule = cover_rule(method.cover, index, 0.0)
        self._fit_rule = method.fit_rule(dim, 0.0, typical_variance(index))
        most_members = self._rule.most + self._rule.anchors
        self._buffers = new_patch(most_members, self._fit_rule.terms[0], dim, len(data_numbers))
        self._side = typical_spacing(index, dim) * (_REGION_PATCHES * self._rule.most) ** (1 / dim)
        self._target = np.empty((1, dim))
        self._lock = threading.Lock()
        # By the region's side and its number along each axis. None marks a region that was halved.
        self._regions: dict[tuple[float, ...], _Region | None] = {}
        self._bytes = 0
        self._blend: Callable[..., None] | None = None

    def evaluate(self, target: Floats, layers: Layers) -> Surface | None:
        """The surface at one finite position.

        Returns None if the caller must take the usual way: for `std`, while another thread is here, and if
        there is anything to warn of.
        """
        if layers.std or not self._lock.acquire(blocking=False):
            return None
        try:
            region = self._region_at(target.tolist())
            return self._blended(region, target, layers) if region else None
        finally:
            self._lock.release()

    def _region_at(self, position: list[float]) -> _Region | None:
        side = self._side
        for _ in range(_MOST_HALVINGS):
            if max(map(abs, position)) > _FARTHEST * side:
                break
            numbers = [x // side for x in position]
            key = (side, *numbers)
            if key not in self._regions:
                if self._bytes > _MOST_BYTES:
                    self._regions = {}
                    self._bytes = 0
                self._regions[key] = self._new_region((np.array(numbers) + 0.5) * side, side)
            if region := self._regions[key]:
                return region
            side /= 2
        return None

    def _new_region(self, centre: Floats, side: float) -> _Region | None:
        """None if too many patches reach it."""
        dim = len(centre)
        radius = 0.51 * side * math.sqrt(dim)  # a little more than half its diagonal
        patches = patches_around(self._index, self._rule, centre, radius, _MOST_PATCHES)
        if patches is None:
            self._bytes += _ENTRY_BYTES
            return None
        anchor_patches(self._index, self._cover, self._rule, patches, no_holes(dim), False)
        patches.spans[:, TARGET_START] = 0
        has_anchors = patches.spans[:, STOP] > patches.spans[:, OWN]
        region = _Region(
            patches,
            weight_factors(patches, self._fit_rule),
            centres=patches.balls[:, :-1].T.copy(),
            squared_reaches=weight_radii(patches, has_anchors, self._cover) ** 2,
            fits=np.zeros((len(patches.spans), FIT_NUMBERS + len(self._buffers.solution))),
        )
        self._bytes += region.fits.nbytes + patches.members.nbytes
        return region

    def _blended(self, region: _Region, target: Floats, layers: Layers) -> Surface | None:
        self._target[0] = target
        offsets = region.centres - self._target.T
        # A patch whose weight reaches the target has the targets from 0 to 1, and the others have none.
        region.patches.spans[:, TARGET_STOP] = np.add.reduce(offsets * offsets) <= region.squared_reaches
        sums = new_sums(1, len(target), len(self._data_numbers), layers)
        arguments: tuple[Any, ...] = (
            self._index.tree.rows,
            self._index.tree.summaries,
            self._data_numbers,
            region.patches,
            region.weight_factors,
            self._target,
            self._fit_rule,
            self._buffers,
            region.fits,
            sums,
        )
        if self._blend is None:
            self._blend = for_arguments(blend, *arguments)
        self._blend(*arguments)
        surface = weighted_average(sums, layers)
        return surface if sums.weight[0] > 0 and not surface.fallbacks.occurred else None
