"""The compiled product of weights and values.

Neighbouring targets draw on nearly the same sources. So HEIGHT of them share one list of sources, and make a
*block*. The fields go in *strips* of STRIP, side by side. A block's sums for a strip then stay in registers,
and each number that is loaded serves several of them. BLAS would need taller blocks, which are half empty,
and a copy of each one's sources.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline_once
from rbfpipe.rbf.compiled.simd import Pointer, fetch, flat, full, load, splat, store

HEIGHT = 4
STRIP = 2 * LANES
_BLOCKS_AT_ONCE = 64  # their weights stay in the processor's cache from one strip to the next


class Blocks(NamedTuple):
    """Block b has the entries from starts[b] to starts[b + 1]."""

    starts: Ints  # (blocks + 1,)
    sources: NDArray[np.int32]  # (entries,)
    weights: Floats  # (entries, HEIGHT)
    targets: Ints  # (blocks, HEIGHT). A block with fewer repeats its last, with its weights


class Means(NamedTuple):
    """Mean m is Σ shares[e] · (source number points[e]), for e from starts[m] to starts[m + 1]."""

    starts: Ints
    points: Ints
    shares: Floats


@entry
def fill_table(values: NDArray[Any], points: Ints, means: Means, table: Floats) -> None:
    """Fill the (strips, sources, STRIP) table from (fields, raw points) values: `points`, then `means`."""
    for first in range(0, len(values), STRIP):
        strip = flat(table[first // STRIP], 0)
        count = min(STRIP, len(values) - first)
        for source in range(len(points)):
            point = points[source]
            for k in range(count):
                strip[source * STRIP + k] = fetch(values, (first + k) * values.shape[1] + point)
        for mean in range(len(means.starts) - 1):
            low = high = full(0.0)
            for e in range(means.starts[mean], means.starts[mean + 1]):
                at = fetch(means.points, e) * STRIP
                low += splat(means.shares, e) * load(strip, at)
                high += splat(means.shares, e) * load(strip, at + LANES)
            store(strip, (len(points) + mean) * STRIP, low)
            store(strip, (len(points) + mean) * STRIP + LANES, high)


@inline_once
def _sum_block(blocks: Blocks, block: int, strip: Pointer, sums: Floats) -> None:
    """Fill the (HEIGHT, STRIP) sums. Each of their rows is two vectors, a low and a high one."""
    low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = full(0.0)
    for e in range(blocks.starts[block], blocks.starts[block + 1]):
        at = fetch(blocks.sources, e) * STRIP
        low = load(strip, at)
        high = load(strip, at + LANES)
        weights = flat(blocks.weights, e * HEIGHT)
        low0 += splat(weights, 0) * low
        high0 += splat(weights, 0) * high
        low1 += splat(weights, 1) * low
        high1 += splat(weights, 1) * high
        low2 += splat(weights, 2) * low
        high2 += splat(weights, 2) * high
        low3 += splat(weights, 3) * low
        high3 += splat(weights, 3) * high
    store(sums, 0, low0)
    store(sums, LANES, high0)
    store(sums, STRIP, low1)
    store(sums, STRIP + LANES, high1)
    store(sums, 2 * STRIP, low2)
    store(sums, 2 * STRIP + LANES, high2)
    store(sums, 3 * STRIP, low3)
    store(sums, 3 * STRIP + LANES, high3)


@entry
def multiply(blocks: Blocks, table: Floats, sums: Floats, out: NDArray[Any]) -> None:
    """Write the blocks' targets in the (fields, targets) `out`. `sums` is (HEIGHT, STRIP) of scratch."""
    block_count = len(blocks.targets)
    for first_block in range(0, block_count, _BLOCKS_AT_ONCE):
        for first in range(0, len(out), STRIP):
            strip = flat(table[first // STRIP], 0)
            for block in range(first_block, min(first_block + _BLOCKS_AT_ONCE, block_count)):
                _sum_block(blocks, block, strip, sums)
                for k in range(min(STRIP, len(out) - first)):
                    field = flat(out, (first + k) * out.shape[1])
                    for row in range(HEIGHT):
                        field[fetch(blocks.targets, block * HEIGHT + row)] = fetch(sums, row * STRIP + k)
