"""A round spacing and mask distance for a sample of points."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
METRES_PER_DEGREE = 111_195.0
NODES_PER_POINT = 2
FEWEST_NODES, MOST_NODES = 40_000, 16_000_000  # a picture worth looking at; a first run of under a minute
LEVELS = 20
THINNEST = 20  # a survey along one line is sized as if it were this many times longer than wide
MASK_NEIGHBOURS = 16  # so many points lie within the mask distance of most points: chance gaps get filled
MASK_LEVELS = 2  # in a volume the mask reaches at least this far, to bridge the samples of one cast
MASK_QUERIES = 5000


def round_step(length: float, up: bool = False) -> float:
    """The nearest of 1, 2 and 5 times a power of ten, or the next one up."""
    power = math.floor(math.log10(length))
    choices = [float(f"{digit}e{power}") for digit in (1, 2, 5, 10)]
    if up:
        return next(choice for choice in choices if choice >= length * (1 - 1e-9))
    return min(choices, key=lambda choice: abs(math.log(choice / length)))


def extents(points: Floats, is_geographic: bool) -> Floats:
    sizes = np.ptp(points, axis=0)
    if is_geographic:  # the shortest arc that holds every longitude
        east = np.unique(points[:, 0] % 360)
        sizes[0] = max(0.0, 360 - np.diff(east, append=east[0] + 360).max())
    return sizes


def spacing(sizes: Floats, count: float) -> float:
    """The step of the horizontal axes, for `count` different positions."""
    sizes = np.maximum(sizes, sizes.max() / THINNEST)
    fewest = FEWEST_NODES ** (len(sizes) / 2)
    nodes = min(max(NODES_PER_POINT * count, fewest), MOST_NODES)
    return round_step((sizes.prod() / nodes) ** (1 / len(sizes)))


def mask_distance(points: Floats, step: float, is_geographic: bool) -> float:
    """In the grid's units, or metres on the sphere."""
    from scipy.spatial import KDTree

    cells = np.round((points - points.min(axis=0)) / step)
    # One point a cell, or a track's points would find only each other.
    points = points[np.unique(cells[:, 0] + 1j * cells[:, -1], return_index=True)[1]]
    if is_geographic:
        east, north = np.radians(points).T
        unit = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        points, step = unit * np.degrees(METRES_PER_DEGREE), step * METRES_PER_DEGREE
    rank = min(MASK_NEIGHBOURS + 1, len(points))
    distances = KDTree(points).query(points[:: 1 + len(points) // MASK_QUERIES], k=[rank])[0]
    return float(f"{max(3 * step, np.percentile(distances, 90)):.1g}")
