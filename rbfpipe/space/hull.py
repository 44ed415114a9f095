"""The convex hull of the data, as a mask on targets."""

from typing import NamedTuple

import numpy as np

_ON_THE_HULL = 1e-9  # of the data's extent: a target this near the hull counts as inside
_THIN = 1e-12  # of the data's extent: thinner data has no volume, and Qhull would refuse it
_BATCH = 1 << 20  # products of a target and a facet held at once


class Hull(NamedTuple):
    """The half-spaces normal · (x − centre) ≤ limit."""

    centre: np.ndarray
    normals: np.ndarray
    limits: np.ndarray

    def contains(self, positions: np.ndarray) -> np.ndarray:
        batches = np.array_split(positions, 1 + len(positions) * len(self.limits) // _BATCH)
        return np.concatenate(
            [((batch - self.centre) @ self.normals.T <= self.limits).all(axis=1) for batch in batches]
        )


def _outline(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the hull's corners, and its outward normals. Flat data gets a flat hull."""
    from scipy.spatial import ConvexHull

    offsets = positions - positions.mean(axis=0)
    axes = np.linalg.svd(np.linalg.qr(offsets, mode="r"))[2]  # a covariance would lose the thin ones
    along = offsets @ axes.T
    widths = np.ptp(along, axis=0)
    thick = widths > _THIN * max(widths.max(), np.abs(positions).max())
    corners, normals = np.concatenate([along.argmin(axis=0), along.argmax(axis=0)]), np.vstack([axes, -axes])
    if thick.sum() < 2:
        return np.unique(corners), normals
    hull = ConvexHull(along[:, thick] / widths[thick])
    facets = hull.equations[:, :-1] / widths[thick] @ axes[thick]
    return hull.vertices, np.vstack([facets / np.linalg.norm(facets, axis=1)[:, None], normals])


def hull_corners(positions: np.ndarray, sphere: bool) -> np.ndarray:
    """Those of the positions, in fit coordinates, that can matter to the hull of any larger set."""
    if not sphere:
        return positions[_outline(positions)[0]]
    further = positions[:, 3:]
    return positions[
        np.unique([*_cone(positions[:, :3])[0], *further.argmin(axis=0), *further.argmax(axis=0)])
    ]


def _cone(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges and outward normals of the cone from the Earth's centre."""
    from scipy.optimize import nnls

    units = directions / np.linalg.norm(directions, axis=1)[:, None]
    # The hull's nearest point to the centre is the middle of a hemisphere that holds all, if there is one.
    weights, _ = nnls(np.vstack([units.T, np.ones(len(units))]), np.array([0.0, 0.0, 0.0, 1.0]))
    middle = weights @ units
    if np.linalg.norm(middle) < _ON_THE_HULL or (units @ middle).min() <= 0:
        return _wide_cone(units, np.flatnonzero(weights))
    middle /= np.linalg.norm(middle)
    plane = np.linalg.svd(middle[None])[2][1:]
    projected = units @ plane.T / (units @ middle)[:, None]  # gnomonic: great circles become straight
    corners, normals = _outline(projected)
    sides = normals @ plane - (projected[corners] @ normals.T).max(axis=0)[:, None] * middle
    return corners, np.vstack([sides / np.linalg.norm(sides, axis=1)[:, None], -middle])


def _wide_cone(units: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For data in no open hemisphere. Global data leaves no side, and data from the equator north leaves one.

    The cone of `edges` grows by the farthest point beyond each side, until there is none.
    """
    while True:
        normals = _outline(np.vstack([units[edges], np.zeros(3)]))[1]
        sides = normals[(units[edges] @ normals.T).max(axis=0) <= _ON_THE_HULL]
        beyond = units @ sides.T
        farthest = beyond.argmax(axis=0)[beyond.max(axis=0) > _ON_THE_HULL]
        if np.isin(farthest, edges).all():
            return edges, sides
        edges = np.union1d(edges, farthest)


def make_hull(corners: np.ndarray, sphere: bool) -> Hull:
    """On the sphere the hull is bounded by great circles, and by the range of any further axis."""
    slack = _ON_THE_HULL * np.ptp(corners, axis=0).max() + 4 * np.spacing(np.abs(corners).max())
    if not sphere:
        centre, normals = corners.mean(axis=0), _outline(corners)[1]
        return Hull(centre, normals, ((corners - centre) @ normals.T).max(axis=0) + slack)
    sides, further = _cone(corners[:, :3])[1], np.eye(corners.shape[1])[3:]
    normals = np.vstack([np.pad(sides, ((0, 0), (0, len(further)))), further, -further])
    limits = (corners @ normals.T).max(axis=0)
    limits[: len(sides)] = 0
    return Hull(np.zeros(corners.shape[1]), normals, limits + slack)
