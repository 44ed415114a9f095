"""The weight of each member of the patches at each target.

In the words of `fit.solve`, a patch's fit at a target t is Σ_i λ_i f_i, with the *cardinal functions*

    λ = C⁻¹ C(·, t)  for the free points,        λ_a = l_a(t) − Σ_i l_a(i) λ_i  for the pivots.

Solving for each target in this way leaves the rounding error that a fit of the values themselves has. Fitting
the columns of an identity matrix would leave that of the roughest possible values.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline_once, non_literal
from rbfpipe.rbf.compiled.simd import fetch, flat, load, splat, store
from rbfpipe.rbf.cover.cells import OWN, START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.evaluation import weight_factors
from rbfpipe.rbf.fit.blend import weigh_strip
from rbfpipe.rbf.fit.cholesky import backward
from rbfpipe.rbf.fit.evaluate import values_at, variance_at
from rbfpipe.rbf.fit.frame import localise, to_local
from rbfpipe.rbf.fit.patch import (
    FUNCTIONS,
    LOCAL,
    POSITION,
    WEIGHT,
    FitRule,
    Patch,
    gather,
    in_strips,
    new_patch,
)
from rbfpipe.rbf.fit.solve import FAILED, REDUCED, Fit, solve
from rbfpipe.rbf.surface import Fallbacks
from rbfpipe.rbf.weights.mesh import Mesh


class MemberWeights(NamedTuple):
    matrix: csr_array  # (targets, members). The row of a target that no patch reaches is empty
    members: Ints  # of each column, numbered as in `Patches`
    fallbacks: Fallbacks


class _Pairs(NamedTuple):
    """Results for each patch in turn, and within a patch for each of its targets."""

    weights: Floats  # (pairs,): the weight w of the patch at the target
    cardinals: Floats  # for each pair, λ for each of the patch's members
    fallbacks: Ints  # (patches,): as in a `Fit`


def member_weights(
    mesh: Mesh, patches: Patches, targets: Floats, fit_rule: FitRule, samples: Floats
) -> MemberWeights | None:
    """None if a patch's fit to any of the (raw points, fields) samples would need a ridge."""
    factors = weight_factors(patches, fit_rule)
    has_targets = patches.spans[:, TARGET_STOP] > patches.spans[:, TARGET_START]
    is_fitted = has_targets & (patches.spans[:, STOP] > patches.spans[:, START])
    patches, factors = patches.take(is_fitted), factors[is_fitted]
    members, own_targets = Lists.members(patches), Lists.targets(patches)

    # The members get a table of their own, with the samples as its data.
    distinct, numbers = np.unique(members.items, return_inverse=True)
    columns = Columns(targets.shape[1])
    known = rows_of(mesh.index.top, distinct)
    rows = columns.table(
        columns.positions(known), columns.variances(known), mesh.means_of(distinct) @ samples
    )
    patches.spans[:, [START, OWN, STOP]] += (members.starts - patches.spans[:, START])[:, None]
    patches = patches._replace(members=numbers)

    starts = np.append(0, np.cumsum(np.repeat(members.sizes, own_targets.sizes)))
    pairs = _Pairs(np.empty(len(starts) - 1), np.empty(starts[-1]), np.zeros(len(factors), np.int64))
    fields = samples.shape[1]
    buffers = new_patch(int(members.sizes.max(initial=0)), fit_rule.terms[0], columns.dim, fields)
    no_summaries = np.empty((0, 2, rows.shape[1]))
    _fill_pairs(rows, no_summaries, np.arange(fields), patches, factors, targets, fit_rule, buffers, pairs)
    if (pairs.fallbacks & FAILED).any():
        return None

    # Each target adds up its pairs, each by its share of the target's weight.
    pair_columns = Lists(members.sizes, numbers).take(own_targets.owners).items
    by_pair = csr_array((pairs.cardinals, pair_columns, starts), shape=(len(pairs.weights), len(distinct)))
    counted = np.flatnonzero(pairs.weights > 0)
    owners, weights = own_targets.items[counted], pairs.weights[counted]
    shares = weights / np.bincount(owners, weights)[owners]
    blending = csr_array((shares, (owners, counted)), shape=(len(targets), len(pairs.weights)))
    reduced = np.count_nonzero(pairs.fallbacks & REDUCED)
    return MemberWeights(blending @ by_pair, distinct, Fallbacks(int(has_targets.sum()), int(reduced)))


@inline_once
def _cardinals_at(patch: Patch, fit_rule: FitRule, fit: Fit) -> None:
    """For the targets that `weigh_strip` set up, put λ in `basis[FUNCTIONS]`, in the patch's `order`."""
    dim = len(patch.origin)
    positions = flat(patch.strip, POSITION * dim * LANES)
    local = flat(patch.strip, LOCAL * dim * LANES)
    to_local(patch.frame, patch.origin, fit.axes, positions, non_literal(LANES), local)
    # On their way, these leave U⁻ᵀ C(·, t) in the basis, and l(t) in the spare strip of `low_rank`.
    values_at(patch, fit_rule, fit, non_literal(0))
    variance_at(patch, fit_rule, fit)

    free = fit.points - fit.rank
    depth = patch.low_rank.shape[2]
    cardinals = flat(patch.basis[FUNCTIONS], 0)
    backward(flat(patch.factor, 0), flat(patch.reciprocals, 0), cardinals, free)
    for a in range(fit.rank):
        total = load(patch.low_rank[-1], a * LANES)
        for i in range(free):
            total -= splat(patch.low_rank, in_strips(a, i, 2 * depth)) * load(cardinals, i * LANES)
        store(cardinals, (free + a) * LANES, total)


@entry
def _fill_pairs(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    patches: Patches,
    masses: Floats,
    positions: Floats,
    fit_rule: FitRule,
    patch: Patch,
    pairs: _Pairs,
) -> None:
    """The arguments are those of `blend`. It stops at a patch that needs a ridge."""
    pair = 0
    first_entry = 0
    for p in range(len(patches.spans)):
        span = patches.spans[p]
        ball = patches.balls[p]
        n = span[STOP] - span[START]
        gather(patch, rows, summaries, patches.members[span[START] : span[STOP]], columns)
        axes, unit = localise(patch, fit_rule, n, ball[-1])
        fit = solve(patch, fit_rule, n, axes, unit, len(columns))
        if fit.ridge != 0:
            pairs.fallbacks[p] = FAILED
            return
        pairs.fallbacks[p] = fit.fallback

        cardinals = flat(patch.basis[FUNCTIONS], 0)
        for at in range(span[TARGET_START], span[TARGET_STOP], LANES):
            targets = patches.targets[at : min(at + LANES, span[TARGET_STOP])]
            weigh_strip(patch, fit_rule, ball, span[STOP] > span[OWN], masses[p], positions, targets)
            _cardinals_at(patch, fit_rule, fit)
            for k in range(len(targets)):
                pairs.weights[pair] = fetch(patch.weights, WEIGHT * LANES + k)
                entries = flat(pairs.cardinals, first_entry)
                for i in range(n):
                    entries[fetch(patch.order, i)] = cardinals[i * LANES + k]
                pair += 1
                first_entry += n
