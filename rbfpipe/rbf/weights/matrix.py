"""`Weights`: the matrix from the values at raw points to those at some targets."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bsr_array, csr_array, eye_array, vstack

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.surface import Fallbacks
from rbfpipe.rbf.weights.product import HEIGHT, STRIP, Blocks, Means, fill_table, multiply

_MOST_STRIPS = 8  # at once: enough that the product is not held up by reading the weights
_TABLE_NUMBERS = 1 << 23  # with many sources there are fewer strips, so that their table stays within 64 MB
_COMPILED_TYPES = (np.dtype(np.float32), np.dtype(np.float64))


@dataclass(frozen=True, eq=False)
class Weights:
    """It can be pickled, and shared between threads. Its sources are its `points`, and then its `means`."""

    raw_count: int
    target_count: int
    points: Ints  # the raw points that have any weight, in ascending order
    means: Means
    blocks: Blocks
    fallbacks: Fallbacks

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.points, *self.means, *self.blocks))

    @cached_property
    def unreached(self) -> Ints:
        """The targets that no patch reaches."""
        return np.flatnonzero(np.bincount(self.blocks.targets.ravel(), minlength=self.target_count) == 0)

    @property
    def amplification(self) -> float:
        """The most by which any target can multiply errors in the values: the largest sum of |weights|."""
        return float(np.add.reduceat(np.abs(self.blocks.weights), self.blocks.starts[:-1]).max(initial=0))

    @property
    def _source_count(self) -> int:
        return len(self.points) + len(self.means.starts) - 1

    def apply(self, values: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """The (fields, targets) results for (fields, raw points) values. An unreached target is NaN.

        A value at `points` that is not finite spoils the targets near it, in its own field only. The sums are
        in float64, whatever the types of `values` and `out`. A field's bits do not depend on the other
        fields.
        """
        shape = (len(values), self.target_count)
        if out is None:
            out = np.empty(shape)
        if values.shape[1:] != (self.raw_count,) or out.shape != shape:  # compiled code checks no index
            raise ValueError(
                f"the weights take {self.raw_count} points to {shape[1]}, not {values.shape} to {out.shape}"
            )
        affordable = _TABLE_NUMBERS // (STRIP * max(self._source_count, 1))
        strips = max(min(-(-len(values) // STRIP), affordable, _MOST_STRIPS), 1)
        at_once = strips * STRIP
        table = _aligned_zeros(strips * self._source_count * STRIP).reshape(strips, self._source_count, STRIP)
        sums = np.empty((HEIGHT, STRIP))
        for start in range(0, len(values), at_once):
            fields = values[start : start + at_once]
            fill_table(fields if _is_plain(fields) else _plain(fields), self.points, self.means, table)
            wanted = out[start : start + at_once]
            results = wanted if _is_plain(wanted) else np.empty(wanted.shape)
            multiply(self.blocks, table, sums, results)
            results[:, self.unreached] = np.nan
            if results is not wanted:
                wanted[:] = results
        return out

    def as_sparse(self) -> csr_array:
        """The (targets, raw points) matrix. The row of an unreached target is empty.

        Each mean is spelt out. So with anchors that are means, it is many times larger than these weights.
        """
        blocks, count = self.blocks, len(self.points)
        row_count = blocks.targets.size
        by_row = bsr_array(
            (blocks.weights[:, :, None], blocks.sources, blocks.starts), shape=(row_count, self._source_count)
        ).tocsr()
        targets, rows = np.unique(blocks.targets, return_index=True)
        choosing = csr_array((np.ones(len(rows)), (targets, rows)), shape=(self.target_count, row_count))
        means = csr_array(
            (self.means.shares, self.means.points, self.means.starts),
            shape=(self._source_count - count, count),
        )
        raw = eye_array(self.raw_count, format="csr")[self.points]
        matrix = choosing @ by_row @ vstack([raw, means @ raw], format="csr")
        matrix.sort_indices()
        return matrix

    def as_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, for `np.savez`. Saved files hold them, so this layout must stay readable."""
        return {
            "shape": np.array([self.target_count, self.raw_count]),
            "points": self.points,
            "fallbacks": np.array(self.fallbacks),
            **{f"mean_{name}": array for name, array in self.means._asdict().items()},
            **{f"block_{name}": array for name, array in self.blocks._asdict().items()},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Weights":
        """Raises KeyError or ValueError if the arrays do not fit together. Compiled code checks no index."""
        target_count, raw_count = map(int, arrays["shape"])
        points = _numbers(arrays["points"], below=raw_count)
        shares = _plain(arrays["mean_shares"]).ravel()
        means = Means(
            starts=_numbers(arrays["mean_starts"], below=len(shares) + 1),
            points=_numbers(arrays["mean_points"], below=len(points)).reshape(len(shares)),
            shares=shares,
        )
        weights = _plain(arrays["block_weights"]).reshape(-1, HEIGHT)
        starts = _numbers(arrays["block_starts"], below=len(weights) + 1)
        sources = _numbers(arrays["block_sources"], below=len(points) + len(means.starts) - 1)
        targets = _numbers(arrays["block_targets"], below=target_count)
        if not len(starts) or not len(means.starts):
            raise ValueError("a list of starts is empty")
        blocks = Blocks(
            starts, sources.astype(np.int32).reshape(len(weights)), weights, targets.reshape(-1, HEIGHT)
        )
        if len(blocks.targets) != len(starts) - 1:
            raise ValueError("the blocks and their targets differ in number")
        return cls(raw_count, target_count, points, means, blocks, Fallbacks(*arrays["fallbacks"].tolist()))


def _numbers(array: NDArray[Any], below: int) -> Ints:
    if array.size and not 0 <= array.min() <= array.max() < below:
        raise ValueError("an index is out of range")
    return np.ascontiguousarray(array, np.int64).ravel()


def _is_plain(array: NDArray[Any]) -> bool:
    """Whether compiled code takes the array as it is."""
    return array.dtype in _COMPILED_TYPES and array.flags.c_contiguous and array.flags.aligned


def _plain(array: NDArray[Any]) -> Floats:
    return np.require(array, np.float64, ["C", "A"])


def _aligned_zeros(count: int) -> Floats:
    """They start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count + LANES)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + count]
