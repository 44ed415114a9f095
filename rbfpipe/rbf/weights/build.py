"""The weights of an estimator at some targets."""

import numpy as np
from scipy.sparse import csr_array

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.cover.find import find_patches, no_holes
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.estimator import Estimator, Rbf
from rbfpipe.rbf.evaluation import OrderedTargets, order_targets
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.nearest import Nearest
from rbfpipe.rbf.points.tree import Tree, empty_tree
from rbfpipe.rbf.surface import Fallbacks, Layers
from rbfpipe.rbf.weights.blocks import join_blocks, pack
from rbfpipe.rbf.weights.cardinal import MemberWeights, member_weights
from rbfpipe.rbf.weights.matrix import Weights
from rbfpipe.rbf.weights.mesh import Mesh
from rbfpipe.rbf.weights.product import Blocks, Means

_PIECE_NUMBERS = 1 << 20  # targets at once, times the points of a patch. They take about 150 MB meanwhile


def is_linear(estimator: Estimator) -> bool:
    """Whether its results are a matrix times the values, so long as no patch must be regularised."""
    if isinstance(estimator, Rbf):
        return estimator.method.is_linear
    return isinstance(estimator, Nearest)


def weights_at(
    mesh: Mesh, estimator: Estimator, targets: Floats, samples: Floats | None = None
) -> Weights | None:
    """The weights that give `estimator.predict` at (targets, dim) finite positions, in any order.

    They are None if the estimator is not linear, or if a patch over these targets would be regularised. That
    depends on the values: a high degree may pass with smooth ones and fail with rough ones. So it is judged
    on `samples`, a few finite (fields, raw points) like those to come. The default is noise, the worst case.

    Points that merge take their mean, so the weights do not serve classes there.
    """
    if not is_linear(estimator):
        return None
    mesh = mesh.pooled(estimator.cover.pooling)
    parts = []  # until the end, their sources are members of patches
    fallbacks = Fallbacks()
    if not len(targets):
        return _assembled(mesh, join_blocks([]), 0, fallbacks)

    by_point = _by_point(mesh, samples)
    ordered, order = order_targets(np.ascontiguousarray(targets))
    size = max(_PIECE_NUMBERS // min(estimator.cover.patch_points, mesh.index.count), 1)
    for start in range(0, len(targets), size):
        piece = ordered.take(slice(start, start + size))
        if isinstance(estimator, Rbf):
            found = _rbf_weights(mesh, estimator.method, piece.tree(), no_holes(targets.shape[1]), by_point)
        else:
            found = _copying_weights(mesh, estimator, piece)
        if found is None:
            return None
        blocks = pack(found.matrix, piece.positions)
        members = found.members.astype(np.int32)
        parts.append(blocks._replace(sources=members[blocks.sources], targets=order[start + blocks.targets]))
        fallbacks = fallbacks.plus(found.fallbacks)
    return _assembled(mesh, join_blocks(parts), len(targets), fallbacks)


def weights_in_holes(
    mesh: Mesh, method: Method, targets: Floats, balls: Floats, samples: Floats | None = None
) -> csr_array | None:
    """The (targets, raw points) matrix that predicts each target without the points in its own ball."""
    mesh = mesh.pooled(method.pooling)
    found = _rbf_weights(
        mesh, method, empty_tree(targets, 0, targets.shape[1]), balls, _by_point(mesh, samples)
    )
    return found and found.matrix @ mesh.means_of(found.members)


def _by_point(mesh: Mesh, samples: Floats | None) -> Floats:
    if samples is None:
        return np.random.default_rng(0).normal(size=(mesh.raw_count, 1))
    return np.ascontiguousarray(samples.T, np.float64)


def _rbf_weights(
    mesh: Mesh, method: Method, tree: Tree, holes: Floats, samples: Floats
) -> MemberWeights | None:
    """`tree` is that of the targets."""
    index, dim = mesh.index, mesh.index.lattice.dim
    rule = cover_rule(method.cover, index, mesh.sphere_radius)
    patches = find_patches(index, rule, tree, holes, bounded=False)
    patches = finish_patches(index, method.cover, rule, patches, tree.rows, holes, bounded=False)
    return member_weights(mesh, patches, tree.rows, method.fit_rule(dim, mesh.sphere_radius, 0.0), samples)


def _copying_weights(mesh: Mesh, estimator: Estimator, targets: OrderedTargets) -> MemberWeights:
    """For an estimator that copies one point's value. Given the rows' numbers, it says which that is."""
    surface = estimator.predict(mesh.index, mesh.sphere_radius, np.zeros(1, np.int64), targets, Layers())
    rows = surface.value[:, 0]
    reached = np.flatnonzero(~np.isnan(rows))
    members, columns = np.unique(rows[reached].astype(np.int64), return_inverse=True)
    matrix = csr_array((np.ones(len(reached)), (reached, columns)), shape=(len(rows), len(members)))
    return MemberWeights(matrix, members, surface.fallbacks)


def _assembled(mesh: Mesh, blocks: Blocks, target_count: int, fallbacks: Fallbacks) -> Weights:
    """Turn the members that the blocks use into sources: the raw points that they need, and then means."""
    lowest = int(blocks.sources.min(initial=0))
    places = blocks.sources - lowest
    used = np.flatnonzero(np.bincount(places))
    means = mesh.means_of(used + lowest)
    points, columns = np.unique(means.indices.astype(np.int64), return_inverse=True)
    means = csr_array((means.data, columns, means.indptr), shape=(len(used), len(points)))

    is_mean = np.diff(means.indptr) > 1
    source_at = np.zeros(places.max(initial=0) + 1, np.int32)
    source_at[used] = np.where(is_mean, len(points) + np.cumsum(is_mean) - 1, columns[means.indptr[:-1]])
    means = means[np.flatnonzero(is_mean)]
    return Weights(
        raw_count=mesh.raw_count,
        target_count=target_count,
        points=points,
        means=Means(means.indptr.astype(np.int64), means.indices.astype(np.int64), means.data),
        blocks=blocks._replace(sources=source_at[places]),
        fallbacks=fallbacks,
    )
