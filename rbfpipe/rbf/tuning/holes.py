"""Holes for cross-validation, as wide as the gaps that the targets face.

Leaving out one point at a time tests only the spacing along a track. A hole instead hides everything around a
point, out to the distance between a real target nearby and its nearest data.
"""

from collections.abc import Callable

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.density import coarse_nodes, typical_spacing
from rbfpipe.rbf.points.index import Index, block_points
from rbfpipe.rbf.points.tree import REPRESENTATIVE

TARGET_SAMPLE = 20_000  # targets to offer `draw_holes`
_MOST_LOADED = 2_000_000  # points; from more, holes are drawn in clumps, so that few blocks are read
_BLOCKS_PER_SITE = 6
_WIDEST_GAP = 0.1  # of the data's extent; beyond it no method is any good, and a hole would hide too much
_FEW_SITES = 20
_TRADING = 12  # holes
_SHARES, _JUST_SHORT = (0.61, 0.83, 0.97), 0.9999


def _sites(index: Index, targets: Floats, unmasked: Callable[[Floats], np.ndarray], wanted: int) -> Floats:
    """The first unmasked targets, tested a few at a time since each may load blocks."""
    found: list[Floats] = []
    for start in range(0, len(targets), wanted):
        batch = targets[start : start + wanted]
        found.extend(batch[unmasked(batch)])
        if len(found) >= wanted:
            break
    return np.array(found[:wanted]).reshape(-1, index.lattice.dim)


def draw_holes(
    index: Index,
    targets: Floats,
    limit: float,
    count: int,
    sphere: bool,
    seed: int = 0,
    measured: Index | None = None,
) -> tuple[Floats, Floats]:
    """Up to `count` holes, and the row of the point to predict in each.

    `targets` is a sample in random order. Those farther than `limit` from the data, or from the points
    `measured` if there are such, are masked. Another `seed` gives other holes.
    """
    random, dim = np.random.default_rng(seed), index.lattice.dim
    if walls := index.walls:
        targets = targets[walls.reach(walls.barriers.chart.flat(targets))]
    targets = np.roll(targets, -seed, axis=0)
    count, widest = min(count, 2 * index.count), _WIDEST_GAP * index.lattice.side
    reach, limit = limit, widest if measured else min(limit, widest)

    def unmasked(batch: Floats) -> np.ndarray:
        near = index.distances(batch, limit, False) < np.inf
        return near & (measured.distances(batch, reach, False) < np.inf) if measured else near

    wanted = count
    if index.count > _MOST_LOADED:
        wanted = min(count, max(_MOST_LOADED // (_BLOCKS_PER_SITE * block_points(index.count)), _FEW_SITES))
    sites = _sites(index, targets, unmasked, wanted)
    spacing = typical_spacing(index, dim - sphere)
    if len(sites) < max(min(_FEW_SITES, wanted, len(targets)), 1):  # the sample missed the unmasked targets
        coarse = index.top.summaries[:, REPRESENTATIVE, :dim][coarse_nodes(index)]
        sites = coarse[random.integers(len(coarse), size=wanted)]
        sites = sites + random.uniform(-1, 1, sites.shape) * min(limit, 4 * spacing) / np.sqrt(dim)
    gaps, _ = index.nearest(sites)
    site = np.arange(count) % len(sites)
    # A site that serves several holes scatters them, so that they do not all hide the same point.
    scatter = gaps[site] + spacing * (count / len(sites)) ** (1 / (dim - sphere))
    _, rows = index.nearest(sites[site] + random.normal(size=(count, dim)) * scatter[:, None])
    centres = np.ascontiguousarray(rows[:, :dim])
    return np.column_stack([centres, _radii(index, centres, gaps[site])]), rows


def _radii(index: Index, centres: Floats, gaps: Floats) -> Floats:
    """Those that leave the centres about as far from the other points as these gaps are wide.

    Each centre has a gap of its own already, to which a hole would add. So neighbouring holes trade gaps, the
    widest going to the loneliest centre, and each hole then ends just short of the point that suits best.
    """
    alone, groups = index.distances_past(centres, 0 * gaps), np.empty(len(gaps), np.int64)
    groups[np.argsort(index.lattice.keys(centres), kind="stable")] = np.arange(len(gaps)) // _TRADING
    wanted = np.empty(len(gaps))
    wanted[np.lexsort((alone.astype(np.float32), groups))] = gaps[np.lexsort((gaps, groups))]
    found = np.array([alone, *(index.distances_past(centres, share * wanted) for share in _SHARES)])
    best = found[np.abs(found - wanted).argmin(axis=0), np.arange(len(gaps))]
    return np.where(best < np.inf, _JUST_SHORT * best, wanted)
