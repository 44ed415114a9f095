"""Synthetic inputs for the speed benchmark, and the error of a grid against their true function."""

import functools
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.ndimage import map_coordinates

AXES = "xyz"
BATCH, LINE_POINTS = 1_000_000, 10_000
TERRAIN_PIXELS = 4096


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


def as_binary(table: Path):
    """The same points as rows of three doubles, GMT's fastest input."""
    if not (path := table.with_suffix(".bin")).exists():
        with path.open("wb") as file:
            for batch in pq.ParquetFile(table).iter_batches(BATCH):
                np.column_stack(batch.columns).tofile(file)
    return path


@functools.cache
def terrain():
    """The heights of rough, creased ground over the unit square, as a function of x and y."""
    random, side = np.random.default_rng(0), 2 * TERRAIN_PIXELS
    waves = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    waves[0, 0] = np.inf

    def fractal(slope):
        whole = np.fft.irfft2(np.fft.rfft2(random.normal(size=(side, side))) / waves**slope)
        part = whole[:TERRAIN_PIXELS, :TERRAIN_PIXELS]  # which does not wrap round
        return (part - part.mean()) / part.std()

    image = fractal(1.8) - 0.6 * abs(fractal(2.0))
    return lambda x, y: map_coordinates(
        image, (TERRAIN_PIXELS - 1) * np.array(np.broadcast_arrays(y, x)), order=1
    )


def write_terrain(folder: Path, millions):
    """Measured at random points, with noise of 0.7 times the step from one pixel to the next."""
    if not (path := folder / f"terrain-{millions}M.parquet").exists():
        random = np.random.default_rng(1)
        x, y = random.random((2, millions * BATCH))
        step = np.diff(terrain()(np.linspace(0, 1, TERRAIN_PIXELS), y[:500, None])).std()
        heights = terrain()(x, y) + random.normal(0, 0.7 * step, len(x))
        pq.write_table(pa.table({"x": x, "y": y, "v0": heights}), path, use_dictionary=False)
    return path


def write_stations(folder: Path, days, count):
    """Noisy weather that drifts. Each day a tenth of the stations are silent, which leaves `count`."""
    if not (path := folder / f"stations-{days}-{count}.parquet").exists():
        random = np.random.default_rng(0)
        places, day = random.random((count * 10 // 9, 2)), np.arange(days).repeat(count)
        x, y = np.concatenate([random.permutation(places)[:count] for _ in range(days)]).T
        values = np.sin(7 * x + day) * np.cos(5 * y + day / 3) + random.normal(0, 0.05, len(day))
        times = np.datetime64("2010-01-01", "s") + 86400 * day
        pq.write_table(pa.table({"x": x, "y": y, "v0": values, "time": times}), path)
    return path


def write_shore(path: Path, radius):
    """An island with a fractal outline, which has 100,000 vertices at a radius of 0.35."""
    count, random = round(100_000 * radius / 0.35), np.random.default_rng(0)
    waves = np.arange(1, count // 2 + 1)
    rough = np.fft.irfft(np.append(0, np.exp(2j * np.pi * random.random(len(waves))) / waves**1.3), count)
    ring = radius * (1 + 0.15 * rough / rough.std()) * np.exp(2j * np.pi * np.arange(count) / count)
    vertices = (0.5 + np.column_stack([ring.real, ring.imag])).tolist()
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [vertices + vertices[:1]]}))


def grid_rmse(grid, truth=franke):
    """For an array, or anything that slices like one, over the unit square or cube with x last."""
    axis, total = np.linspace(0, 1, grid.shape[0]), 0.0
    for start in range(0, len(axis), 512):
        mesh = np.meshgrid(axis[start : start + 512], *[axis] * (grid.ndim - 1), indexing="ij", sparse=True)
        total += np.sum((np.asarray(grid[start : start + 512]) - truth(*mesh[::-1])) ** 2)
    return float(np.sqrt(total / len(axis) ** grid.ndim))
