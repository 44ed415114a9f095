"""The blended RBF surface at a set of targets: cover, fit and blend, in pieces that fit in memory."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, Patches
from rbfpipe.rbf.cover.find import find_patches, no_holes
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.rules import Cover, cover_rule
from rbfpipe.rbf.fit.blend import MASS_POWER, Sums, blend
from rbfpipe.rbf.fit.patch import FitRule, new_patch
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.points.density import typical_variance
from rbfpipe.rbf.points.index import Index, TooManyPoints
from rbfpipe.rbf.points.lattice import Lattice, bounds, lattice_order
from rbfpipe.rbf.points.pooling import pooled_index
from rbfpipe.rbf.points.tree import Tree, build_tree
from rbfpipe.rbf.surface import Fallbacks, Layers, Surface, join_surfaces

_TARGET_LEAF = 24  # targets cost nothing to list, so their tree can be shallow
_PIECE_NUMBERS = 1 << 22  # sums held at once; with the lists of the patches, about 100 MB
_PIECE_TARGETS = 1 << 18  # up to 3-D. Each further axis halves it, since a target lies under more patches
_FEWEST_IN_PIECE = 64


class OrderedTargets(NamedTuple):
    """Targets in lattice order, in which neighbours follow one another."""

    positions: Floats
    keys: Ints

    def take(self, chosen: slice | Ints) -> "OrderedTargets":
        """Some of them, which must keep their order."""
        if isinstance(chosen, slice):
            return OrderedTargets(self.positions[chosen], self.keys[chosen])
        return OrderedTargets(self.positions.take(chosen, axis=0), self.keys.take(chosen))

    def tree(self) -> Tree:
        dim = self.positions.shape[1]
        return build_tree(self.positions, self.keys, dim, summarised=False, leaf=_TARGET_LEAF)


def order_targets(positions: Floats) -> tuple[OrderedTargets, Ints]:
    """The targets in lattice order, and the place that each had among the given positions."""
    if len(positions) == 1:
        return OrderedTargets(positions.copy(), np.zeros(1, np.int64)), np.zeros(1, np.int64)
    keys = Lattice.around(*bounds(positions, positions.shape[1])).keys(positions)
    order = lattice_order(keys, positions)
    return OrderedTargets(positions, keys).take(order), order


def evaluate(
    index: Index,
    method: Method,
    sphere_radius: float,
    data_numbers: Ints,
    targets: OrderedTargets,
    layers: Layers,
) -> Surface:
    """The surface through these columns of the index's points, at the targets.

    Each target sums the same patches in the same order however the work is cut, so its bits never change.
    """
    count, dim = targets.positions.shape
    fit_rule = method.fit_rule(dim, sphere_radius, layers.noise * typical_variance(index))
    index = pooled_index(index, method.pooling, sphere_radius, near=targets.positions)
    rule = cover_rule(method.cover, index, sphere_radius)
    size = _piece_size(dim, len(data_numbers), layers)
    pending = [slice(start, min(start + size, count)) for start in reversed(range(0, count, size))]
    done = []
    while pending:
        piece = pending.pop()
        tree = targets.take(piece).tree()
        can_be_halved = len(tree.rows) > 1  # otherwise it may load as many points as it needs
        try:
            patches = find_patches(index, rule, tree, no_holes(dim), can_be_halved)
            patches = finish_patches(
                index, method.cover, rule, patches, tree.rows, no_holes(dim), can_be_halved
            )
        except TooManyPoints:
            index.unload()
            middle = (piece.start + piece.stop) // 2
            pending += [slice(middle, piece.stop), slice(piece.start, middle)]
            continue
        rows, summaries = index.tree.rows, index.tree.summaries
        done.append(fit_patches(rows, summaries, data_numbers, patches, tree.rows, fit_rule, layers))
    return join_surfaces(done)


def _piece_size(dim: int, columns: int, layers: Layers) -> int:
    """How many targets to evaluate at once."""
    by_results = _PIECE_NUMBERS // (columns * layers.numbers_per_value(dim))
    by_patches = _PIECE_TARGETS >> max(dim - 3, 0)
    return max(min(by_results, by_patches), _FEWEST_IN_PIECE)


def fit_patches(
    rows: Floats,
    summaries: Floats,
    data_numbers: Ints,
    patches: Patches,
    targets: Floats,
    fit_rule: FitRule,
    layers: Layers,
) -> Surface:
    """Fit the patches and blend them at the targets. Their members are rows, or summaries of tree nodes."""
    count, dim = targets.shape
    most_members = int((patches.spans[:, STOP] - patches.spans[:, START]).max(initial=0))
    buffers = new_patch(most_members, fit_rule.terms[0], dim, len(data_numbers))
    sums = new_sums(count, dim, len(data_numbers), layers)
    factors = weight_factors(patches, fit_rule)
    no_kept_fits = np.empty((0, 0))
    blend(rows, summaries, data_numbers, patches, factors, targets, fit_rule, buffers, no_kept_fits, sums)
    return weighted_average(sums, layers)


def new_sums(count: int, dim: int, columns: int, layers: Layers) -> Sums:
    """Zeroed sums for `count` targets. Compiled code takes an array with no rows for a layer to skip."""
    std_rows = count if layers.std else 0
    gradient_rows = count if layers.gradient else 0
    return Sums(
        np.zeros(count),
        np.zeros((count, columns)),
        np.zeros((std_rows, columns)),
        np.zeros((gradient_rows, dim)),
        np.zeros((gradient_rows, dim, columns)),
        np.zeros(len(Fallbacks._fields), np.int64),
    )


def weight_factors(patches: Patches, fit_rule: FitRule) -> Floats:
    """The factor on each patch's weight. Where patches grow at gaps, a larger one weighs more.

    The radii are divided by a power of two, which is exact. So the result at a target does not depend on
    which other patches are in the list.
    """
    radii = patches.balls[:, -1]
    if not fit_rule.grows:
        return np.ones(len(radii))
    exponent = np.frexp(radii.max(initial=0))[1]
    return np.ldexp(radii, -exponent) ** MASS_POWER


def weight_radii(patches: Patches, has_anchors: Flags, cover: Cover) -> Floats:
    """How far each patch's weight reaches: to its rim if it has anchors, and otherwise short of that."""
    return patches.balls[:, -1] * np.where(has_anchors, 1.0, cover.weight_reach)


def weighted_average(sums: Sums, layers: Layers) -> Surface:
    """The surface Σ w s / Σ w, and its gradient by the quotient rule. It overwrites the sums."""
    weight, value, std, weight_gradient, gradient, counts = sums
    with np.errstate(invalid="ignore"):  # a target that no patch reaches has no weight, and becomes NaN
        value /= weight[:, None]
        if layers.std:
            std /= weight[:, None]
        if layers.gradient:
            gradient -= weight_gradient[:, :, None] * value[:, None, :]
            gradient /= weight[:, None, None]
    return Surface(
        value, std if layers.std else None, gradient if layers.gradient else None, Fallbacks(*counts.tolist())
    )
