"""Holes among pooled points. No pool that a fit uses may hold the value that the fit is to predict."""

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.estimator import surface_dim
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.pooling import index_of_pools, pool_in_spans, rows_near
from rbfpipe.rbf.tuning.holes import JUST_SHORT, Holes, holes_at, site_count

_NARROW = 2.0  # spacings of the pools. A hole of a smaller radius stands for no real gap among them


def hide_own_pools(holes: Holes, index: Index, pooling: float, sphere_radius: float) -> tuple[Index, Floats]:
    """For predicting single points: the pooled index, and balls that also hide each hidden point's pool."""
    positions_of = Columns(index.lattice.dim).positions
    rows = rows_near(index, positions_of(holes.rows))
    pools = pool_in_spans(rows, index, pooling, sphere_radius)
    places = np.searchsorted(index.lattice.keys(rows), index.lattice.keys(holes.rows))
    own_pools = pools.rows[pools.numbers.take(places, mode="clip")]

    centres, radii = holes.balls[:, :-1], holes.balls[:, -1:]
    toward_pool = positions_of(own_pools) - centres
    distances = np.linalg.norm(toward_pool, axis=1, keepdims=True)
    growth = np.maximum(distances / JUST_SHORT - radii, 0) / 2  # the far side of the ball stays where it is
    moves = toward_pool * (growth / np.where(growth > 0, distances, 1))
    return index_of_pools(pools, index), np.hstack([centres + moves, radii + growth])


def holes_among_pools(holes: Holes, index: Index, pooled: Index, sphere_radius: float, steps: int) -> Holes:
    """For predicting whole pools: holes of these sizes and in about these places, in the pooled index.

    `steps` is the number of time steps to predict.
    """
    positions_of, dim = Columns(index.lattice.dim).positions, surface_dim(index, sphere_radius)
    count, spacing = len(holes.rows), typical_spacing(pooled, dim)
    # The holes of one site would all fall in one pool, so they are scattered again.
    scatter = spacing / 2 * (count / site_count(index, count)) ** (1 / dim)
    moves = np.random.default_rng(0).normal(size=(count, index.lattice.dim)) * scatter
    _, rows = pooled.nearest(positions_of(holes.rows) + moves)

    is_wide = holes.balls[:, -1] > _NARROW * spacing  # the others hide just one pool
    gaps, radii = np.where(is_wide, holes.gaps, 0.0), np.where(is_wide, holes.balls[:, -1], spacing / 2)
    moved = holes_at(pooled, sphere_radius, rows, gaps, radii)
    # Holes that are the same add nothing, unless they predict different steps.
    return moved.take(_earlier_copies(moved.balls) < steps)


def _earlier_copies(balls: Floats) -> Ints:
    """For each ball, how many before it are the same."""
    _, labels, counts = np.unique(balls, axis=0, return_inverse=True, return_counts=True)
    firsts = np.cumsum(counts) - counts
    copies = np.empty(len(balls), np.int64)
    copies[np.argsort(labels, kind="stable")] = np.arange(len(balls)) - np.repeat(firsts, counts)
    return copies
