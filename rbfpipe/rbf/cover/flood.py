"""Points for a part of a patch that sees too few: those that a flood from it would reach first.

The flood advances from *stone* to stone. Each floods its own face of a disc, and the open rim of that face
gives the next stones. The discs grow, so the cost follows the logarithm of the distance.
"""

from typing import NamedTuple

import numpy as np
import shapely

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import TARGET_START, CoverRule
from rbfpipe.rbf.cover.find import anchor_patches, find_patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.points.barriers import RESIDENTS, Barriers, Shapes, Walls
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import REPRESENTATIVE, empty_tree

_GROWTH, _MOST_ROUNDS = 1.3, 32
_RIM, _FLOODED = 0.9, 0.7  # in a disc's radii: where it gives stones, and where it needs no more


class Search(NamedTuple):
    """One index, and how its patches are found."""

    index: Index  # type: ignore[assignment]
    walls: Walls
    cover: Cover
    rule: CoverRule
    bounded: bool

    def positions(self, members: Ints) -> Floats:
        return rows_of(self.index.tree, members)[:, : self.index.lattice.dim]

    def around(self, positions: Floats, holes: Floats) -> tuple[Ints, Ints]:
        """The real points in the patches over each position, outside its hole: its number, and the member."""
        targets = empty_tree(np.ascontiguousarray(positions), 0, positions.shape[1])
        patches = find_patches(self.index, self.rule, targets, holes, self.bounded)
        anchor_patches(self.index, self.cover, self.rule, patches, holes, self.bounded)
        found = Lists.members(patches)
        return patches.targets[patches.spans[found.owners, TARGET_START]], as_real(found.items)


def as_real(members: Ints) -> Ints:
    """With each node's representative in place of its mean."""
    return np.where(members < 0, -1 - ((-1 - members) // 2 * 2 + REPRESENTATIVE), members)


class _Stones(NamedTuple):
    parts: Ints
    places: Floats
    radii: Floats

    def take(self, chosen: Ints | Flags) -> "_Stones":
        return _Stones(self.parts[chosen], self.places[chosen], self.radii[chosen])


def flood(search: Search, members: Lists, sites: Floats, radii: Floats, holes: Floats, fewest: int) -> Lists:
    """The parts' members, with more until there are the `fewest`. `radii` are those of the first discs."""
    walls, chart, parts = search.walls, search.walls.barriers.chart, np.arange(len(sites))
    members, basins = members._replace(items=as_real(members.items)), walls.barriers.basins(chart.flat(sites))
    residents = Lists.of(
        max(basins.max(), walls.homes.max()) + 1, walls.homes, np.arange(len(walls.homes))
    ).take(basins)
    stones = _Stones(parts, chart.flat(sites), radii).take(residents.sizes >= RESIDENTS)
    flooded: list[tuple[_Stones, Shapes]] = []
    while len(stones.parts) and len(flooded) < _MOST_ROUNDS:
        flooded.append((stones, _faces_of(walls.barriers, stones)))
        if not len((stones := _next_stones(walls.barriers, flooded)).parts):
            break
        positions = np.hstack([chart.lifted(stones.places), sites[stones.parts, chart.axes :]])
        stone, found = search.around(positions, holes[stones.parts])
        seen = ~walls.barriers.block(positions[stone], search.positions(found))
        members = _with(search, members, stones.parts[stone[seen]], found[seen], sites)
        stones = stones.take(members.sizes[stones.parts] < fewest)
    # The residents are all that a basin with few has. In another they serve if the flood found none.
    residents = residents.where(((residents.sizes < RESIDENTS) | (members.sizes == 0))[residents.owners])
    if len(positions := walls.residents[residents.items, : sites.shape[1]]):
        resident, found = search.around(positions, holes[residents.owners])
        same = (search.positions(found) == positions[resident]).all(axis=1)
        members = _with(search, members, residents.owners[resident[same]], found[same], sites)
    return members


def _with(search: Search, members: Lists, owners: Ints, items: Ints, sites: Floats) -> Lists:
    """With those items that are new, until a patch is full."""
    owners, items = np.append(members.owners, owners), np.append(members.items, items)
    firsts = np.sort(
        np.unique(np.column_stack([owners, search.positions(items)]), axis=0, return_index=True)[1]
    )
    joined = Lists.of(len(sites), owners[firsts], items[firsts])
    return joined.where(joined.ranks < search.rule.most)


def _faces_of(barriers: Barriers, stones: _Stones) -> Shapes:
    owners, faces, _ = barriers.faces(stones.places, stones.radii)
    own, found = shapely.intersects_xy(faces, *stones.places[owners].T), np.full(len(stones.parts), None)
    found[owners[own]] = faces[own]
    return found


def _next_stones(barriers: Barriers, flooded: list[tuple[_Stones, Shapes]]) -> _Stones:
    last, faces = flooded[-1]
    rings = shapely.boundary(shapely.buffer(shapely.points(last.places), _RIM * last.radii, quad_segs=2))
    arcs, owners = shapely.get_parts(shapely.intersection(faces, rings), return_index=True)
    owners, arcs = owners[is_arc := shapely.length(arcs) > 0], arcs[is_arc]
    counts = np.ceil(shapely.length(arcs) / last.radii[owners]).astype(np.int64)
    along = Lists(counts, np.repeat(owners, counts))
    spots = shapely.line_interpolate_point(
        arcs[along.owners], (along.ranks + 0.5) / counts[along.owners], normalized=True
    )
    stones = _Stones(
        last.parts[along.items], shapely.get_coordinates(spots), _GROWTH * last.radii[along.items]
    )
    for earlier, faces in flooded:
        pairs = Lists.of(flooded[0][0].parts.max() + 1, earlier.parts, np.arange(len(faces))).take(
            stones.parts
        )
        offsets = stones.places[pairs.owners] - earlier.places[pairs.items]
        pairs = pairs.where(np.hypot(*offsets.T) < _FLOODED * earlier.radii[pairs.items])
        stones = stones.take(
            pairs.where(shapely.intersects_xy(faces[pairs.items], *stones.places[pairs.owners].T)).sizes == 0
        )
    cells = np.column_stack([stones.parts, np.floor(stones.places / (_FLOODED * stones.radii[:, None]))])
    _, firsts, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return stones.take(np.unique(barriers.separate(stones.places, firsts[cell.ravel()])))
