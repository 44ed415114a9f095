"""The faces of a mesh, as a mask for `grid.keep_missing`."""

import itertools
from collections.abc import Sequence

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.space import sphere
from rbfpipe.space.space import Space

_ON_EDGE = 1e-6  # of a triangle's size. A target this near to its edge is inside
_TRIANGLES_AT_ONCE = 1 << 16


class Faces:
    """Targets are tested in the input's coordinates, so that no projection can tear a face apart.

    Everything lies in 3-D: on the unit sphere if the input is geographic, and otherwise in the plane z = 1.
    A target is then in a triangle if it is a sum of the corners with no negative factor.
    """

    def __init__(self, meshes: Sequence[Floats], turn: float | None) -> None:
        """Each mesh has the shape (faces, most corners, 2), with NaN for the corners that a face lacks."""
        corners = np.concatenate(
            [mesh[:, [0, k, k + 1]] for mesh in meshes for k in range(1, mesh.shape[1] - 1)]
        )
        corners = corners[np.isfinite(corners).all(axis=(1, 2))]
        self._turn = turn
        # Far from the origin of a plane, the sums would lose the digits that tell small faces apart.
        self._origin = np.mean(corners, axis=(0, 1))
        self._unit = float(np.max(np.abs(corners - self._origin))) or 1.0
        triangles = self._place(*corners.reshape(-1, 2).T).reshape(-1, 3, 3)
        sides = triangles[:, 1:] - triangles[:, :1]
        self._triangles = triangles[np.cross(sides[:, 0], sides[:, 1]).any(axis=1)]
        self._centres = self._triangles.mean(axis=1)
        if turn:
            self._centres /= np.linalg.norm(self._centres, axis=1, keepdims=True)
        reaches = np.linalg.norm(self._triangles - self._centres[:, None], axis=2).max(axis=1)
        self._radii = reaches * (1 + 3 * _ON_EDGE)

    def contains(self, space: Space, grid: Sequence[Floats]) -> Flags:
        from scipy.spatial import KDTree

        targets = self._place(*space.to_input(grid)[:2])
        placed = np.flatnonzero(np.isfinite(targets).all(axis=1))
        is_inside = np.zeros(len(targets), bool)
        if not len(placed):
            return is_inside
        tree = KDTree(targets[placed])
        beyond_box = np.maximum(tree.mins - self._centres, self._centres - tree.maxes).max(axis=1)
        near = np.flatnonzero(beyond_box <= self._radii)
        for start in range(0, len(near), _TRIANGLES_AT_ONCE):
            some = near[start : start + _TRIANGLES_AT_ONCE]
            found = tree.query_ball_point(self._centres[some], self._radii[some], return_sorted=False)
            tried = placed[np.fromiter(itertools.chain.from_iterable(found), np.int64)]
            triangles = self._triangles[np.repeat(some, list(map(len, found)))]
            is_inside[tried[_are_inside(targets[tried], triangles)]] = True
        return is_inside

    def _place(self, east: Floats, north: Floats) -> Floats:
        points = np.ones((len(east), 3))
        if self._turn:
            degrees = sphere.TURN / self._turn
            with np.errstate(invalid="ignore"):
                sphere.place(east * degrees, north * degrees, 1.0, points)
        else:
            points[:, :2] = (np.column_stack([east, north]) - self._origin) / self._unit
        return points


def _are_inside(targets: Floats, triangles: Floats) -> Flags:
    """Whether each target is in its own triangle. Its corners may run either way round."""
    offsets = triangles - targets[:, None]
    factors = np.einsum("ni,nki->nk", targets, np.cross(offsets, np.roll(offsets, 1, axis=1)))
    total = factors.sum(axis=1, keepdims=True)
    return (factors * np.sign(total) >= -_ON_EDGE * np.abs(total)).all(axis=1)
