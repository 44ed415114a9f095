"""The layout of a table of points.

A table has one row for each point, and these columns:

    | position: `dim` columns | variance | values ... | covariates ... | group | line |
                                         |<------------------ data ------------------>|

The variance is the factor on the smoothing λ: 1 for a plain point, and σ² for one with a standard error.
The covariates and the numbers of the point's group and survey line are there only if the job has them. An
index has no lines, so the group is its last column.

Everything after the variance is *data*: numbers that can be fitted, averaged or copied. Code that picks some
of them gives their *data numbers*, which count from 0 at the first value. Only this module and the compiled
kernels know where in a row those lie.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints

NO_GROUP = 0.0  # the group number of a point that is in none. The others are spread between 0 and 2⁴⁸


class Columns(NamedTuple):
    """Names the parts of a row. The methods that are named for a part return a view of it, not a copy.

    `Columns(dim)` suits any table, for code that treats all the data alike.
    """

    dim: int
    covariate_count: int = 0
    has_line: bool = False
    has_group: bool = False

    @property
    def variance_column(self) -> int:
        return self.dim

    @property
    def first_data_column(self) -> int:
        return self.dim + 1

    def positions(self, rows: Floats) -> Floats:
        return rows[..., : self.dim]

    def variances(self, rows: Floats) -> Floats:
        return rows[..., self.variance_column]

    def data(self, rows: Floats) -> Floats:
        return rows[..., self.first_data_column :]

    def values(self, rows: Floats) -> Floats:
        return self.data(rows)[..., : self._value_count(rows)]

    def covariates(self, rows: Floats) -> Floats:
        first = self._value_count(rows)
        return self.data(rows)[..., first : first + self.covariate_count]

    def lines(self, rows: Floats) -> Floats:
        assert self.has_line
        return rows[..., -1]

    def covariate_numbers(self, rows: Floats) -> Ints:
        """The data numbers of the covariates, in a table such as this one."""
        return self._value_count(rows) + np.arange(self.covariate_count)

    def group_numbers(self, value_columns: int) -> list[int]:
        """The data number of the column of groups, if there is one, after so many columns of values."""
        return [value_columns + self.covariate_count] if self.has_group else []

    def table(self, positions: Floats, variances: Floats, *data: Floats) -> Floats:
        """A new table from its parts. The positions are copied column by column, which is faster."""
        return np.ascontiguousarray(np.column_stack([*positions.T, variances, *data]))

    def with_data(self, rows: Floats, numbers: Sequence[int] | Ints) -> Floats:
        """A copy of the table that holds only the data with these numbers."""
        kept = [*range(self.first_data_column), *(self.first_data_column + number for number in numbers)]
        return rows.take(kept, axis=1)

    def with_values(self, rows: Floats, numbers: Sequence[int] | Ints) -> Floats:
        """A copy of the table that holds only the values with these numbers, and all that follows them."""
        following = range(self._value_count(rows), self.data(rows).shape[-1])
        return self.with_data(rows, [*numbers, *following])

    def without_line(self, rows: Floats) -> Floats:
        """A copy of the table, less the numbers of the lines."""
        assert self.has_line
        return rows[:, :-1].copy()

    def _value_count(self, rows: Floats) -> int:
        following = self.covariate_count + int(self.has_group) + int(self.has_line)
        return rows.shape[-1] - self.first_data_column - following
