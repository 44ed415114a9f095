"""The points of a fit, before and after they are indexed.

These classes say what a fit needs of its points, and nothing of where they are kept. `in_memory` has them in
arrays, and the pipeline in scratch files.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from rbfpipe.model.fields import Field, Label
from rbfpipe.model.geometry import Geometry
from rbfpipe.rbf.cleaning.levelling import Levels
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.rbf.points.tree import COUNT, Tree
from rbfpipe.space.space import Space

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Basins
    from rbfpipe.space.hull import Hull

# In spacings. So rounding does not decide midway between gridded points, nor beside a masked copy of a point.
_CLEARLY_NEARER = 1e-3

Saved = Any  # what `PointSet.save` returns: plain data, from which the same set can load the rows again


@dataclass(frozen=True, kw_only=True)
class PointSet(ABC):
    """Indexed points, and the fields that are present at every one of them."""

    fields: list[Field]
    columns: Columns
    space: Space
    lattice: Lattice
    top: Tree  # the whole tree, or the part of it above the blocks that are loaded on demand
    basins: "Basins | None"
    owned: int  # the number of points. In a time window, only those that the time step owns
    hull: "Hull | None" = None  # if targets outside it are masked
    # The points as they were measured, if these are means of blocks or have a time axis. Masks go by those.
    mask_points: "PointSet | None" = None
    missing: "PointSet | None" = None  # the input's positions that lack these fields, if those mask targets
    measured_variance: float | None = None  # of a typical point as it was measured, if these are block means

    @property
    def count(self) -> int:
        return int(self.top.nodes[0, COUNT])

    @property
    def width(self) -> int:
        """The numbers in one row."""
        return self.top.rows.shape[1]

    @cached_property
    def spacing(self) -> float:
        """The typical distance between the points."""
        return typical_spacing(Index(self.top, self.lattice), self.space.free_dim)

    def spans(self, most: int) -> list[range]:
        """The points' numbers in lattice order, cut into even spans of at most `most`."""
        borders = np.linspace(0, self.count, math.ceil(self.count / most) + 1).astype(int)
        return [range(start, stop) for start, stop in itertools.pairwise(borders.tolist())]

    def is_missing_at(self, targets: Floats, most: int) -> Flags:
        """Whether each target's nearest input position lacks the fields. `most` is as for `open`."""
        if self.missing is None or not len(targets):
            return np.zeros(len(targets), bool)
        to_missing, to_present = (
            points.open(most).distances(targets, math.inf, exact=True)
            for points in (self.missing, self.mask_points or self)
        )
        return to_missing < to_present - _CLEARLY_NEARER * (self.mask_points or self).spacing

    @abstractmethod
    def open(self, most: int = 0) -> Index:
        """An index for one thread. A search that is bounded loads at most about `most` points."""

    @abstractmethod
    def detrended(self, fields: list[Field]) -> Self:
        """The same points, less each field's trend. `fields` are this set's, each with a `Trend` added."""

    @abstractmethod
    def is_owned(self, rows: Floats) -> Flags:
        """Which of these points the fields' time step counts and reports. In a window, others own some."""

    @abstractmethod
    def save(self, name: str, rows: Floats) -> Saved:
        """Keep a table of points that a task has made, under a name that no other task uses."""

    @abstractmethod
    def load(self, saved: Saved) -> Floats: ...


class Region(Protocol):
    """Some points with the numbers of their survey lines, not yet indexed. A task can read them anywhere."""

    @property
    def fields(self) -> list[Field]: ...

    @property
    def columns(self) -> Columns: ...

    @property
    def median_reach(self) -> float:
        """The rough distance within which points will be replaced by their median, or 0 if none will."""

    def read(self) -> Floats:
        """A new table of the points, in lattice order."""


class Remainder(NamedTuple):
    """What is left of some fields of a point set, once the same points are taken out of each."""

    source: PointSet
    fields: list[Field]
    tables: Sequence[Saved]  # with only those fields' values, as `source.save` kept them


class RawPoints(Protocol):
    """All the points of a fit as they were read. A `geometry` says how their axes are to be scaled."""

    @property
    def columns(self) -> Columns: ...

    def sizes(self) -> dict[Label, int]:
        """The number of points of each field that has any."""

    def extents(self, geometry: Geometry) -> Floats:
        """The length of the points' bounding box along each fit coordinate."""

    def only(self, labels: Collection[Label], purpose: str) -> "RawPoints":
        """The points of only these fields, for a side task whose work must not mix with the main fit's.

        Its scales may be provisional, and a stated `merge_distance` means nothing in those. So its points
        merge at the automatic distance, and duplicates among them are never refused.
        """

    def without_groups(self) -> "RawPoints":
        """The same points, as if no column named their groups."""

    def regions(self, geometry: Geometry) -> list[list[Region]]:
        """For each group of fields, its points with their lines, cut into regions that fit in one task."""

    def without_offsets(self, levels: Mapping[Label, Levels]) -> "RawPoints":
        """The points with the offsets of their lines taken off."""

    def index(self, geometry: Geometry) -> list[PointSet]:
        """Merge and index the points. Fields with the same points share a set."""

    def index_remainders(self, geometry: Geometry, remainders: Sequence[Remainder]) -> list[PointSet]:
        """A set for each remainder."""


class Placed(NamedTuple):
    """A field, and where it is."""

    set_number: int
    field: Field


def fields_by_value(point_sets: Sequence[PointSet]) -> dict[int, list[Placed]]:
    """For each value that has points, its fields in the order of time, and then of their slices."""
    found = defaultdict(list)
    for number, point_set in enumerate(point_sets):
        for field in point_set.fields:
            found[field.label.value].append(Placed(number, field))
    return {value: sorted(found[value], key=lambda one: one.field.label) for value in sorted(found)}
