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
import xarray as xr

import rbfpipe
from tests.cli.invoke import succeed
from tests.promises.interface import facts

TARGETS = np.random.default_rng(9).random((30, 2))


def mesh_with_land():
    """A field on 60 points, one of them repeated: whole, and then missing east of 4.5°."""
    lon, lat = (np.append(own, own[0, 0]).astype(float) for own in np.meshgrid(np.arange(10), np.arange(6)))
    field = lat + lon / 10
    coords = {"lon": ("cell", lon), "lat": ("cell", lat)}
    return xr.DataArray([field, np.where(lon > 4.5, np.nan, field)], coords, ["lev", "cell"])


def record_regridder(path):
    """Call it once for each format, into regridders/."""
    rbfpipe.Regridder(mesh_with_land(), {"spacing": 2, "bounds": [[0.25, 8.25], [0.5, 4.5]]}).save(path)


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


def height(x, y):
    return 800 + 300 * np.sin(23 * x) * np.cos(19 * y)


def write_survey_day(folder, day):
    """Crossing lines with offsets, over a relief and a fault."""
    random, line = np.random.default_rng(day), np.repeat(np.arange(12), 20)
    along, across = (np.tile(np.arange(20), 12) + random.random(240)) / 20, (line % 6 + 0.5) / 6
    x, y = np.where(line < 6, along, across), np.where(line < 6, across, along)
    smooth = 2 + np.sin(3 * x) * y + 0.1 * day
    table = {
        "x": x,
        "y": y,
        "date": f"2024-06-0{day}",
        "line": line + 1,
        "faulted": smooth - 0.005 * height(x, y) + 3 * (x > 0.52),
        "striped": smooth * np.exp(0.1 * np.sin(7 * line)),
    }
    (folder / "days").mkdir(exist_ok=True)
    pd.DataFrame(table).to_csv(folder / "days" / f"{day}.csv", index=False)


SURVEYS = {
    "shards_covariates_barriers_window": {
        "input": {"values": ["faulted"], "covariates": ["height"], "time_window": "1D"},
        "grid": {"covariates": {"height": "height.nc"}},
        "method": {"barriers": "fault.geojson"},
        "output": {"chunks": [4, 4], "shards": [8, 8]},
    },
    "lines_transform_scale": {
        "input": {"values": ["striped"], "line": "line", "outliers": "drop"},
        "method": {"transform": "log", "axis_scale": "auto"},
    },
}


def write_survey(folder, name):
    """Three days of one of the SURVEYS, with its maps. Returns its config file."""
    for day in (1, 2, 3):
        write_survey_day(folder, day)
    axis = np.linspace(-0.1, 1.1, 121)
    heights = xr.Dataset({"height": (("y", "x"), height(*np.meshgrid(axis, axis)))}, {"x": axis, "y": axis})
    heights.to_netcdf(folder / "height.nc")
    fault = {"type": "LineString", "coordinates": [[0.52, -1], [0.52, 2]]}
    (folder / "fault.geojson").write_text(json.dumps(fault))
    common = {
        "input": {"path": "days", "coords": ["x", "y"], "time": "date"},
        "grid": {"spacing": 0.1, "bounds": [[0, 1], [0, 1]]},
        "method": {},
        "output": {"path": "grid.zarr", "mode": "append", "layers": ["std"]},
    }
    config = {section: keys | SURVEYS[name].get(section, {}) for section, keys in common.items()}
    (folder / "job.yaml").write_text(json.dumps(config))
    return folder / "job.yaml"


def interpolators():
    """Between them they hold every class that a pickle can."""
    points = np.random.default_rng(0).random((90, 2))
    wave = np.sin(5 * points[:, 0]) * points[:, 1]
    stretch = {"anisotropy": {"angle": 30, "ratio": 2}, "axis_scale": [1, 2], "clip": {"max": 0.5}}
    columns = np.column_stack([wave, np.where(points[:, 0] < 0.9, wave**2, np.nan)])
    x, y = points.T
    spiked = np.exp(wave + 0.2 * (np.arange(90) % 3) + 5 * (np.arange(90) == 40))
    fault = [[0.52, -1], [0.52, 2]]
    return {
        "stated": rbfpipe.Interpolator(points.repeat(2, axis=0), wave.repeat(2), 30, 1e-4, **stretch),
        "tuned": rbfpipe.Interpolator(points, columns, kernel="auto"),
        "complex": rbfpipe.Interpolator(points, wave * (1 + 2j), kernel="cubic"),
        "covariates": rbfpipe.Interpolator(
            points, wave - 0.005 * height(x, y) + 3 * (x > 0.52), covariates=height(x, y), barriers=fault
        ),
        "cleaned": rbfpipe.Interpolator(
            points, spiked, kernel="auto", transform="log", outliers="drop", line=np.arange(90) % 3
        ),
        "angle": rbfpipe.Interpolator(points, 300 + 200 * wave, transform="angle", axis_scale="auto"),
        "classes": rbfpipe.Interpolator(points, np.floor(4 * wave), kernel="nearest", barriers=fault),
    }


def layers_of(surface):
    """Each layer of a surface at the TARGETS."""
    covariates = [height(*TARGETS.T)] if len(getattr(surface, "slopes", ())) else []
    functions = {"value": surface, "gradient": surface.gradient, "std": surface.std}
    return {layer: function(TARGETS, *covariates) for layer, function in functions.items()}


def archive_store(folder, archive):
    """Zip the store in this folder, with the folder's own path taken out of it."""
    for path in (folder / "grid.zarr").rglob("*"):
        if path.suffix == ".json" or path.name.startswith(".z"):
            path.write_text(path.read_text().replace(str(folder), "/data"))
    shutil.make_archive(archive, "zip", folder / "grid.zarr")


def record_store(out, zarr_format):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        write_day(folder, 1)
        write_day(folder, 2)
        found = facts(write_config(folder, zarr_format))
        archive_store(folder, out / f"zarr{zarr_format}")
    return found


def record_survey(out, name):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        succeed("run", write_survey(folder, name))
        archive_store(folder, out / name)


def record(out):
    out.mkdir()
    (out / "interface.txt").write_text("\n".join(sorted(record_store(out, 2) | record_store(out, 3))) + "\n")
    for name in SURVEYS:
        record_survey(out, name)
    results = {}
    for name, surface in interpolators().items():
        (out / f"{name}.pickle").write_bytes(pickle.dumps(surface))
        results |= {f"{name} {layer}": numbers for layer, numbers in layers_of(surface).items()}
    np.savez(out / "results.npz", **results)


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
