"""The search for noisy values: pool the points until the smoothing fits in a patch, and tune on the pools.

A single noisy point cannot tell a good surface from a better one, but the mean of many can. So each *round*
is a search of its own, in which both the points that are fitted and those that are hidden are pooled. The
smoothing that wins one round says how large the pools of the next should be.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.points.lattice import in_lattice_order
from rbfpipe.rbf.points.pooling import index_of_pools, pool_in_spans, rows_near
from rbfpipe.rbf.tuning.comparison import Comparison
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, HoleSample
from rbfpipe.rbf.tuning.pooled_holes import holes_among_pools
from rbfpipe.rbf.tuning.reach import largest_size, pooling_for, wanted_size
from rbfpipe.rbf.tuning.search import Search
from rbfpipe.rbf.tuning.strategy import tune, tune_first_kernel

# The most by which the pools grow or shrink in one round. Once the smoothing reaches past a patch, more of it
# changes nothing, so a round cannot know how much more is wanted.
_LONGEST_STEP = 16.0
_NEAR_ENOUGH = 1.6  # a size within this factor of the wanted one is as good
_SHARE_OF_HOLES = 0.5  # a hidden pool says far more than a hidden point, and costs more to predict


class Comparisons:
    """For one set of holes, a comparison of methods at each size of pool. Several values may share them."""

    def __init__(self, unpooled: Comparison) -> None:
        self._unpooled = unpooled
        self._by_pooling = {0.0: unpooled}
        self._sphere_radius = unpooled.validator.sphere_radius
        # One setting serves all the time steps, and the fullest needs it most.
        self._index = max((sample.index for sample in unpooled.validator.samples), key=lambda one: one.count)

    def wanted_size(self, method: Method) -> float:
        return wanted_size(method, self._index, self._sphere_radius)

    def is_too_large(self, size: float, method: Method) -> bool:
        return size > _NEAR_ENOUGH**2 * largest_size(method, self._index, self._sphere_radius)

    def pooling(self, size: float) -> float:
        return pooling_for(size, self._index, self._sphere_radius)

    def at(self, pooling: float) -> Comparison:
        if pooling not in self._by_pooling:
            unpooled = self._unpooled.validator
            samples = [self._pooled_sample(number, pooling) for number in range(len(unpooled.samples))]
            validator = CrossValidation(samples, self._sphere_radius, unpooled.threads)
            self._by_pooling[pooling] = Comparison(validator, self._unpooled.width, is_pooled=True)
        return self._by_pooling[pooling]

    def _pooled_sample(self, number: int, pooling: float) -> HoleSample:
        """Holes like those of the sample with this number, among its pooled points."""
        sample, radius = self._unpooled.validator.samples[number], self._sphere_radius
        index = sample.index
        # Each cell is made of whole cells of any finer pooling, whose pools are far fewer than the points.
        if finer := max(tried for tried in self._by_pooling if tried < pooling):
            pools = self._by_pooling[finer].validator.samples[number].index.top.rows
            rows, _ = in_lattice_order(index.lattice, pools)
        else:
            rows = _points_to_pool(sample)
        pooled = index_of_pools(pool_in_spans(rows, index, pooling, radius), index)
        holes = holes_among_pools(sample.holes, index, pooled, radius, len(sample.data_numbers))
        return sample._replace(
            index=pooled,
            holes=holes.take(slice(math.ceil(_SHARE_OF_HOLES * sample.count))),
            data_numbers=np.arange(sample.data_numbers.size).reshape(sample.data_numbers.shape),
            left_out=None,
        )


class Found(NamedTuple):
    search: Search  # the last one
    method: Method  # as that search has it: with no `pooling`, since its points are pooled already
    pooling: float


def tune_with_pooling(
    comparisons: Comparisons, new_search: Callable[[Comparison], Search], stated_pooling: float | None
) -> Found:
    """The best method for one value, with the pooling that suits it unless one is stated."""
    if stated_pooling is not None:
        search = new_search(comparisons.at(stated_pooling))
        return Found(search, tune(search), stated_pooling)

    @functools.cache
    def search_at(size: float) -> Search:
        return new_search(comparisons.at(comparisons.pooling(size)))

    size = _settled_size(lambda size: comparisons.wanted_size(tune_first_kernel(search_at(size))))
    method = tune(search_at(size))
    # A rougher kernel may have won, which follows detail that the first one had to smooth away.
    while comparisons.is_too_large(size, method):
        wanted = comparisons.wanted_size(method)
        size = _rounded(max(wanted, size / _LONGEST_STEP) if size > _LONGEST_STEP else wanted)
        method = tune(search_at(size))
    return Found(search_at(size), method, comparisons.pooling(size))


def _settled_size(wanted_at: Callable[[float], float]) -> float:
    """The size at which the best smoothing asks for pools of about that size."""
    size, too_small, too_large = 0.0, 0.0, math.inf
    while True:
        wanted = wanted_at(size)
        if size / _NEAR_ENOUGH <= wanted <= size * _NEAR_ENOUGH:
            return size
        if wanted > size:
            too_small = size
        else:
            too_large = size
        lowest = max(too_small, 1.0)
        if too_large <= 2 * lowest:
            return too_small
        size = _rounded(min(wanted, lowest * _LONGEST_STEP))
        if not too_small < size < too_large:
            size = _rounded(math.sqrt(lowest * too_large))


def _rounded(size: float) -> float:
    """Sizes are powers of two, so that like values share their comparisons, and then their fits."""
    return 2.0 ** round(math.log2(size)) if size else 0.0


def _points_to_pool(sample: HoleSample) -> Floats:
    """Those around its holes, less any that it leaves out, and with only its values and any groups."""
    index, columns = sample.index, Columns(sample.index.lattice.dim)
    rows = rows_near(index, columns.positions(sample.holes.rows))
    groups = [columns.data(rows).shape[1] - 1] if index.has_groups else []
    rows = columns.with_data(rows, [*sample.data_numbers.ravel(), *groups])
    if sample.left_out is None:
        return rows
    return rows[~np.isin(index.lattice.keys(rows), index.lattice.keys(sample.left_out.rows))]
