"""Made-up noisy fields, scored against their signal. `accuracy.py --noise` runs them.

The peer is SciPy's global thin plate, with the smoothing that is best in hindsight. If there are too many
points for it, it gets the means of about `MOST_POINTS` blocks, each weighted by its count.
"""

import functools
import json
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import laplace

import rbfpipe

MOST_POINTS = 2500
WAVES = 60
SCORED_NODES = 3000  # on which the peer's smoothing is chosen


class Case(NamedTuple):
    layout: str  # plane, clusters, cube or sphere
    points: int
    noise: float  # the signal's standard deviation is 1
    length: float  # of the signal's features, in a unit square or cube, or on a unit sphere


CASES = [
    Case("plane", 2000, 0.1, 0.15),
    Case("plane", 2000, 1, 0.15),
    Case("plane", 2000, 3, 0.15),
    Case("plane", 50_000, 0.3, 0.1),
    Case("plane", 500_000, 3, 0.1),
    Case("plane", 10_000_000, 3, 0.1),
    Case("clusters", 5000, 1, 0.15),
    Case("clusters", 100_000, 1, 0.1),
    Case("cube", 3000, 0.3, 0.3),
    Case("cube", 100_000, 1, 0.25),
    Case("sphere", 3000, 1, 0.4),
    Case("sphere", 100_000, 3, 0.3),
]


def scatter(case, random):
    """The points' coordinates, and the grid's axes."""
    if case.layout == "sphere":
        latitudes = np.degrees(np.arcsin(random.uniform(-1, 1, case.points)))
        points = np.column_stack([random.uniform(-180, 180, case.points), latitudes])
        return points, [np.linspace(-178, 178, 179), np.linspace(-80, 80, 81)]
    if case.layout == "cube":
        return random.random((case.points, 3)), [np.linspace(0, 1, 31)] * 3
    points = random.random((case.points, 2))
    if case.layout == "clusters":  # four fifths of the points lie in five of them
        count, centres = case.points * 4 // 5, random.uniform(0.2, 0.8, (5, 2))
        points[:count] = random.normal(centres[np.arange(count) % 5], 0.04)
    return points, [np.linspace(0, 1, 201)] * 2


def in_space(case, points):
    if case.layout != "sphere":
        return points
    lon, lat = np.radians(points.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def global_spline(points, values, nodes, signal, blocks_across):
    counts = np.ones(len(points))
    if len(points) > MOST_POINTS:
        cells = ((points - points.min(axis=0)) / np.ptp(points, axis=0) * blocks_across * 0.9999).astype(int)
        table = pd.DataFrame(np.column_stack([points, values]))
        blocks = table.groupby(cells @ blocks_across ** np.arange(points.shape[1]))
        means, counts = blocks.mean().to_numpy(), blocks.size().to_numpy()
        points, values = means[:, :-1], means[:, -1]
    some = np.random.default_rng(0).choice(len(nodes), SCORED_NODES, replace=False)

    @functools.cache
    def spline(level):
        return RBFInterpolator(points, values, smoothing=10 ** (level / 3) / counts)

    @functools.cache
    def error(level):
        return np.mean((spline(level)(nodes[some]) - signal[some]) ** 2)

    level = -3
    while (best := min(level, level - 1, level + 1, key=error)) != level:
        level = best
    return spline(level)(nodes)


def roughness(grid):
    """The standard deviation of the Laplacian, away from the edges."""
    return laplace(grid)[(slice(2, -2),) * grid.ndim].std()


def score(case, seed):
    random = np.random.default_rng(seed)
    coordinates, axes = scatter(case, random)
    points = in_space(case, coordinates)
    waves = random.normal(size=(WAVES, points.shape[1])) / case.length
    phases = random.uniform(0, 2 * np.pi, WAVES)

    def signal_at(places):
        return (
            sum(np.cos(places @ k + phase) for k, phase in zip(waves, phases, strict=True))
            * (2 / WAVES) ** 0.5
        )

    values = signal_at(points) + case.noise * random.normal(size=case.points)
    mesh = np.meshgrid(*axes[::-1], indexing="ij")[::-1]
    nodes = in_space(case, np.column_stack([column.ravel() for column in mesh]))
    signal = signal_at(nodes).reshape(mesh[0].shape)

    names = list("xyz"[: len(axes)])
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        grid = rbfpipe.to_grid(
            pd.DataFrame(coordinates, columns=names).assign(value=values),
            names,
            ["value"],
            bounds=[[axis[0], axis[-1]] for axis in axes],
            shape=[len(axis) for axis in axes],
            layers=["surface_std"],
            **({"crs": "EPSG:4326"} if case.layout == "sphere" else {}),
        )
    seconds = time.process_time() - start
    blocks_across = {"cube": 13, "sphere": 22}.get(case.layout, 50)
    peer = global_spline(points, values, nodes, signal.ravel(), blocks_across).reshape(signal.shape)
    errors = grid["value"].values - signal
    return {
        "error": np.sqrt(np.mean(errors**2)),
        "over spline": np.sqrt(np.mean(errors**2) / np.mean((peer - signal) ** 2)),
        "roughness": roughness(grid["value"].values) / roughness(signal),
        "spline's": roughness(peer) / roughness(signal),
        "in 1.96 surface_std": np.mean(np.abs(errors) <= 1.96 * grid["value_surface_std"].values),
        "pooling": json.loads(grid.attrs["rbfpipe_summary"])["method"].get("pooling", 0),
        "rbfpipe s": seconds,
    }


def table(seed):
    rows = [case._asdict() | score(case, seed + number) for number, case in enumerate(CASES)]
    return pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format)
