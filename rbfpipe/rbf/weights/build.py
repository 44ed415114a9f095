"""The weights of an estimator at some targets."""

import numpy as np
from scipy.sparse import csr_array

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.find import find_patches, no_holes
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.estimator import Estimator, Rbf
from rbfpipe.rbf.evaluation import OrderedTargets, order_targets
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.nearest import Nearest
from rbfpipe.rbf.points.tree import Tree, empty_tree
from rbfpipe.rbf.surface import Fallbacks, Layers
from rbfpipe.rbf.weights.blocks import Stack, pack
from rbfpipe.rbf.weights.cardinal import MemberWeights, member_weights
from rbfpipe.rbf.weights.matrix import Weights
from rbfpipe.rbf.weights.mesh import Mesh

_PIECE_NUMBERS = 1 << 21  # targets at once, times the points of a patch. They take about 150 MB meanwhile


def is_linear(estimator: Estimator) -> bool:
    """Whether its results are a matrix times the values, so long as no patch must be regularised."""
    if isinstance(estimator, Rbf):
        return estimator.method.is_linear
    return isinstance(estimator, Nearest)


def weights_at(mesh: Mesh, estimator: Estimator, targets: Floats) -> Weights | None:
    """The weights that give `estimator.predict` at (targets, dim) finite positions, in any order.

    They are None if the estimator is not linear, or if a patch over these targets is so ill-conditioned that
    it might be regularised. Points that merge take their mean, so the weights do not serve classes there.
    """
    if not is_linear(estimator):
        return None
    mesh = mesh.pooled(estimator.cover.pooling)
    stacks: list[Stack] = []  # until the end, their columns are members of patches
    places = np.full(len(targets), -1)
    fallbacks = Fallbacks()
    if not len(targets):
        return _assembled(mesh, stacks, places, fallbacks)

    ordered, order = order_targets(np.ascontiguousarray(targets))
    size = max(_PIECE_NUMBERS // min(estimator.cover.patch_points, mesh.index.count), 1)
    for start in range(0, len(targets), size):
        piece = ordered.take(slice(start, start + size))
        if isinstance(estimator, Rbf):
            found = _rbf_weights(mesh, estimator.method, piece.tree(), no_holes(targets.shape[1]))
        else:
            found = _copying_weights(mesh, estimator, piece)
        if found is None:
            return None
        own_stacks, rows = pack(found.matrix, piece.positions)
        first_row = sum(stack.row_count for stack in stacks)
        places[order[start : start + size]] = np.where(rows < 0, -1, first_row + rows)
        stacks += [stack._replace(columns=found.members[stack.columns]) for stack in own_stacks]
        fallbacks = fallbacks.plus(found.fallbacks)
    return _assembled(mesh, stacks, places, fallbacks)


def weights_in_holes(mesh: Mesh, method: Method, targets: Floats, balls: Floats) -> csr_array | None:
    """The (targets, raw points) matrix that predicts each target without the points in its own ball."""
    mesh = mesh.pooled(method.pooling)
    found = _rbf_weights(mesh, method, empty_tree(targets, 0, targets.shape[1]), balls)
    return found and found.matrix @ mesh.means_of(found.members)


def _rbf_weights(mesh: Mesh, method: Method, tree: Tree, holes: Floats) -> MemberWeights | None:
    """`tree` is that of the targets."""
    index, dim = mesh.index, mesh.index.lattice.dim
    rule = cover_rule(method.cover, index, mesh.sphere_radius)
    patches = find_patches(index, rule, tree, holes, bounded=False)
    patches = finish_patches(index, method.cover, rule, patches, tree.rows, holes, bounded=False)
    return member_weights(index.tree, patches, tree.rows, method.fit_rule(dim, mesh.sphere_radius, 0.0))


def _copying_weights(mesh: Mesh, estimator: Estimator, targets: OrderedTargets) -> MemberWeights:
    """For an estimator that copies one point's value. Given the rows' numbers, it says which that is."""
    surface = estimator.predict(mesh.index, mesh.sphere_radius, np.zeros(1, np.int64), targets, Layers())
    rows = surface.value[:, 0]
    reached = np.flatnonzero(~np.isnan(rows))
    members, columns = np.unique(rows[reached].astype(np.int64), return_inverse=True)
    matrix = csr_array((np.ones(len(reached)), (reached, columns)), shape=(len(rows), len(members)))
    return MemberWeights(matrix, members, surface.fallbacks)


def _assembled(mesh: Mesh, stacks: list[Stack], places: Ints, fallbacks: Fallbacks) -> Weights:
    """Number the members that the stacks use as sources, and keep only the raw points that those need."""
    members = np.unique(np.concatenate([np.empty(0, np.int64), *(stack.columns.ravel() for stack in stacks)]))
    stacks = [stack._replace(columns=np.searchsorted(members, stack.columns)) for stack in stacks]
    means = mesh.means_of(members)
    points, columns = np.unique(means.indices.astype(np.int64), return_inverse=True)
    means = csr_array((means.data, columns, means.indptr), shape=(len(members), len(points)))
    return Weights(mesh.raw_count, points, means, stacks, places, fallbacks)
