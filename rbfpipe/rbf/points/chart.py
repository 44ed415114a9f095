"""The flat map on which barriers are drawn: the first two axes, or a stereographic view of the sphere."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats

_POLES_TRIED = 400
_SLACK = 0.02  # radians, for the rounding of the vertices and the edges between them


class Plane:
    axes = 2

    def flat(self, positions: Floats) -> Floats:
        return positions[:, :2]

    def lifted(self, places: Floats) -> Floats:
        """The inverse of `flat`."""
        return places

    def discs(self, balls: Floats) -> tuple[Floats, Floats]:
        """Each ball's centre and radius on the map. That is negative in the clear, and inf by the tear."""
        return balls[:, :2], balls[:, -1]

    def is_clear(self, positions: Floats) -> Flags:
        """Whether they lie where the map tears. No barrier does, so all such positions see each other."""
        return np.zeros(len(positions), bool)


class _View(NamedTuple):
    frame: Floats  # its rows point right, up and to the pole, which the map sends to infinity
    radius: float
    clearance: float  # the angle from the pole within which there is no barrier


class Globe(Plane):
    """It keeps circles round, and has its one tear far from the barriers."""

    axes = 3

    def __init__(self, vertices: Floats, radius: float) -> None:
        from scipy.spatial import KDTree

        turns, heights = (
            np.arange(_POLES_TRIED) * np.pi * (3 - 5**0.5),
            np.linspace(-0.999, 0.999, _POLES_TRIED),
        )
        rings = np.sqrt(1 - heights**2)
        poles = np.column_stack([rings * np.cos(turns), rings * np.sin(turns), heights])
        coarse = np.unique((vertices / radius).round(2), axis=0)
        chords = KDTree(coarse).query(poles)[0]
        pole, clearance = poles[chords.argmax()], 2 * np.arcsin(min(chords.max() / 2, 1)) - _SLACK
        frame = np.vstack([np.linalg.svd(pole[None])[2][1:], pole])
        self._view = _View(frame, radius, min(max(clearance, 0), np.pi / 2))

    def _turned(self, positions: Floats) -> list[Floats]:
        """Unit vectors in the frame. A matrix product's rounding would depend on the other rows."""
        x, y, z = positions[:, :3].T
        length = np.maximum(np.sqrt(x * x + y * y + z * z), 1e-300)
        return [(a * x + b * y + c * z) / length for a, b, c in self._view.frame]

    def flat(self, positions: Floats) -> Floats:
        right, up, toward_pole = self._turned(positions)
        return np.column_stack([right, up]) / np.maximum(1 - toward_pole, 1e-15)[:, None]

    def lifted(self, places: Floats) -> Floats:
        (frame, radius, _), squares = self._view, (places**2).sum(axis=1, keepdims=True)
        return (
            radius
            * (2 * places[:, :1] * frame[0] + 2 * places[:, 1:] * frame[1] + (squares - 1) * frame[2])
            / (squares + 1)
        )

    def discs(self, balls: Floats) -> tuple[Floats, Floats]:
        (_, radius, clearance), (right, up, toward_pole) = self._view, self._turned(balls)
        length, aside = np.maximum(np.linalg.norm(balls[:, :3], axis=1), 1e-9 * radius), np.hypot(right, up)
        squared_sine = (balls[:, -1] ** 2 - (radius - length) ** 2) / (4 * radius * length)
        spread, angle = 2 * np.arcsin(np.sqrt(squared_sine.clip(0, 1))), np.arctan2(aside, -toward_pole)
        near, far = np.tan((angle - spread) / 2), np.tan((angle + spread) / 2)
        centres = np.column_stack([right, up]) * ((near + far) / 2 / np.maximum(aside, 1e-300))[:, None]
        radii = np.where(angle + spread < np.pi - clearance / 4, (far - near) / 2, np.inf)
        return centres, np.where((angle - spread > np.pi - clearance) | (squared_sine <= 0), -1.0, radii)

    def is_clear(self, positions: Floats) -> Flags:
        return self._turned(positions)[2] > np.cos(self._view.clearance)
