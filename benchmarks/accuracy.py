"""Hold-out error of rbfpipe with no `method` block, beside the installed peers.

    python benchmarks/accuracy.py FOLDER [--resplit SEED] [--set method.local_anisotropy=1]

FOLDER holds NAME.train.parquet and NAME.test.parquet, with columns x, y[, z] or lon, lat, and value.
--resplit ignores the test files and holds out random blocks of the training points instead.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RBFInterpolator, RegularGridInterpolator, griddata
from scipy.spatial import cKDTree
from scipy.stats import spearmanr

GMT_CELLS = 1000  # along the longer side
BLOCKS, HELD_OUT = 50, 0.15


def rbfpipe(train, test, coords, folder, overrides):
    train.to_parquet(folder / "train.parquet")
    test[coords].to_parquet(folder / "targets.parquet")  # the test values stay here
    settings = {
        "input": {
            "path": "train.parquet",
            "coords": coords,
            "values": ["value"],
            "crs": "EPSG:4326" if "lon" in coords else None,
        },
        "grid": {"points": "targets.parquet"},
        "output": {"path": "out.zarr", "layers": ["std", "distance"], "dtype": "float64"},
    }
    (folder / "job.yaml").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "rbfpipe", "run", folder / "job.yaml", "--quiet"]
    subprocess.run(command + [f"--set={override}" for override in overrides], check=True)
    return xr.open_zarr(folder / "out.zarr").load()


def cartesian(table, coords):
    if "lon" not in coords:
        return table[coords].to_numpy()
    lon, lat = np.radians(table[coords].to_numpy().T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def delaunay(points, values, targets):
    found = griddata(points, values, targets)
    return np.where(np.isnan(found), values[cKDTree(points).query(targets)[1]], found)


def scipy_rbf(points, values, targets, kernel):
    try:
        return RBFInterpolator(points, values, neighbors=50, kernel=kernel)(targets)
    except np.linalg.LinAlgError:
        return np.nan


def gmt(points, values, targets, tension, folder):
    both = np.vstack([points, targets])
    low, step = both.min(axis=0), np.ptp(both, axis=0).max() / GMT_CELLS
    cells = np.ceil(np.ptp(both, axis=0) / step / 8).astype(int) * 8  # surface likes many factors
    np.column_stack([(points - low) / step, values]).tofile(folder / "points.bin")
    area = f"-R0/{cells[0]}/0/{cells[1]} -I1"
    script = (
        f"gmt blockmedian points.bin -bi3d -bo3d {area} | gmt surface -bi3d {area} -T{tension} -Ggmt.nc -Ve"
    )
    subprocess.run(script, shell=True, cwd=folder, check=True)
    with xr.open_dataset(folder / "gmt.nc") as grid:
        sampler = RegularGridInterpolator(
            (grid.x, grid.y), grid.z.values.T.astype(float), bounds_error=False, fill_value=None
        )
    return sampler((targets - low) / step)


def peers(train, test, coords, folder):
    train = train.groupby(coords, as_index=False).mean()
    problem = cartesian(train, coords), train["value"].to_numpy(), cartesian(test, coords)
    found = {
        f"SciPy {kernel.split('_')[0]}": scipy_rbf(*problem, kernel)
        for kernel in ("thin_plate_spline", "linear")
    }
    if "lon" not in coords:
        found["Delaunay"] = delaunay(*problem)
    if coords == ["x", "y"] and shutil.which("gmt"):
        found |= {f"GMT T={tension}": gmt(*problem, tension, folder) for tension in (0, 0.35)}
    return found


def resplit(table, coords, seed):
    plan = table[coords[:2]].to_numpy()
    block = np.unique(
        (plan - plan.min(axis=0)) // (np.ptp(plan, axis=0).max() / BLOCKS), axis=0, return_inverse=True
    )[1]
    hidden = (np.random.default_rng(seed).random(block.max() + 1) < HELD_OUT)[block]
    return table[~hidden], table[hidden]


def score(train, test, coords, options):
    with tempfile.TemporaryDirectory() as name:
        ours = rbfpipe(train, test, coords, Path(name), options.set)
        found = {"rbfpipe": ours["value"].values} | (
            {} if options.no_peers else peers(train, test, coords, Path(name))
        )
    truth, summary = test["value"].to_numpy(), json.loads(ours.attrs["rbfpipe_summary"])
    row = {name: np.sqrt(np.mean((values - truth) ** 2)) for name, values in found.items()}
    print(json.dumps(summary["method"]), file=sys.stderr)
    return row | {
        "over best": row["rbfpipe"] / pd.Series(row).drop("rbfpipe").min(),
        "stated RMSE": summary["values"]["value"]["validation"]["rmse"],
        "in 1.96 std": np.mean(np.abs(found["rbfpipe"] - truth) <= 1.96 * ours["value_std"].values),
        "std~distance": spearmanr(ours["value_std"], ours["value_distance"]).statistic,
        "tune s": summary["seconds"]["tune"],
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--resplit", type=int, metavar="SEED")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--no-peers", action="store_true")
    options, rows = parser.parse_args(), {}
    for path in sorted(options.folder.glob("*.train.parquet")):
        name, train = path.name.removesuffix(".train.parquet"), pd.read_parquet(path)
        coords = [column for column in train if column != "value"]
        if options.resplit is None:
            test = pd.read_parquet(path.with_name(f"{name}.test.parquet"))
        else:
            train, test = resplit(train, coords, options.resplit)
        print(name, end=" ", file=sys.stderr)
        rows[name] = score(train, test, coords, options)
    if not rows:
        parser.error(f"{options.folder} has no NAME.train.parquet")
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.4g}".format, na_rep="-"))
    print(f"Geometric mean over the best peer: {np.exp(np.log(table['over best']).mean()):.3f}")


if __name__ == "__main__":
    main()
