"""`kernel: nearest`: the estimator that gives each target the value of the nearest point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, Patches
from rbfpipe.rbf.cover.find import empty_holes, find_patches
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.cover.rules import Cover, cover_rule
from rbfpipe.rbf.estimator import PatchPoints, surface_dim
from rbfpipe.rbf.evaluation import OrderedTargets
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import empty_tree
from rbfpipe.rbf.surface import Fallbacks, Layers, Surface

_NUDGE = 1e-6  # of the spacing
_BLOCKED_AT_ONCE = 2048  # targets whose nearest point is behind a barrier


@dataclass(frozen=True)
class Nearest:
    """It fits nothing. Patches only supply the points to choose from, in a hole or behind a barrier."""

    patch_points: int
    overlap: float

    @property
    def cover(self) -> Cover:
        # With `high_order`, anchors are real points. A mean of classes would be no class.
        return Cover(self.patch_points, self.overlap, high_order=True)

    def settings(self) -> dict[str, Any]:
        return {"kernel": NEAREST}

    def without_growth(self) -> "Nearest":
        return self

    def predict(
        self, index: Index, sphere_radius: float, data_numbers: Ints, targets: OrderedTargets, layers: Layers
    ) -> Surface:
        dim = index.lattice.dim
        spacing = typical_spacing(index, surface_dim(index, sphere_radius))
        positions = nudged(targets.positions, spacing)
        distances, rows = index.nearest(positions, bounded=True)
        if index.basins:
            blocked = np.flatnonzero(index.basins.barriers.lie_between(positions, rows))
            for start in range(0, len(blocked), _BLOCKED_AT_ONCE):
                some = blocked[start : start + _BLOCKED_AT_ONCE]
                distances[some], rows[some] = self._nearest_on_own_side(index, sphere_radius, positions[some])
        return _copied(Columns(dim).data(rows)[:, data_numbers], distances / spacing, dim, layers)

    def predict_from_patches(
        self, points: PatchPoints, data_numbers: Ints, targets: Floats, layers: Layers
    ) -> Surface:
        dim = targets.shape[1]
        distances, rows = _nearest_member(points.rows, points.patches, targets)
        return _copied(Columns(dim).data(rows)[:, data_numbers], distances / points.spacing, dim, layers)

    def _nearest_on_own_side(
        self, index: Index, sphere_radius: float, targets: Floats
    ) -> tuple[Floats, Floats]:
        """Each target's nearest point among those that the barriers leave in its patches."""
        rule = cover_rule(self.cover, index, sphere_radius)
        holes = empty_holes(targets)
        patches = find_patches(index, rule, empty_tree(targets, 0, targets.shape[1]), holes, False)
        patches = finish_patches(index, self.cover, rule, patches, targets, holes, False)
        members = Lists.members(patches)
        rows = rows_of(index.tree, members.items)
        index.unload()
        spans = patches.spans.copy()
        spans[:, START] = members.starts
        spans[:, STOP] = members.starts + members.sizes
        return _nearest_member(rows, patches._replace(spans=spans, members=np.arange(len(rows))), targets)


def nudged(targets: Floats, spacing: float) -> Floats:
    """The targets, all moved a little in one irrational direction.

    A target midway between gridded points would otherwise take whichever of them a search meets first, and
    that depends on the tiles.
    """
    return targets + _NUDGE * spacing * np.exp(-np.arange(targets.shape[1]) / np.pi)


def _nearest_member(rows: Floats, patches: Patches, targets: Floats) -> tuple[Floats, Floats]:
    """The distance from each target to the nearest member of its own patches, and that member's row.

    Both are NaN for a target that has no patch.
    """
    members = Lists.members(patches)
    target_of_member = np.repeat(patches.targets[patches.spans[:, TARGET_START]], members.sizes)
    positions = Columns(targets.shape[1]).positions(rows)[members.items]
    lengths = np.linalg.norm(positions - targets[target_of_member], axis=1)
    order = np.lexsort((lengths, target_of_member))
    reached, firsts = np.unique(target_of_member[order], return_index=True)
    nearest = order[firsts]
    distances = np.full(len(targets), np.nan)
    distances[reached] = lengths[nearest]
    found = np.full((len(targets), rows.shape[1]), np.nan)
    found[reached] = rows[members.items[nearest]]
    return distances, found


def _copied(values: Floats, spacings_away: Floats, dim: int, layers: Layers) -> Surface:
    """The surface of these copied values. It is level, and its error grows as that of a random walk does."""
    count, columns = values.shape
    std = np.sqrt(1 + spacings_away)[:, None].repeat(columns, axis=1) if layers.std else None
    gradient = np.zeros((count, dim, columns)) if layers.gradient else None
    return Surface(values, std, gradient, Fallbacks())
