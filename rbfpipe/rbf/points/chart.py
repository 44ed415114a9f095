r"""The chart: the flat map on which barriers are drawn, since Shapely works only in a plane.

A *position* is in fit coordinates, and `xy` always stands for coordinates on the chart, of shape (n, 2).

In a plane the chart is the first two axes. On the sphere it is a stereographic projection, which maps circles
to circles, so that a patch's ball is still a disc. The projection fails only at its *pole*, which it sends to
infinity. That need not be a geographic pole. It is put far from all barriers, and the *empty cap* around it
holds none.

                pole
              .--*--.
            /     \   \
    -------|-------x---|-------   The chart cuts through the sphere. The image x of a position p
            \       \ /           lies on the line from the pole to p.
              `-----'p
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats

_POLES_TRIED = 400  # spread evenly over the sphere, and so about ten degrees apart
_CAP_MARGIN = 0.02  # radians; the cap is measured to rounded vertices, and an edge may pass a little nearer
_INNER_CAP = 1 / 4  # of the empty cap's angle. A ball that comes nearer to the pole has too large a disc
_TINY = 1e-300  # stands in for a length of zero in a division


class Discs(NamedTuple):
    """The images of some balls on a chart.

    On the sphere, two radii are special. A negative one means that no barrier can touch the ball, because it
    lies in the empty cap or misses the sphere. An infinite one means that it is too near the pole to draw.
    """

    centres: Floats  # (n, 2)
    radii: Floats  # (n,)

    @property
    def are_drawn(self) -> Flags:
        """Whether each is an ordinary disc, with neither of the special radii."""
        return (self.radii >= 0) & (self.radii < np.inf)


class PlaneChart:
    """The chart of a flat space, which is its first two axes."""

    axes = 2  # how many of a position's leading coordinates the chart stands for

    def project(self, positions: Floats) -> Floats:
        """The chart coordinates of the positions. Columns after the first `axes` are ignored."""
        return positions[:, :2]

    def unproject(self, xy: Floats) -> Floats:
        """The first `axes` coordinates of the positions that project to `xy`."""
        return xy

    def discs(self, balls: Floats) -> Discs:
        """The disc that each ball covers on the chart. A ball is a row of its centre and then its radius."""
        return Discs(centres=balls[:, :2], radii=balls[:, -1])

    def in_empty_cap(self, positions: Floats) -> Flags:
        """Whether each position lies in the empty cap. A plane has none."""
        return np.zeros(len(positions), bool)


class SphereChart:
    """A stereographic chart of the sphere, with the same methods as `PlaneChart`."""

    axes = 3

    def __init__(self, vertices: Floats, radius: float) -> None:
        """Choose the pole for barriers with these `vertices` (n, 3), on a sphere of this radius."""
        pole, cap_angle = _farthest_direction(vertices / radius)
        across_pole = np.linalg.svd(pole[None])[2][1:]
        self._frame = np.vstack([across_pole, pole])  # unit vectors: the chart's x, its y, and the pole
        self._radius = radius
        self._cap_angle = min(max(cap_angle - _CAP_MARGIN, 0), np.pi / 2)

    def project(self, positions: Floats) -> Floats:
        """The chart coordinates of the positions. Columns after the first three are ignored."""
        x, y, toward_pole = self._directions(positions)
        below_pole = np.maximum(1 - toward_pole, 1e-15)  # so that the pole itself has a finite image
        return np.column_stack([x, y]) / below_pole[:, None]

    def unproject(self, xy: Floats) -> Floats:
        """The positions on the sphere, (n, 3), that project to `xy`."""
        x_axis, y_axis, pole = self._frame
        squared_norms = (xy**2).sum(axis=1, keepdims=True)
        directions = 2 * xy[:, :1] * x_axis + 2 * xy[:, 1:] * y_axis + (squared_norms - 1) * pole
        return self._radius * directions / (squared_norms + 1)

    def discs(self, balls: Floats) -> Discs:
        """The disc that each ball covers on the chart. Its centre need not lie on the sphere.

        A ball of radius r, whose centre is L from that of a sphere of radius R, cuts out a cap. That has the
        angular radius s, where sin²(s/2) = (r² − (R − L)²) / 4RL. A position at the angle θ from the pole's
        antipode projects to tan(θ/2) from the chart's origin. So if the cap's centre is at θ, the disc's
        diameter runs from tan((θ − s)/2) to tan((θ + s)/2).
        """
        radius = self._radius
        lengths = np.maximum(np.linalg.norm(balls[:, :3], axis=1), 1e-9 * radius)
        squared_sines = (balls[:, -1] ** 2 - (radius - lengths) ** 2) / (4 * radius * lengths)
        angular_radii = 2 * np.arcsin(np.sqrt(squared_sines.clip(0, 1)))

        x, y, toward_pole = self._directions(balls)
        off_axis = np.hypot(x, y)
        centre_angles = np.arctan2(off_axis, -toward_pole)
        near_angles = centre_angles - angular_radii
        far_angles = centre_angles + angular_radii
        near_ends = np.tan(near_angles / 2)
        far_ends = np.tan(far_angles / 2)
        scales = (near_ends + far_ends) / 2 / np.maximum(off_axis, _TINY)

        avoids_pole = far_angles < np.pi - self._cap_angle * _INNER_CAP
        is_in_empty_cap = near_angles > np.pi - self._cap_angle
        misses_sphere = squared_sines <= 0
        radii = np.where(avoids_pole, (far_ends - near_ends) / 2, np.inf)
        radii = np.where(is_in_empty_cap | misses_sphere, -1.0, radii)
        return Discs(centres=np.column_stack([x, y]) * scales[:, None], radii=radii)

    def in_empty_cap(self, positions: Floats) -> Flags:
        """Whether each position lies in the cap around the pole that holds no barrier."""
        _, _, toward_pole = self._directions(positions)
        return toward_pole > np.cos(self._cap_angle)

    def _directions(self, positions: Floats) -> list[Floats]:
        """The components of the positions' unit vectors along the chart's x, its y, and the pole."""
        x, y, z = positions[:, :3].T
        lengths = np.maximum(np.sqrt(x * x + y * y + z * z), _TINY)
        # A matrix product is avoided, because its rounding for one row depends on the other rows.
        return [(a * x + b * y + c * z) / lengths for a, b, c in self._frame]


Chart = PlaneChart | SphereChart


def _farthest_direction(vertices: Floats) -> tuple[Floats, float]:
    """A unit vector that is far from all these unit vectors, and its angle from the nearest of them."""
    from scipy.spatial import KDTree

    # The candidates form a Fibonacci spiral: they rise in equal steps, and turn by the golden angle.
    longitudes = np.arange(_POLES_TRIED) * np.pi * (3 - 5**0.5)
    heights = np.linspace(-0.999, 0.999, _POLES_TRIED)
    off_axis = np.sqrt(1 - heights**2)
    candidates = np.column_stack([off_axis * np.cos(longitudes), off_axis * np.sin(longitudes), heights])

    thinned = np.unique(vertices.round(2), axis=0)
    chords, _ = KDTree(thinned).query(candidates)
    return candidates[chords.argmax()], 2 * np.arcsin(min(chords.max() / 2, 1))
