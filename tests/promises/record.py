"""Records what a release offers and writes: `python -m tests.promises.record FOLDER`, in its checkout.

The folders beside this file are named by commit. They are never written again.
"""

import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rbfpipe
from tests.promises.interface import facts

TARGETS = np.random.default_rng(9).random((30, 2))


def temperature(lon, lat, day):
    return 15 + day + 3 * np.sin(2 * lon) * np.cos(3 * lat)


def write_day(folder, day):
    lon, lat = np.random.default_rng(day).uniform([[10], [45]], [[11], [46]], (2, 80))
    table = {"lon": lon, "lat": lat, "date": f"2024-06-0{day}", "temp": temperature(lon, lat, day)}
    (folder / "days").mkdir(exist_ok=True)
    pd.DataFrame(table).to_csv(folder / "days" / f"{day}.csv", index=False)


def write_config(folder, zarr_format):
    columns = {"coords": ["lon", "lat"], "values": ["temp"], "time": "date"}
    config = {
        "input": {"path": "days", "crs": "EPSG:4326", **columns},
        "grid": {"spacing": 0.1},
        "output": {"path": "grid.zarr", "mode": "append", "layers": ["std"], "zarr_format": zarr_format},
    }
    (folder / "job.yaml").write_text(json.dumps(config))
    return folder / "job.yaml"


def interpolators():
    """Between them they hold every class that a pickle can."""
    points = np.random.default_rng(0).random((90, 2))
    wave = np.sin(5 * points[:, 0]) * points[:, 1]
    stretch = {"anisotropy": {"angle": 30, "ratio": 2}, "axis_scale": [1, 2], "clip": {"max": 0.5}}
    columns = np.column_stack([wave, np.where(points[:, 0] < 0.9, wave**2, np.nan)])
    return {
        "stated": rbfpipe.Interpolator(points.repeat(2, axis=0), wave.repeat(2), 30, 1e-4, **stretch),
        "tuned": rbfpipe.Interpolator(points, columns, kernel="auto"),
        "complex": rbfpipe.Interpolator(points, wave * (1 + 2j), kernel="cubic"),
    }


def record_store(out, zarr_format):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        write_day(folder, 1)
        write_day(folder, 2)
        found = facts(write_config(folder, zarr_format))
        for path in (folder / "grid.zarr").rglob("*"):
            if path.suffix == ".json" or path.name.startswith(".z"):
                path.write_text(path.read_text().replace(str(folder), "/data"))
        shutil.make_archive(out / f"zarr{zarr_format}", "zip", folder / "grid.zarr")
    return found


def record(out):
    out.mkdir()
    (out / "interface.txt").write_text("\n".join(sorted(record_store(out, 2) | record_store(out, 3))) + "\n")
    results = {}
    for name, surface in interpolators().items():
        (out / f"{name}.pickle").write_bytes(pickle.dumps(surface))
        layers = {"value": surface, "gradient": surface.gradient, "std": surface.std}
        results |= {f"{name} {layer}": function(TARGETS) for layer, function in layers.items()}
    np.savez(out / "results.npz", **results)


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
