"""Time, peak memory and RMSE of rbfpipe beside the installed peers, each as a whole process.

    python benchmarks/speed.py [CASE ...] [--folder DIR] [--repeat N]

With no CASE all but `scratch` and `lines` run. Inputs are kept in the folder; those need 20 GB there.
"""

import argparse
import compileall
import functools
import importlib.util
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import headline
import problems
import xarray as xr
from measuring import fresh, measure, rbfpipe_command

HERE = Path(__file__).parent
CASES = (
    "headline",
    "million",
    "uneven",
    "threads",
    "columns",
    "volume",
    "tuning",
    "cleaning",
    "barriers",
    "start",
    "others",
)
HUGE_CASES = ("scratch", "lines")


class Result(NamedTuple):
    seconds: float
    megabytes: float
    rmse: float
    stages: dict


def shown(label, result):
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in result.stages.items())
    figures = f"{result.seconds:8.2f} s {result.megabytes:6.0f} MB  RMSE {result.rmse:8.2e}"
    print(f"  {label:<44}{figures}  {stages}", flush=True)
    return result


def ratio(label, value, target):
    print(f"  -> {label}: {value:.2f} (target: {target})", flush=True)


class Bench:
    def __init__(self, folder, repeat):
        self.folder, self.repeat = folder, repeat
        self.rbfpipe = functools.cache(self._rbfpipe)

    def fastest(self, command):
        runs = [fresh(self.folder, command) for _ in range(self.repeat)]
        if len(runs) > 1:
            print("  (" + ", ".join(f"{seconds:.2f}" for seconds, *_ in runs) + " s)")
        return min(runs)

    def _rbfpipe(
        self,
        millions,
        nodes,
        layout="uniform",
        dim=2,
        values=1,
        steps=0,
        threads="auto",
        kernel="thin_plate_spline",
        change=None,
    ):
        data = problems.write_parquet(self.folder, millions, layout, dim, values, steps)
        source = {"values": [f"v{k}" for k in range(values)], "time": "time" if steps else None}
        sections = {"method": {"kernel": kernel}, "cluster": {"threads": threads}}
        command = rbfpipe_command(self.folder, data, nodes, dim, source, **sections)
        command += ["--set", change] if change else []
        seconds, _, megabytes, output = self.fastest(command)
        grid = xr.open_zarr(self.folder / "grid.zarr", chunks=None)["v0"]
        label = f"rbfpipe {millions / (10 if steps else 1):g}M {layout} -> {nodes}^{dim}"
        label += f", {values} values" * (values > 1) + f", {steps} steps" * (steps > 0)
        label += f", {threads} thread" * (threads != "auto") + ", auto" * (kernel == "auto")
        label += f", {change}" * bool(change)
        rmse = problems.grid_rmse(grid[0] if steps else grid)
        return shown(label, Result(seconds, megabytes, rmse, json.loads(output)["seconds"]))

    def peer(self, name, millions, nodes, dim=2):
        data = problems.write_parquet(self.folder, millions, dim=dim)
        seconds, _, megabytes, output = measure([sys.executable, HERE / "peers.py", name, data, nodes])
        found = json.loads(output.splitlines()[-1])
        return shown(name, Result(seconds + found["extra"], megabytes, found["rmse"], {"fit": found["fit"]}))

    def headline(self):
        headline.print_table(self.folder)

    def million(self):
        ours, scipy, fit = (
            self.rbfpipe(1, 1001),
            self.peer("scipy", 1, 1001),
            self.peer("Interpolator", 1, 1001),
        )
        ratio("SciPy's time over ours", scipy.seconds / ours.seconds, "at least 20")
        ratio(
            "SciPy's fit and evaluation over Interpolator's",
            scipy.stages["fit"] / fit.stages["fit"],
            "at least 60",
        )
        ratio("our RMSE over SciPy's", ours.rmse / scipy.rmse, "at most 2")

    def others(self):
        ours = self.rbfpipe(1, 1001)
        for name in ["griddata"] + ["ferreus"] * bool(importlib.util.find_spec("ferreus_rbf")):
            ratio(f"{name}'s time over ours", self.peer(name, 1, 1001).seconds / ours.seconds, "none")

    def uneven(self):
        uniform = self.rbfpipe(10, 4001)
        for nodes, layout in ((4001, "clustered"), (4001, "tracks"), (201, "uniform")):
            ratio(
                "time over that of uniform points",
                self.rbfpipe(10, nodes, layout).seconds / uniform.seconds,
                "at most 2",
            )

    def threads(self):
        one, every = self.rbfpipe(10, 4001, threads=1), self.rbfpipe(10, 4001)
        ratio(
            "tiles with one thread over all",
            one.stages["tiles"] / every.stages["tiles"],
            "at least 1.7 on two cores",
        )

    def columns(self):
        ratio(
            "20 values over one",
            self.rbfpipe(1, 1001, values=20).seconds / self.rbfpipe(1, 1001).seconds,
            "at most 4",
        )
        ratio(
            "100 steps over one",
            self.rbfpipe(1, 501, steps=100).seconds / self.rbfpipe(1, 501, steps=1).seconds,
            "at most 15",
        )

    def volume(self):
        ours, scipy = self.rbfpipe(1, 101, dim=3), self.peer("scipy", 1, 101, dim=3)
        ratio("SciPy's time over ours", scipy.seconds / ours.seconds, "at least 15")
        ratio("our RMSE over SciPy's", ours.rmse / scipy.rmse, "at most 2")

    def tuning(self):
        for size in ((1, 1001), (10, 4001)):
            named, tuned = self.rbfpipe(*size), self.rbfpipe(*size, kernel="auto")
            ratio("seconds added to the tune stage", tuned.stages["tune"] - named.stages["tune"], "at most 3")
            ratio(
                "seconds added to the run, with the method chosen",
                tuned.seconds - named.seconds,
                "at most 3 for 1M",
            )

    def cleaning(self):
        plain = self.rbfpipe(10, 4001, change="input.outliers=keep")
        for rule, most in (("warn", 1.05), ("drop", 2.5)):
            own = self.rbfpipe(10, 4001, change=f"input.outliers={rule}")
            ratio(f"{rule} over keep", own.seconds / plain.seconds, f"at most {most}")
            without = own.seconds - own.stages["outliers"]  # free of the machine's drift between runs
            ratio("over the same run without that stage", own.seconds / without, f"at most {most}")
        few, many = (self.rbfpipe(millions, 201, change="grid.sampling=mean") for millions in (1, 10))
        ratio("tiles of cell means, 10M over 1M", many.stages["tiles"] / few.stages["tiles"], "about 1")

    def barriers(self):
        plain = self.rbfpipe(1, 1001)
        for name, most in (("shore", 2), ("islet", 1.1)):
            problems.write_shore(self.folder / f"{name}.geojson", 0.35 if name == "shore" else 0.001)
            own = self.rbfpipe(1, 1001, change=f"method.barriers={name}.geojson")
            ratio(f"with the {name} over without", own.seconds / plain.seconds, f"at most {most}")

    def lines(self):
        few, many = (
            self.rbfpipe(millions, 1001, "lines", change="input.line=line") for millions in (10, 100)
        )
        ratio("levelling 10,000 lines over 1,000", many.stages["level"] / few.stages["level"], "at most 15")
        ratio("RMSE over the offsets' size", many.rmse / 0.01, "at most 0.05")

    def start(self):
        ratio("seconds for --help", measure([sys.executable, "-m", "rbfpipe", "--help"])[0], "at most 0.5")

    def scratch(self):
        size, usage = headline.scratch(self.folder)
        measured = f"{size / 1e9:.1f} GB, with {usage.megabytes:.0f} MB of memory, in {usage.seconds:.0f} s"
        headline.show("Scratch for 100M points", measured, "7.5 GB, and under 1,000 MB")
        rmse = problems.grid_rmse(xr.open_zarr(self.folder / "grid.zarr", chunks=None)["v0"])
        shown(
            "rbfpipe 100M", Result(usage.seconds, usage.megabytes, rmse, json.loads(usage.output)["seconds"])
        )
        ratio("time over that of 10M points", usage.seconds / self.rbfpipe(10, 4001).seconds, "at most 12")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES + HUGE_CASES))
    parser.add_argument("--folder", type=Path, default=Path("output/benchmarks"))
    parser.add_argument(
        "--repeat",
        type=int,
        default=1,
        help="keep the fastest of this many rbfpipe runs, outside the headline",
    )
    options = parser.parse_args()
    if unknown := set(options.cases) - {*CASES, *HUGE_CASES}:
        parser.error(f"no such case: {', '.join(unknown)}")
    options.folder.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(HERE.parent / "rbfpipe", quiet=1)  # as an installation does
    subprocess.run([sys.executable, "-m", "rbfpipe.rbf.warm"], check=True)
    bench = Bench(options.folder.resolve(), options.repeat)
    for case in options.cases or CASES:
        print(case)
        getattr(bench, case)()


if __name__ == "__main__":
    main()
