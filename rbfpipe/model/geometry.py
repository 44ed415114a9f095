"""The space in which points are fitted, with the barriers in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rbfpipe.space.space import Space

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers
    from rbfpipe.space.shapes import Outlines


@dataclass(frozen=True, eq=False)
class Geometry:
    space: Space
    outlines: "Outlines | None" = None  # of the barriers, in grid coordinates

    @cached_property
    def barriers(self) -> "Barriers | None":
        """In fit coordinates, which depend on the axes' scale. A job without any never imports Shapely."""
        if self.outlines is None:
            return None
        from rbfpipe.rbf.points.barriers import Barriers

        east, north = self.outlines.vertices.T
        further_axes = [np.zeros(len(east))] * (self.space.dim - 2)
        positions = self.space.embed([east, north, *further_axes])
        horizontal = 3 if self.space.sphere else 2
        return Barriers(positions[:, :horizontal], self.outlines.numbers, self.space.radius)

    def with_axis_scale(self, axis_scale: Sequence[float]) -> "Geometry":
        return replace(self, space=replace(self.space, axis_scale=tuple(axis_scale)))

    def with_time_scale(self, time_scale: float) -> "Geometry":
        return replace(self, space=replace(self.space, time_scale=time_scale))
