"""Synthetic inputs for the speed benchmark, and the error of a grid against their true function."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

AXES = "xyz"
BATCH, LINE_POINTS = 1_000_000, 10_000


def franke(x, y, z=None):
    """Franke's function on the unit square, or its usual extension to the cube."""
    x, y = 9 * x, 9 * y
    a, b, c = (0, 0, 0) if z is None else ((9 * z - 2) ** 2, 9 * z + 1, (9 * z - 5) ** 2)
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2 + a) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1 + b) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2 + c) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2 - c)
    )


def positions(layout, dim, random):
    """One batch, (dim, BATCH)."""
    if layout == "clustered":  # 200 Gaussian clusters whose widths span a factor of 100
        fixed = np.random.default_rng(1)
        centres, widths = fixed.random((dim, 200)), 10 ** fixed.uniform(-3.3, -1.3, 200)
        cluster = random.integers(200, size=BATCH)
        return (centres[:, cluster] + widths[cluster] * random.normal(size=(dim, BATCH))) % 1
    if layout == "tracks":  # 50 gently bent lines right across the square, in any direction
        along, middle = np.linspace(-1, 1, 8 * BATCH // 50), random.random((2, 50, 1))
        angle = random.uniform(0, np.pi, (50, 1)) + 0.05 * np.sin(5 * along)
        lines = middle + along * np.array([np.cos(angle), np.sin(angle)])
        inside = lines[:, ((lines >= 0) & (lines <= 1)).all(axis=0)]
        return inside[:, np.linspace(0, inside.shape[1] - 1, BATCH).astype(int)]
    if layout == "lines":  # every tenth is a tie line
        along, places = np.linspace(0, 1, LINE_POINTS), random.random((BATCH // LINE_POINTS, 1))
        lines = np.stack(np.broadcast_arrays(along, places + 1e-4 * np.sin(50 * (along + places))))
        lines[:, ::10] = lines[::-1, ::10].copy()
        return lines.reshape(2, BATCH)
    return random.random((dim, BATCH))


def batches(millions, layout="uniform", dim=2):
    random = np.random.default_rng(0)
    return (positions(layout, dim, random) for _ in range(millions))


def write_parquet(folder: Path, millions, layout="uniform", dim=2, values=1, steps=0):
    """Columns x, y[, z] and v0, v1, ...; with `steps`, a tenth of the points on each of that many days."""
    path = folder / f"{layout}-{millions}M-{dim}d-{values}v-{steps}t.parquet"
    if path.exists():
        return path
    writer, partial = None, path.with_suffix(".partial")
    for number, points in enumerate(batches(millions, layout, dim)):
        for step in range(max(steps, 1)):
            some = points[:, : BATCH // 10] if steps else points
            columns = dict(zip(AXES, some, strict=False))
            columns |= {f"v{k}": franke(*some) + (k + step) * some[0] ** 2 for k in range(values)}
            if layout == "lines":  # a third of them have no offset, so the median is 0
                columns["line"] = (number * BATCH + np.arange(BATCH)) // LINE_POINTS
                columns["v0"] += 0.01 * (columns["line"] % 3 - 1)
            if steps:
                columns["time"] = np.full(some.shape[1], np.datetime64("2020-01-01", "s") + 86400 * step)
            table = pa.table(columns)
            writer = writer or pq.ParquetWriter(partial, table.schema, use_dictionary=["time"])
            writer.write_table(table)
    writer.close()
    return partial.rename(path)


def write_binary(folder: Path, millions):
    """The same points as rows of three doubles, GMT's fastest input."""
    path = folder / f"uniform-{millions}M.bin"
    if not path.exists():
        with path.open("wb") as file:
            for points in batches(millions):
                np.column_stack([*points, franke(*points)]).tofile(file)
    return path


def write_shore(path: Path, radius):
    """An island with a fractal outline, which has 100,000 vertices at a radius of 0.35."""
    count, random = round(100_000 * radius / 0.35), np.random.default_rng(0)
    waves = np.arange(1, count // 2 + 1)
    rough = np.fft.irfft(np.append(0, np.exp(2j * np.pi * random.random(len(waves))) / waves**1.3), count)
    ring = radius * (1 + 0.15 * rough / rough.std()) * np.exp(2j * np.pi * np.arange(count) / count)
    vertices = (0.5 + np.column_stack([ring.real, ring.imag])).tolist()
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [vertices + vertices[:1]]}))


def grid_rmse(grid):
    """For an array, or anything that slices like one, over the unit square or cube with x last."""
    axis, total = np.linspace(0, 1, grid.shape[0]), 0.0
    for start in range(0, len(axis), 512):
        mesh = np.meshgrid(axis[start : start + 512], *[axis] * (grid.ndim - 1), indexing="ij", sparse=True)
        total += np.sum((np.asarray(grid[start : start + 512]) - franke(*mesh[::-1])) ** 2)
    return float(np.sqrt(total / len(axis) ** grid.ndim))
