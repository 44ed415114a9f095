"""`Weights`: the matrix from the values at raw points to those at some targets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.surface import Fallbacks
from rbfpipe.rbf.weights.blocks import Stack

_FIELDS_AT_ONCE = 64  # enough that BLAS is not held up by reading the weights
_CACHED_NUMBERS = 1 << 16  # are worked on at once, so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Weights:
    """It can be pickled, and shared between threads."""

    raw_count: int
    points: Ints  # the raw points that have any weight, in ascending order
    means: csr_array  # (sources, len(points)): gives the values of the sources
    stacks: list[Stack]
    places: Ints  # for each target, its row among those of all the stacks, or −1 if no patch reaches it
    fallbacks: Fallbacks

    @property
    def nbytes(self) -> int:
        arrays = [self.points, self.places, self.means.data, self.means.indices, self.means.indptr]
        return sum(array.nbytes for array in arrays + [part for stack in self.stacks for part in stack])

    def apply(self, values: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """The (fields, targets) results for (fields, raw points) values. An unreached target is NaN.

        The values must be finite at `points`, or their field is spoilt. They may be of any real type, and so
        may `out`: the sums are in float64. BLAS should be held to one thread, since the products are small.
        """
        if values.shape[1:] != (self.raw_count,):
            raise ValueError(
                f"the weights are for {self.raw_count} points, and the values are {values.shape}"
            )
        if out is None:
            out = np.empty((len(values), len(self.places)))
        row_count = sum(stack.row_count for stack in self.stacks)
        # Both tables have the fields along their rows, so that a source or a target is one run of memory.
        at_points = at_rows = np.empty((0, 0))
        for start in range(0, len(values), _FIELDS_AT_ONCE):
            fields = values[start : start + _FIELDS_AT_ONCE]
            if at_rows.shape[1] != len(fields):
                at_points = np.empty((len(self.points), len(fields)))
                at_rows = np.empty((row_count + 1, len(fields)))
                at_rows[-1] = np.nan
            step = _CACHED_NUMBERS // len(fields)
            for at in range(0, len(self.points), step):
                at_points[at : at + step] = _columns(fields, self.points[at : at + step]).T
            self._multiply(self.means @ at_points, at_rows)
            for at in range(0, len(self.places), step):
                results = at_rows.take(self.places[at : at + step], axis=0)
                out[start : start + len(fields), at : at + step] = results.T
        return out

    def _multiply(self, at_sources: Floats, at_rows: Floats) -> None:
        fields = at_sources.shape[1]
        first_row = 0
        for stack in self.stacks:
            count, height, width = stack.weights.shape
            results = at_rows[first_row : first_row + stack.row_count].reshape(count, height, fields)
            step = 1 + _CACHED_NUMBERS // (width * fields)
            for at in range(0, count, step):
                some = slice(at, at + step)
                np.matmul(
                    stack.weights[some], at_sources.take(stack.columns[some], axis=0), out=results[some]
                )
            first_row += stack.row_count

    def as_sparse(self) -> csr_array:
        """The (targets, raw points) matrix. The row of an unreached target is empty."""
        weights, columns, sizes = [np.empty(0)], [np.empty(0, np.int64)], [np.zeros(1, np.int64)]
        for stack in self.stacks:
            is_used = stack.weights != 0
            weights.append(stack.weights[is_used])
            columns.append(np.broadcast_to(stack.columns[:, None], is_used.shape)[is_used])
            sizes.append(is_used.sum(axis=2).ravel())
        starts = np.cumsum(np.concatenate([*sizes, [0]]))  # an empty row comes last
        by_row = csr_array(
            (np.concatenate(weights), np.concatenate(columns), starts),
            shape=(len(starts) - 1, self.means.shape[0]),
        )
        means = csr_array(
            (self.means.data, self.points[self.means.indices], self.means.indptr),
            shape=(self.means.shape[0], self.raw_count),
        )
        matrix = by_row[self.places] @ means
        matrix.sort_indices()
        return matrix

    def as_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, for `np.savez`. Saved files hold them, so this layout must stay readable."""
        arrays = {
            "raw_count": np.array(self.raw_count),
            "points": self.points,
            "mean_shares": self.means.data,
            "mean_points": self.means.indices,
            "mean_starts": self.means.indptr,
            "places": self.places,
            "fallbacks": np.array(self.fallbacks),
            "stack_count": np.array(len(self.stacks)),
        }
        for number, stack in enumerate(self.stacks):
            arrays |= {f"columns_{number}": stack.columns, f"weights_{number}": stack.weights}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Weights":
        """Raises KeyError or ValueError if the arrays do not fit together."""
        points, starts = arrays["points"], arrays["mean_starts"]
        means = csr_array(
            (arrays["mean_shares"], arrays["mean_points"], starts), shape=(len(starts) - 1, len(points))
        )
        means.check_format()  # SciPy's product checks no index
        stacks = [
            Stack(arrays[f"columns_{number}"], arrays[f"weights_{number}"])
            for number in range(int(arrays["stack_count"]))
        ]
        fallbacks = Fallbacks(*arrays["fallbacks"].tolist())
        return cls(int(arrays["raw_count"]), points, means, stacks, arrays["places"], fallbacks)


def _columns(table: NDArray[Any], numbers: Ints) -> NDArray[Any]:
    """These ascending columns of a table. If they have no gaps, that takes no copy."""
    if numbers[-1] - numbers[0] == len(numbers) - 1:
        return table[:, numbers[0] : numbers[-1] + 1]
    return table[:, numbers]
