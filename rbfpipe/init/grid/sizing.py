"""A round spacing and mask distance for a sample of points."""

import math

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats

METRES_PER_DEGREE = 111_195.0
NODES_PER_POINT = 2
FEWEST_NODES, MOST_NODES = 40_000, 16_000_000  # a picture worth looking at; a first run of under a minute
LEVELS = 20
THINNEST = 20  # a survey along one line is sized as if it were this many times longer than wide
MASK_NEIGHBOURS = 16  # so many points lie within the mask distance of most points: chance gaps get filled
MASK_LEVELS = 2  # in a volume the mask reaches at least this far, to bridge the samples of one cast
PIXEL_REACH = 0.6  # diagonals
MASK_QUERIES = 5000
MOST_TRIANGULATED = 40_000
PEERS = 2  # a gap is part of a survey's pattern if so many others are half as wide; a lone lake is not
WIDEST_GAP = 400e3  # its radius in metres on the Earth: wider ones are seas amid land, or the reverse


def round_step(length: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten."""
    power = math.floor(math.log10(length))
    choices = [float(f"{digit}e{power}") for digit in (1, 2, 5, 10)]
    return min(choices, key=lambda choice: abs(math.log(choice / length)))


def extents(points: Floats, is_geographic: bool) -> Floats:
    sizes = np.ptp(points, axis=0)
    if is_geographic:  # the shortest arc that holds every longitude
        east = np.unique(points[:, 0] % 360)
        sizes[0] = max(0.0, 360 - np.diff(east, append=east[0] + 360).max())
    return sizes


def node_count(positions: float, dim: int) -> float:
    return min(max(NODES_PER_POINT * positions, FEWEST_NODES ** (dim / 2)), MOST_NODES)


def spacing(sizes: Floats, count: float) -> float:
    """The step of the horizontal axes, for `count` different positions."""
    sizes = np.maximum(sizes, sizes.max() / THINNEST)
    return round_step((sizes.prod() / node_count(count, len(sizes))) ** (1 / len(sizes)))


def mask_distance(points: Floats, step: float, is_geographic: bool, bridges_gaps: bool) -> float:
    """In the grid's units, or metres on the sphere."""
    from scipy.spatial import KDTree

    points = _thinned(points, step)  # or a track's points would find only each other
    places, step = (_on_earth(points), step * METRES_PER_DEGREE) if is_geographic else (points, step)
    rank = min(MASK_NEIGHBOURS + 1, len(places))
    distances = KDTree(places).query(places[:: 1 + len(places) // MASK_QUERIES], k=[rank])[0]
    gap = _widest_usual_gap(points, is_geographic) if bridges_gaps and points.shape[1] == 2 else 0.0
    return max(float(f"{max(3 * step, np.percentile(distances, 90)):.1g}"), float(f"{1.1 * gap:.2g}"))


def pixel_reach(pixels: Floats, is_geographic: bool) -> float:
    """A distance that reaches the corners of the largest of (rows, columns, 2) pixels, or 0 if none is whole.

    It is in the grid's units, or metres. A single row or column of large ones is a gap, as between swaths.
    """
    places = _on_earth(pixels.reshape(-1, 2)).reshape(*pixels.shape[:2], 3) if is_geographic else pixels
    falling = np.linalg.norm(places[1:, 1:] - places[:-1, :-1], axis=2)
    diagonals = np.maximum(falling, np.linalg.norm(places[1:, :-1] - places[:-1, 1:], axis=2))
    if len(diagonals) > 1:
        diagonals = np.minimum(diagonals[1:], diagonals[:-1])
    if diagonals.shape[1] > 1:
        diagonals = np.minimum(diagonals[:, 1:], diagonals[:, :-1])
    return float(f"{PIXEL_REACH * np.nanmax(diagonals, initial=0):.2g}")


def _thinned(points: Floats, step: float) -> Floats:
    """One point in each cell."""
    cells = np.round((points - points.min(axis=0)) / step)
    return points[np.unique(cells[:, 0] + 1j * cells[:, -1], return_index=True)[1]]


def _on_earth(points: Floats) -> Floats:
    east, north = np.radians(points).T
    unit = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return unit * np.degrees(METRES_PER_DEGREE)


def _triangles(points: Floats, is_geographic: bool) -> Floats:
    """(triangles, 3, dim): the corners of Delaunay's triangles."""
    from scipy.spatial import Delaunay, QhullError

    plane = places = _on_earth(points) if is_geographic else points
    if is_geographic:  # a stereographic projection keeps circles, and so the triangles
        axes = np.linalg.svd(places[:1])[2]
        plane = places @ axes[1:].T / (1.000001 + places @ places[0] / (places[0] @ places[0]))[:, None]
    try:
        return places[Delaunay(plane - plane.mean(axis=0)).simplices]
    except QhullError:  # too few points, or all on a line
        return np.empty((0, 3, places.shape[1]))


def _widest_usual_gap(points: Floats, is_geographic: bool) -> float:
    """The radius of the widest empty circle that points surround and that has peers."""
    step = np.ptp(points, axis=0).max() / MOST_TRIANGULATED
    while len(points) > MOST_TRIANGULATED:
        points, step = _thinned(points, step), 2 * step
    corners = _triangles(points, is_geographic)
    squares = ((np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)) ** 2).sum(axis=2)
    weights = squares * (
        squares.sum(axis=1, keepdims=True) - 2 * squares
    )  # of the corners, in the circle's centre
    surrounded = weights.min(axis=1) > -1e-6 * weights.sum(axis=1)  # no angle is obtuse
    corners, weights = corners[surrounded], weights[surrounded]
    centres = (corners * weights[:, :, None]).sum(axis=1) / weights.sum(axis=1, keepdims=True)
    radii, widest = np.linalg.norm(centres - corners[:, 0], axis=1), []
    radii[radii > (WIDEST_GAP if is_geographic else np.inf)] = 0
    while radii.any():
        widest.append(radii[k := radii.argmax()])
        if len(widest) > PEERS and 2 * widest[-1] >= widest[-1 - PEERS]:
            return float(widest[-1 - PEERS])
        radii[np.linalg.norm(centres - centres[k], axis=1) < radii[k] + radii] = 0  # the same gap
    return 0.0
