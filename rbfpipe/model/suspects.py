"""Lists of the values that the test for outliers has found, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints


class SuspectList(NamedTuple):
    """One entry for each suspect value."""

    positions: Floats  # in fit coordinates
    fields: Ints  # the place of each one's field in a list that the holder of this one has
    observed: Floats
    predicted: Floats  # by the neighbours
    scores: Floats

    @classmethod
    def empty(cls, dim: int) -> "SuspectList":
        return cls(np.empty((0, dim)), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))

    @classmethod
    def joined(cls, parts: Sequence["SuspectList"]) -> "SuspectList":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @classmethod
    def from_rows(cls, rows: Floats, dim: int) -> "SuspectList":
        columns = Columns(dim)
        fields, observed, predicted, scores = columns.data(rows).T
        return cls(columns.positions(rows).copy(), fields.astype(np.int64), observed, predicted, scores)

    def as_rows(self) -> Floats:
        """As a table of points, which a point set can save."""
        data = np.column_stack([self.fields, self.observed, self.predicted, self.scores])
        return Columns(self.positions.shape[1]).table(self.positions, np.ones(len(data)), data)

    def take(self, chosen: Ints | Flags) -> "SuspectList":
        return SuspectList(*(array[chosen] for array in self))  # type: ignore[arg-type]

    def worst(self, count: int) -> "SuspectList":
        return self.take(np.argsort(-self.scores, kind="stable")[:count])


def overwhelmed_warning(subject: str, remedy: str) -> str:
    return (
        f"The test for outliers is overwhelmed: over a quarter of {subject} seems wild. It may miss blunders "
        f"and suspect sound values, so the surface may be wrong. {remedy}"
    )
