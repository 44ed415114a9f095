"""A table whose shapes give it further columns, and perhaps several rows for each of its own."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.cells.arrow import plain, take
from rbfpipe.sources.columns import wanted
from rbfpipe.sources.geometry.vertices import axis_columns, vertices
from rbfpipe.sources.model import Block, Column, Spelling

JUDGED_ROWS = 1000


@dataclass(frozen=True)
class Shapes:
    """The shapes are in `column`. `axes` are the names that they add, each with its axis."""

    source: str
    column: str
    axes: dict[str, int]

    @classmethod
    def of(cls, source: str, column: str, names: Sequence[str], has_z: bool) -> "Shapes":
        return cls(source, column, axis_columns(names, has_z))

    def block(
        self,
        rows: pa.RecordBatch,
        columns: Mapping[str, Column | int],
        locate: Callable[[int], str],
        spelling: Spelling,
    ) -> Block:
        """Each of the `columns` is one of the table's, or the number of an axis."""
        if not any(isinstance(column, int) for column in columns.values()):
            return Block(dict(columns), locate, spelling)
        axes, owners = vertices(rows.column(self.column), self.source)
        found = {
            name: axes[own] if isinstance(own, int) else own if owners is None else take(plain(own), owners)
            for name, own in columns.items()
        }
        return Block(found, locate if owners is None else lambda row: locate(int(owners[row])), spelling)

    def have_heights(self, batches: Iterable[pa.RecordBatch]) -> bool:
        """Whether any shape has one. This reads no further than the first that does."""
        heights = (vertices(rows.column(self.column), self.source).axes[2] for rows in batches)
        return any(np.isfinite(own).any() for own in heights)

    def check_heights(
        self, names: Mapping[str, str], config: InputConfig, batches: Iterable[pa.RecordBatch]
    ) -> None:
        """Refuse a config that asks for the z of shapes that have none. `names` map its names to ours."""
        asked = [name for name, own in names.items() if self.axes.get(own) == 2]
        if asked and not self.have_heights(batches):
            raise InputError(
                f"the shapes of {self.source} have no heights. Choose a column.", wanted(config)[asked[0]]
            )

    def lie_at(self, rows: pa.RecordBatch, pair: Sequence[Column | int]) -> bool:
        """Whether two columns are the first two axes, or repeat them in these rows up to rounding."""
        if all(isinstance(column, int) for column in pair):
            return True
        try:
            own = self.block(rows, dict(zip("xyen", [0, 1, *pair], strict=True)), str, Spelling()).columns
            x, y, east, north = (np.asarray(plain(column), float) for column in own.values())
        except (ValueError, TypeError):  # polygons, or columns of text
            return False
        return bool(np.allclose([x, y], [east, north], rtol=1e-4, atol=1e-4, equal_nan=True))
