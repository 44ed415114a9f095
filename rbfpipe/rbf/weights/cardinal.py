"""The weight of each member of the patches at each target.

A patch's *cardinal function* for a member is its fit to values that are 1 at that member and 0 at the others.
So the usual blend gives them all, if each patch gets the identity matrix as its values. Each pair of a patch
and a target counts there as a target of its own, which keeps the patches' results apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import OWN, START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.evaluation import new_sums, weight_factors
from rbfpipe.rbf.fit.blend import Sums, blend
from rbfpipe.rbf.fit.patch import FitRule, new_patch
from rbfpipe.rbf.points.tree import Tree
from rbfpipe.rbf.surface import Fallbacks, Layers

_BATCH_NUMBERS = 1 << 17  # in the identity matrices of one batch, so that they stay in the processor's cache


class MemberWeights(NamedTuple):
    matrix: csr_array  # (targets, members). The row of a target that no patch reaches is empty
    members: Ints  # of each column, numbered as in `Patches`
    fallbacks: Fallbacks


def member_weights(tree: Tree, patches: Patches, targets: Floats, fit_rule: FitRule) -> MemberWeights | None:
    """None if a patch had to be regularised or failed, since whether it does then depends on the values."""
    factors = weight_factors(patches, fit_rule)
    has_targets = patches.spans[:, TARGET_STOP] > patches.spans[:, TARGET_START]
    sizes = patches.spans[:, STOP] - patches.spans[:, START]
    fallbacks = Fallbacks(patches=int((has_targets & (sizes == 0)).sum()))
    fitted = np.flatnonzero(has_targets & (sizes > 0))
    fitted = fitted[np.argsort(sizes[fitted], kind="stable")]
    patches, factors, sizes = patches.take(fitted), factors[fitted], sizes[fitted]

    pairs = Lists.targets(patches)
    members = Lists.members(patches)
    distinct, columns = np.unique(members.items, return_inverse=True)
    member_columns = Lists(sizes, columns.astype(np.int32))
    pair_sizes = np.repeat(sizes, pairs.sizes)
    entry_starts = np.append(0, np.cumsum(pair_sizes))
    pair_starts = np.append(0, np.cumsum(pairs.sizes))
    member_starts = np.append(0, np.cumsum(sizes))

    entries = np.zeros(entry_starts[-1])  # for each pair, w times the cardinal function of each member
    entry_columns = np.empty(len(entries), np.int32)
    pair_weights = np.zeros(len(pairs.items))  # w
    for start, stop in _batches(sizes):
        size = int(sizes[start])
        own_pairs = slice(pair_starts[start], pair_starts[stop])
        own_entries = slice(entry_starts[own_pairs.start], entry_starts[own_pairs.stop])
        own_columns = member_columns.items[member_starts[start] : member_starts[stop]].reshape(-1, size)
        entry_columns[own_entries] = np.repeat(own_columns, pairs.sizes[start:stop], axis=0).ravel()
        sums = new_sums(0, targets.shape[1], size, Layers())._replace(
            weight=pair_weights[own_pairs], value=entries[own_entries].reshape(-1, size)
        )
        batch = patches.take(slice(start, stop))
        _blend_identities(tree, batch, factors[start:stop], targets[pairs.items[own_pairs]], fit_rule, sums)
        fallbacks = fallbacks.plus(Fallbacks(*sums.counts.tolist()))
        if fallbacks.regularised or fallbacks.failed:
            return None

    # Each target adds up its pairs, and divides by the sum of their weights.
    totals = np.bincount(pairs.items, pair_weights, len(targets))
    counted = np.flatnonzero(pair_weights > 0).astype(np.int32)
    owners = pairs.items[counted].astype(np.int32)
    blending = csr_array((1 / totals[owners], (owners, counted)), shape=(len(targets), len(pair_weights)))
    starts = entry_starts.astype(np.int32 if len(entries) < 2**31 else np.int64)
    by_pair = csr_array((entries, entry_columns, starts), shape=(len(pair_weights), len(distinct)))
    return MemberWeights(blending @ by_pair, distinct, fallbacks)


def _batches(sizes: Ints) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of patches that are fitted together. The sizes ascend."""
    start = 0
    while start < len(sizes):
        size = int(sizes[start])
        stop = min(start + 1 + _BATCH_NUMBERS // size**2, int(np.searchsorted(sizes, size, side="right")))
        yield start, stop
        start = stop


def _blend_identities(
    tree: Tree, patches: Patches, factors: Floats, pair_positions: Floats, fit_rule: FitRule, sums: Sums
) -> None:
    """Fill `sums`, which has a row for each pair, for patches that all have the same number of members."""
    count, size, dim = len(patches.spans), sums.value.shape[1], pair_positions.shape[1]
    columns = Columns(dim)
    spans = patches.spans.copy()
    members = patches.members[spans[:, START, None] + np.arange(size)].ravel()
    rows = np.zeros((count * size, columns.first_data_column + size))
    columns.positions_and_variances(rows)[:] = columns.positions_and_variances(rows_of(tree, members))
    places = np.arange(len(rows))
    columns.data(rows)[places, places % size] = 1.0

    # The lists of members and of targets become plain counts through `rows` and through the pairs.
    spans[:, [START, OWN, STOP]] += (size * np.arange(count) - spans[:, START])[:, None]
    pair_counts = spans[:, TARGET_STOP] - spans[:, TARGET_START]
    spans[:, TARGET_STOP] = np.cumsum(pair_counts)
    spans[:, TARGET_START] = spans[:, TARGET_STOP] - pair_counts
    apart = Patches(patches.balls, spans, places, np.arange(len(pair_positions)))

    buffers = new_patch(size, fit_rule.terms[0], dim, size)
    no_summaries, no_kept_fits = np.empty((0, 2, rows.shape[1])), np.empty((0, 0))
    blend(
        rows,
        no_summaries,
        np.arange(size),
        apart,
        factors,
        pair_positions,
        fit_rule,
        buffers,
        no_kept_fits,
        sums,
    )
