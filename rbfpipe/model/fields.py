"""Fields. A *field* is one value at one time step and in one slice, as a table of points holds it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbfpipe.model.settings import ValueSettings
from rbfpipe.model.steps import Estimate, Places, Step
from rbfpipe.model.steps.clip import Clip
from rbfpipe.model.steps.transform import Transform
from rbfpipe.model.steps.trend import Trend
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.kinds import Kind

# The field's label in each column of `input.over`. It is empty for a dimension that the value lacks.
Slice = tuple[str, ...]


class Label(NamedTuple):
    """Says which field is meant."""

    time: int  # in the ticks of the job's calendar since 1970; 0 if there is no time axis
    value: int  # the number of the value, counted among the job's values
    slice: Slice = ()

    @property
    def slice_name(self) -> str:
        """As `method.per_slice` lists it."""
        return ", ".join(self.own_labels)

    @property
    def own_labels(self) -> list[str]:
        """Its slice's, along the dimensions that its value has."""
        return [label for label in self.slice if label]


class Census(NamedTuple):
    """What was seen of a field's points as they were read and merged. Numbers are in the user's units."""

    points: int = 0  # before any were merged or dropped. In a time window, only those that the step owns
    lowest: float = math.nan
    highest: float = math.nan
    merged_squares: float = 0.0  # the sum of the squared deviations of merged points from what they became
    merged_points: int = 0  # that were merged into others


@dataclass(frozen=True)
class Field:
    label: Label
    kind: Kind
    steps: tuple[Step, ...]  # that its numbers have gone through, in that order
    first: int = 0  # the data number of its first column
    census: Census = Census()  # noqa: RUF009 - it is immutable
    # With `clip: local`, the range of its measured values. The patches keep within that on the scale of the
    # fit, but a trend, the mean over a cell or mere rounding could still take the result beyond it.
    bounds: Clip | None = None

    @classmethod
    def as_read(cls, label: Label, settings: ValueSettings, census: Census) -> "Field":
        bounds = Clip(census.lowest, census.highest) if settings.clips_locally else None
        return cls(label, settings.kind, settings.steps, census=census, bounds=bounds)

    @property
    def data_numbers(self) -> Ints:
        return np.arange(self.first, self.first + self.kind.width)

    @property
    def transform(self) -> Transform | None:
        return next((step for step in self.steps if isinstance(step, Transform)), None)

    @property
    def trend(self) -> Trend | None:
        return next((step for step in self.steps if isinstance(step, Trend)), None)

    def after(self, step: Step) -> "Field":
        """The field once this step too has been applied to its numbers."""
        return replace(self, steps=(*self.steps, step))

    def numbers_in(self, rows: Floats, columns: Columns) -> Floats:
        """A view of the field's columns in a table of points."""
        return columns.data(rows)[..., self.first : self.first + self.kind.width]

    def forward(self, values: Floats, places: Places) -> Floats:
        """Values in the user's units, as the field's columns would hold them."""
        numbers = values[:, None]
        for step in self.steps:
            numbers = step.forward(numbers, places)
        return numbers

    def back(self, estimate: Estimate, places: Places) -> Estimate:
        """Undo all the field's steps."""
        for step in reversed(self.steps):
            estimate = step.back(estimate, places)
        return estimate

    def in_user_units(self, rows: Floats, columns: Columns) -> Floats:
        """The field's values at these points, in the user's units."""
        estimate = Estimate(self.numbers_in(rows, columns))
        return self.back(estimate, Places.of_points(rows, columns)).value[:, 0]


def side_by_side(fields: Iterable[Field]) -> list[Field]:
    """The fields, placed one after another in a table."""
    placed, first = [], 0
    for field in fields:
        placed.append(replace(field, first=first))
        first += field.kind.width
    return placed


def data_numbers_of(fields: Iterable[Field]) -> Ints:
    return np.concatenate([field.data_numbers for field in fields])


def class_numbers(fields: Sequence[Field], columns: Columns) -> list[int]:
    """The data numbers of the columns that have no mean. Where points merge, the commonest number wins."""
    of_groups = columns.group_numbers(sum(field.kind.width for field in fields))
    return [field.first for field in fields if not field.kind.has_mean] + of_groups


def subtract_trends(rows: Floats, columns: Columns, fields: Sequence[Field]) -> None:
    """Take each field's trend off a table of points that still has it, in place."""
    for field in fields:
        if trend := field.trend:
            numbers = field.numbers_in(rows, columns)
            numbers[:] = trend.forward(numbers, Places.of_points(rows, columns))
