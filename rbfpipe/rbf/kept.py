"""The surface at one target after another, from fits that are kept between the calls.

Space is cut into cubic *regions*. The first target in one lists the patches that reach it, and each of those
is fitted when a target first needs it. The results have the same bits as those of `surface.evaluate`.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import for_arguments
from rbfpipe.rbf.cover.cells import OWN, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.cover.find import anchor_patches, patches_around
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.fit.blend import FIT_NUMBERS, blend
from rbfpipe.rbf.fit.patch import new_patch
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.surface import Layers, Surface, averaged, masses_of, new_sums

_MOST_DIMENSIONS = 3  # above it, a region lies under too many patches
_MOST_PATCH_POINTS = 3000  # the buffers of one patch stay in memory: 40 MB at this size
_MOST_BYTES = 64 << 20  # of the regions; past it they are all forgotten
_ENTRY_BYTES = 300  # of one that was halved
_REGION_PATCHES = 4  # a region holds as many points as so many patches, at the typical spacing
_MOST_PATCHES, _HALVINGS = 256, 16  # a region under more patches is halved, up to so many times
_FARTHEST = 1e12  # sides from zero; beyond it, rounding could leave a target outside its region


class _Region(NamedTuple):
    patches: Patches
    masses: Floats
    centres: Floats
    reaches: Floats  # the squared radii of the weights
    kept: Floats


def can_keep(index: Index, method: Method) -> bool:
    return (
        method.kernel != NEAREST
        and index.basins is None
        and index.lattice.dim <= _MOST_DIMENSIONS
        and min(method.patch_points, index.count) <= _MOST_PATCH_POINTS
    )


class KeptFits:
    """For some columns of an index that is all in memory, off the sphere."""

    def __init__(self, index: Index, method: Method, columns: Ints) -> None:
        dim = index.lattice.dim
        self._index, self._cover, self._columns = index, method.cover, columns
        self._rule = rule = cover_rule(method.cover, index, 0.0)
        self._model = method.model(dim, 0.0, typical_variance(index))
        self._patch = new_patch(rule.most + rule.anchors, self._model.terms[0], dim, len(columns))
        self._side = typical_spacing(index, dim) * (_REGION_PATCHES * rule.most) ** (1 / dim)
        self._target, self._lock = np.empty((1, dim)), threading.Lock()
        self._regions: dict[tuple[float, ...], _Region | None] = {}  # by side and place; None if halved
        self._bytes = 0
        self._blend: Callable[..., None] | None = None

    def evaluate(self, target: Floats, layers: Layers) -> Surface | None:
        """At one finite position. None unless all goes well this way, and no other thread is here."""
        if layers.std or not self._lock.acquire(blocking=False):
            return None
        try:
            region = self._region_at(target.tolist())
            return self._blended(region, target, layers) if region else None
        finally:
            self._lock.release()

    def _region_at(self, position: list[float]) -> _Region | None:
        side = self._side
        for _ in range(_HALVINGS):
            if max(map(abs, position)) > _FARTHEST * side:
                break
            if (key := (side, *[x // side for x in position])) not in self._regions:
                if self._bytes > _MOST_BYTES:
                    self._regions, self._bytes = {}, 0
                self._regions[key] = self._new_region((np.array(key[1:]) + 0.5) * side, side)
            if region := self._regions[key]:
                return region
            side /= 2
        return None

    def _new_region(self, centre: Floats, side: float) -> _Region | None:
        radius = 0.51 * side * math.sqrt(len(centre))
        patches = patches_around(self._index, self._rule, centre, radius, _MOST_PATCHES)
        if patches is None:
            self._bytes += _ENTRY_BYTES
            return None
        anchor_patches(self._index, self._cover, self._rule, patches, np.empty((0, len(centre) + 1)), False)
        balls, spans = patches.balls, patches.spans
        spans[:, TARGET_START] = 0
        radii = balls[:, -1] * np.where(spans[:, STOP] > spans[:, OWN], 1.0, self._cover.weight_reach)
        kept = np.zeros((len(spans), FIT_NUMBERS + len(self._patch.solution)))
        self._bytes += kept.nbytes + patches.members.nbytes
        return _Region(patches, masses_of(patches, self._model), balls[:, :-1].T.copy(), radii**2, kept)

    def _blended(self, region: _Region, target: Floats, layers: Layers) -> Surface | None:
        self._target[0] = target
        offsets, (rows, _, _, summaries) = region.centres - self._target.T, self._index.tree
        region.patches.spans[:, TARGET_STOP] = np.add.reduce(offsets * offsets) <= region.reaches
        sums = new_sums(1, len(target), len(self._columns), layers)
        arguments: list[Any] = [rows, summaries, self._columns, region.patches, region.masses, self._target]
        arguments += self._model, self._patch, region.kept, sums
        self._blend = self._blend or for_arguments(blend, *arguments)
        self._blend(*arguments)
        surface = averaged(sums)
        return surface if sums.weight[0] > 0 and not any(surface.fallbacks[1:]) else None
