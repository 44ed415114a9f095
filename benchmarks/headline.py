"""The jobs that people mostly run, as one table. Each figure is the median of runs that take turns."""

import os
import shutil
import sys
import tempfile
import threading
import timeit
from contextlib import suppress
from statistics import median

import numpy as np
import problems
import xarray as xr
from measuring import fresh, gmt_command, measure, rbfpipe_command
from scipy.interpolate import RBFInterpolator

from rbfpipe import Interpolator

ROUNDS = 3


def in_turns(*jobs):
    """The median of what each job returns."""
    return [median(own) for own in zip(*([job() for job in jobs] for _ in range(ROUNDS)), strict=True)]


def beside_gmt(folder, millions, nodes, is_rough):
    if not shutil.which("gmt"):
        return "gmt is not installed"
    table = problems.write_terrain(folder, millions) if is_rough else problems.write_parquet(folder, millions)
    method = {} if is_rough else {"method": {"kernel": "thin_plate_spline"}}
    commands = rbfpipe_command(folder, table, nodes, **method), gmt_command(problems.as_binary(table), nodes)
    theirs, ours = in_turns(lambda: fresh(folder, commands[1]), lambda: fresh(folder, commands[0]))
    truth = problems.terrain() if is_rough else problems.franke
    our_error = problems.grid_rmse(xr.open_zarr(folder / "grid.zarr", chunks=None)["v0"], truth)
    with xr.open_dataset(folder / "gmt.nc") as grid:
        their_error = problems.grid_rmse(grid["z"], truth)
    return (
        f"{theirs.seconds / ours.seconds:.2f} times GMT's speed: "
        f"{ours.seconds:.1f} s and RMSE {our_error:.4g}, against {theirs.seconds:.1f} s and {their_error:.4g}"
    )


def daily_stations(folder):
    command = rbfpipe_command(
        folder, problems.write_stations(folder, 3650, 450), 200, source={"time": "time"}
    )
    return f"{in_turns(lambda: fresh(folder, command).processor_seconds)[0]:.0f} processor seconds"


def few_points(folder):
    command = rbfpipe_command(folder, problems.write_stations(folder, 1, 40), 100)
    return f"{in_turns(lambda: fresh(folder, command).seconds)[0]:.2f} s"


def one_target():
    points, targets = np.random.default_rng(0).random((2, 2000, 2))

    def calls(kind):
        surface = kind(points, problems.franke(*points.T), kernel="thin_plate_spline")
        return lambda: timeit.timeit(lambda: [surface(target[None]) for target in targets], number=1)

    ours, theirs = (
        1e6 * seconds / len(targets) for seconds in in_turns(*map(calls, (Interpolator, RBFInterpolator)))
    )
    return f"{ours / theirs:.1f} times SciPy's time: {ours:.0f} µs against {theirs:.0f} µs"


def compilation():
    def compile_anew():
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "rbfpipe.rbf.warm"]
            return measure(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}).seconds

    return f"{in_turns(compile_anew)[0]:.0f} s"


def scratch(folder):
    """The most bytes beside the store, and the usage, of one run: sizes do not drift."""
    command = rbfpipe_command(
        folder, problems.write_parquet(folder, 100), 12001, method={"kernel": "thin_plate_spline"}
    )
    sizes, finished = [0], threading.Event()

    def watch():
        while not finished.wait(0.5):
            with suppress(OSError):  # a file has gone meanwhile
                sizes.append(sum(path.stat().st_size for path in (folder / "grid.zarr.rbfpipe").rglob("*")))

    threading.Thread(target=watch, daemon=True).start()
    usage = fresh(folder, command)
    finished.set()
    return max(sizes), usage


def show(job, measured, target):
    print(f"| {job} | {measured} | {target} |", flush=True)


def print_table(folder):
    show("job", "measured", "target")
    show("10M rough points → 4001², tuned", beside_gmt(folder, 10, 4001, True), "4 times")
    show("1M rough points → 1001², tuned", beside_gmt(folder, 1, 1001, True), "level, with a lower error")
    show("10M on Franke's function, thin plate", beside_gmt(folder, 10, 4001, False), "2.5 times")
    show("3,650 days of 450 changing stations → 200², tuned", daily_stations(folder), "45")
    show("40 points", few_points(folder), "1 s")
    show("`Interpolator` on 2,000 points, one target a call", one_target(), "2 times")
    show("Compilation", compilation(), "20 s")
