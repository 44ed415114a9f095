"""Which targets are to get a value."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.model.points import PointSet
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.evaluation import OrderedTargets, order_targets
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.points.index import Index
from rbfpipe.space import RegularGrid, Targets
from rbfpipe.space.faces import Faces

if TYPE_CHECKING:
    from rbfpipe.pipeline.raster_mask import RasterMask
    from rbfpipe.space.shapes import Mask


class Masks(NamedTuple):
    """Those that all fields share. A point set brings its own hull and missing positions."""

    mask: "Mask | RasterMask | None"
    faces: Faces | None
    max_distance: float | None


class Unmasked(NamedTuple):
    """The targets of a tile that are to get a value, in lattice order."""

    numbers: Ints  # among all the tile's targets
    targets: OrderedTargets
    distances: Floats | None  # to the data, if they were needed

    def where(self, is_kept: Flags) -> "Unmasked":
        kept = np.flatnonzero(is_kept)
        distances = None if self.distances is None else self.distances[kept]
        return Unmasked(self.numbers[kept], self.targets.take(kept), distances)


def unmasked_targets(
    masks: Masks, point_set: PointSet, index: Index, tile: Targets, most: int, wants_distances: bool = False
) -> Unmasked | None:
    """None if the masks leave no target. `index` is the set's own, and any other loads `most` points."""
    space = point_set.space
    positions = space.embed(tile.columns())
    numbers = np.arange(len(positions))
    if not isinstance(tile, RegularGrid):  # a listed target may have no position
        numbers = numbers[finite_rows(positions)]
    for outline in masks.mask, masks.faces:
        if outline:
            numbers = numbers[outline.contains(space, tile.take(numbers))]
    if point_set.hull:
        numbers = numbers[point_set.hull.contains(positions[numbers])]
    if not len(numbers):
        return None
    targets, order = order_targets(positions if len(numbers) == len(positions) else positions[numbers])
    unmasked = Unmasked(numbers.take(order), targets, distances=None)
    if point_set.missing:
        unmasked = unmasked.where(~point_set.is_missing_at(targets.positions, most))

    if len(unmasked.numbers) and (masks.max_distance or wants_distances):
        limit = float(space.to_chord(masks.max_distance)) if masks.max_distance else math.inf
        measured = point_set.mask_points.open(most) if point_set.mask_points else index
        chords = measured.distances(unmasked.targets.positions, limit, exact=wants_distances)
        unmasked = unmasked._replace(distances=space.from_chord(chords)).where(chords < math.inf)
    return unmasked if len(unmasked.numbers) else None
