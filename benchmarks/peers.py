"""One in-memory interpolator as a process of its own: peers.py NAME INPUT NODES. Prints JSON.

SciPy's RBFInterpolator is too slow to wait for, so it evaluates two samples: one of the outermost nodes,
where most of its error lies, and one of the rest. `extra` is the time that the other nodes would take.
"""

import json
import sys
import time

import numpy as np
import pyarrow.parquet as pq
from problems import franke

SAMPLE = 20_000


def scipy_rbf(points, values, targets):
    from scipy.interpolate import RBFInterpolator

    surface, random = RBFInterpolator(points, values, neighbors=50), np.random.default_rng(0)
    outermost = ((targets == 0) | (targets == 1)).any(axis=1)
    squares = extra = 0.0
    for layer in (targets[outermost], targets[~outermost]):
        sample = layer[np.sort(random.choice(len(layer), min(SAMPLE, len(layer)), replace=False))]
        start = time.perf_counter()
        squares += len(layer) * np.mean((surface(sample) - franke(*sample.T)) ** 2)
        extra += (time.perf_counter() - start) * (len(layer) / len(sample) - 1)
    return {"rmse": float(np.sqrt(squares / len(targets))), "extra": extra}


def delaunay(points, values, targets):
    from scipy.interpolate import griddata

    return griddata(points, values, targets)


def ferreus(points, values, targets):
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    surface = RBFInterpolator(points, values[:, None], InterpolantSettings(RBFKernelType.ThinPlateSpline))
    return surface.evaluate(targets).ravel()


def interpolator(points, values, targets):
    from rbfpipe import Interpolator

    return Interpolator(points, values)(targets)


def main(name, path, nodes):
    table = np.column_stack([column.to_numpy() for column in pq.read_table(path).columns])
    points, values = np.ascontiguousarray(table[:, :-1]), table[:, -1].copy()
    axes = [np.linspace(0, 1, int(nodes))] * points.shape[1]
    targets = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")[::-1]])
    peer = {"scipy": scipy_rbf, "griddata": delaunay, "ferreus": ferreus, "Interpolator": interpolator}[name]
    peer(points[:500], values[:500], targets[:: len(targets) // 100])  # imports are not part of `fit`
    start = time.perf_counter()
    result = peer(points, values, targets)
    seconds = time.perf_counter() - start
    if not isinstance(result, dict):
        result = {"rmse": float(np.sqrt(np.nanmean((result - franke(*targets.T)) ** 2))), "extra": 0.0}
    print(json.dumps(result | {"fit": seconds + result["extra"]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
