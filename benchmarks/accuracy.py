"""Hold-out error of rbfpipe with no `method` block, beside the installed peers.

    python benchmarks/accuracy.py FOLDER... [--resplit SEED] [--set method.local_anisotropy=1]
    python benchmarks/accuracy.py --noise [SEED]

A FOLDER holds NAME.train.parquet and NAME.test.parquet, with columns x, y[, z] or lon, lat, and value. Other
columns are not used. --resplit ignores the test files and holds out random blocks of the training points.
Kriging needs `pip install gpboost`. --noise scores made-up noisy fields against their signal instead.
"""

import argparse
import importlib.util
import json
import resource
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
# Kriging: the most points for an exact fit, and for the likelihood; and Vecchia's neighbours.
EXACT_POINTS, LIKELIHOOD_POINTS, FIT_NEIGHBOURS, PREDICTION_NEIGHBOURS = 1000, 12_000, 20, 100


def timed(function, *arguments):
    """The result, and the processor seconds that it took in this process and its children."""

    def clock():
        return sum(
            sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )

    start = clock()
    return function(*arguments), clock() - start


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


def blocks_of(points, across):
    """The number of each point's square, of which this many lie along the longer side."""
    plan = points[:, :2] - points[:, :2].min(axis=0)
    return np.unique(plan // (plan.max() / across), axis=0, return_inverse=True)[1]


def kriging(points, values, targets, smoothness, is_sphere):
    """Ordinary kriging: a Matérn covariance with a nugget and a range per axis, by maximum likelihood."""
    from gpboost import GPModel

    centre, size = points.mean(axis=0), np.ptp(points, axis=0).max()
    points, targets, scaled = (points - centre) / size, (targets - centre) / size, values / values.std()
    settings = {
        "cov_function": "matern" if is_sphere else "matern_ard",
        "cov_fct_shape": smoothness,
        "gp_approx": "vecchia" if len(points) > EXACT_POINTS else "none",
        "num_neighbors": FIT_NEIGHBOURS,
        "num_parallel_threads": 1,  # or waiting threads would count as processor time
    }
    blocks = blocks_of(points, BLOCKS // 4)  # whole ones keep the short distances
    some = np.argsort(np.random.default_rng(0).permutation(blocks.max() + 1)[blocks])[:LIKELIHOOD_POINTS]
    fitted = GPModel(gp_coords=points[some], **settings).fit(scaled[some], X=np.ones(len(some)))
    mean, model = np.ravel(fitted.get_coef())[0], GPModel(gp_coords=points, **settings)
    if len(points) > EXACT_POINTS:
        model.set_prediction_data("order_obs_first_cond_obs_only", PREDICTION_NEIGHBOURS)
    found = model.predict(y=scaled - mean, cov_pars=np.ravel(fitted.get_cov_pars()), gp_coords_pred=targets)
    return (found["mu"] + mean) * values.std()


def peers(train, test, coords, folder):
    """Each peer's predictions, and the processor seconds of the krigings."""
    train = train.groupby(coords, as_index=False)["value"].mean()
    problem = cartesian(train, coords), train["value"].to_numpy(), cartesian(test, coords)
    found = {
        f"SciPy {kernel.split('_')[0]}": scipy_rbf(*problem, kernel)
        for kernel in ("thin_plate_spline", "linear")
    }
    if "lon" not in coords:
        found["Delaunay"] = delaunay(*problem)
    if coords == ["x", "y"] and shutil.which("gmt"):
        found |= {f"GMT T={tension}": gmt(*problem, tension, folder) for tension in (0, 0.35)}
    seconds = {}
    for smoothness in (0.5, 1.5) if importlib.util.find_spec("gpboost") else ():
        name = f"kriging {smoothness}"
        found[name], seconds[f"{name} s"] = timed(kriging, *problem, smoothness, "lon" in coords)
    return found, seconds


def resplit(table, coords, seed):
    block = blocks_of(table[coords].to_numpy(), BLOCKS)
    hidden = (np.random.default_rng(seed).random(block.max() + 1) < HELD_OUT)[block]
    return table[~hidden], table[hidden]


def score(train, test, coords, options):
    with tempfile.TemporaryDirectory() as name:
        ours, seconds = timed(rbfpipe, train, test, coords, Path(name), options.set)
        theirs, their_seconds = ({}, {}) if options.no_peers else peers(train, test, coords, Path(name))
    found = {"rbfpipe": ours["value"].values} | theirs
    truth, summary = test["value"].to_numpy(), json.loads(ours.attrs["rbfpipe_summary"])
    row = {name: np.sqrt(np.mean((values - truth) ** 2)) for name, values in found.items()}
    print(json.dumps(summary["method"]), file=sys.stderr)
    errors = pd.Series(row).drop("rbfpipe")
    is_kriging = errors.index.str.startswith("kriging")
    return row | {
        "over best": row["rbfpipe"] / errors.min(),
        "over kriging": row["rbfpipe"] / errors[is_kriging].min(),
        "over others": row["rbfpipe"] / errors[~is_kriging].min(),
        "stated RMSE": summary["values"]["value"]["validation"]["rmse"],
        "in 1.96 std": np.mean(np.abs(found["rbfpipe"] - truth) <= 1.96 * ours["value_std"].values),
        "std~distance": spearmanr(ours["value_std"], ours["value_distance"]).statistic,
        "tune s": summary["seconds"]["tune"],
        "rbfpipe s": seconds,
        **their_seconds,
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--noise", type=int, nargs="?", const=0, metavar="SEED")
    parser.add_argument("--resplit", type=int, metavar="SEED")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--no-peers", action="store_true")
    options, rows = parser.parse_args(), {}
    if options.noise is not None:
        from noise import table as noise_table

        print(noise_table(options.noise))
        return
    for path in (path for folder in options.folders for path in sorted(folder.glob("*.train.parquet"))):
        name, train = path.name.removesuffix(".train.parquet"), pd.read_parquet(path)
        coords = [column for column in ("x", "y", "z", "lon", "lat") if column in train]
        if options.resplit is None:
            test = pd.read_parquet(path.with_name(f"{name}.test.parquet"))
        else:
            train, test = resplit(train, coords, options.resplit)
        print(name, end=" ", file=sys.stderr)
        rows[name] = score(train, test, coords, options)
    if not rows:
        parser.error("the folders have no NAME.train.parquet")
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.4g}".format, na_rep="-"))
    for column in ("over best", "over kriging", "over others"):
        print(f"Geometric mean {column}: {np.exp(np.log(table[column]).mean()):.3f}")


if __name__ == "__main__":
    main()
