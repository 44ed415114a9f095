"""Kill runs at seeded random moments and check what is left; then time a resume.

    python benchmarks/faults.py [--kills 50] [--seed 0]

Each round takes one job from its old store to its new one, with a `kill -9` in every stage on the way.
"""

import argparse
import hashlib
import itertools
import json
import multiprocessing
import random
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

Config = dict[str, dict[str, Any]]

POINTS = 1_300_000  # enough to need the sort stage
PATIENCE_SECONDS = 300  # a run that is silent for this long hangs
RESUME_SHARE = 0.8

# Drivers are forked from a process that has done the imports, which would otherwise take most of the time.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["distributed", "rbfpipe.pipeline.run", "rbfpipe.pipeline.gridding", "rbfpipe.sources.parquet"]
)


def _drive(config: Config, pipe: Connection) -> None:
    """What `rbfpipe run` does, with its progress sent down the pipe."""
    from rbfpipe.config.load import load
    from rbfpipe.pipeline.run import run_job
    from rbfpipe.store import Workspace

    def announced(*arguments: Any) -> None:
        pipe.send(("publish", 0.0))
        publish(*arguments)
        pipe.send(("done", 0.0))

    publish, Workspace.publish = Workspace.publish, announced
    pipe.send(("start", 0.0))
    run_job(load(config).config, progress=lambda stage, done, of: pipe.send((stage.split()[0], done / of)))


class Driver:
    """A run in a process of its own. Iterating follows its stage and the share of it that is done."""

    def __init__(self, config: Config) -> None:
        self._pipe, theirs = _CONTEXT.Pipe(duplex=False)
        self._process = _CONTEXT.Process(target=_drive, args=(config, theirs))
        self._process.start()
        theirs.close()
        self.stage = "start"

    def __iter__(self) -> Iterator[tuple[str, float]]:
        with suppress(EOFError):
            while self._pipe.poll(PATIENCE_SECONDS):
                self.stage, share = self._pipe.recv()
                yield self.stage, share
            self._process.kill()
            raise TimeoutError(f"the run hangs in {self.stage}")

    def reach(self, stage: str, share: float = 0.0) -> bool:
        return any(now == stage and done >= share for now, done in self)

    def kill(self) -> str:
        """Returns the stage in which it died."""
        self._process.kill()
        list(self)
        self._process.join()
        return self.stage

    def kill_worker(self, chance: random.Random) -> str | None:
        """Returns the stage in which the worker died; None if there is no worker just now."""
        with suppress(psutil.Error):
            if workers := psutil.Process(self._process.pid).children():
                chance.choice(workers).kill()
                with suppress(EOFError):
                    while self._pipe.poll():
                        self.stage, _ = self._pipe.recv()
                return self.stage
        return None

    def finish(self) -> None:
        list(self)
        self._process.join()
        require(self._process.exitcode == 0, f"the run ended with status {self._process.exitcode}")


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def version(store: Path) -> str | None:
    """A digest of every number that xarray reads from a store; None if it is absent."""
    import xarray

    if not store.exists():
        return None
    digest = hashlib.sha256()
    for name, variable in sorted(xarray.open_zarr(store, chunks=None).variables.items()):
        digest.update(name.encode() + variable.values.tobytes())
    return digest.hexdigest()


def write_day(folder: Path, day: int, count: int) -> None:
    x, y = np.random.default_rng(day).random((2, count))
    times = np.full(count, day, "datetime64[D]")
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        pa.table({"x": x, "y": y, "z": np.sin(9 * x + day) * y, "t": times}), folder / f"{day}.parquet"
    )


def job(folder: Path, append: bool, nodes: int) -> Config:
    return {
        "input": {"path": str(folder / "in"), "coords": ["x", "y"], "values": ["z"]}
        | ({"time": "t"} if append else {}),
        "grid": {"shape": [nodes, nodes], "bounds": [[0, 1], [0, 1]]},
        "method": {"kernel": "thin_plate_spline"},
        "output": {
            "path": str(folder / "grid.zarr"),
            "mode": "append" if append else "replace",
            "chunks": [-(-nodes // 8)] * 2,
        },
        "cluster": {"kind": "local"},
    }


@dataclass
class Change:
    """A job whose input has grown since its store was written, and what an undisturbed run makes of it."""

    config: Config
    old: str | None = None
    new: str | None = None
    seconds: dict[str, float] = field(default_factory=dict)  # of each stage

    @classmethod
    def prepare(cls, folder: Path, append: bool, points: int, nodes: int) -> "Change":
        change = cls(job(folder, append, nodes))
        for day in 0, 2:
            write_day(folder / "in", day, points // 16)
        Driver(change.config).finish()
        change.old = version(shutil.copytree(change.store, folder / "old.zarr"))
        for day in 1, 3:  # a late step and a new one
            write_day(folder / "in", day, points // 8 if append else points * 7 // 16)
        driver, starts = Driver(change.config), {}
        for stage, _ in driver:
            starts.setdefault(stage, time.perf_counter())
        driver.finish()
        change.seconds = {stage: starts[then] - starts[stage] for stage, then in itertools.pairwise(starts)}
        change.new = version(change.store)
        return change

    @property
    def store(self) -> Path:
        return Path(self.config["output"]["path"])

    def rewind(self, absent: bool) -> set[str | None]:
        """Put the old store back, or none. Returns the versions that a reader may see from now on."""
        shutil.rmtree(self.store)
        if not absent:
            shutil.copytree(self.store.with_name("old.zarr"), self.store)
        return {None if absent else self.old, self.new}

    def check_finished(self) -> None:
        require(version(self.store) == self.new, "the result differs from an undisturbed run's")
        left = [path.name for path in self.store.parent.glob("grid.zarr.rbfpipe/*") if path.name != "lock"]
        require(not left, f"work was left behind: {left}")


def kill_drivers(change: Change, chance: random.Random, absent: bool = False) -> Iterator[str]:
    """One round. Yields the stage of each kill."""
    allowed = change.rewind(absent)
    for stage, seconds in change.seconds.items():
        driver = Driver(change.config)
        if driver.reach(stage):  # unless an earlier run got past it
            time.sleep(seconds * chance.random() ** 2)  # mostly early, since a resumed stage is shorter
        if (died := driver.kill()) != "done":
            yield died
        require(version(change.store) in allowed, f"a kill in {died} left a mixed store")
        if version(change.store) == change.new:
            break
    Driver(change.config).finish()
    change.check_finished()


def kill_workers(change: Change, chance: random.Random) -> Iterator[str]:
    """One run that loses a worker in each stage. Yields the stage of each kill."""
    allowed = change.rewind(absent=False)
    driver = Driver(change.config | {"cluster": {"kind": "local", "processes": True, "workers": 2}})
    waiting = {
        stage: seconds for stage, seconds in change.seconds.items() if stage not in ("start", "publish")
    }
    for stage, _ in driver:
        if stage in waiting:
            time.sleep(chance.uniform(0, waiting.pop(stage) / 2))
            if died := driver.kill_worker(chance):
                yield died
                require(version(change.store) in allowed, f"a worker's death in {died} left a mixed store")
    driver.finish()
    change.check_finished()


def fault_run(folder: Path, least_kills: int, seed: int) -> None:
    chance, kills = random.Random(seed), Counter[tuple[str, str]]()
    changes = {
        mode: Change.prepare(folder / mode, mode == "append", POINTS, 601) for mode in ("replace", "append")
    }
    for mode, change in changes.items():
        kills.update((f"{mode}, worker", stage) for stage in kill_workers(change, chance))
    for number, (mode, change) in enumerate(itertools.cycle(changes.items())):
        spared = {
            name for name in changes for stage in changes[name].seconds if not kills[f"{name}, driver", stage]
        }
        if kills.total() >= least_kills and not spared:
            break
        if kills.total() < least_kills or mode in spared:
            absent = number % 4 == 2  # every other replace starts with no store
            kills.update((f"{mode}, driver", stage) for stage in kill_drivers(change, chance, absent))
    stages = list(dict.fromkeys([*changes["replace"].seconds, *(stage for _, stage in kills)]))
    print(f"{'':16}" + "".join(f"{stage:>8}" for stage in stages))
    for victim in sorted({victim for victim, _ in kills}):
        print(f"{victim:16}" + "".join(f"{kills[victim, stage]:8}" for stage in stages))
    print(f"{kills.total()} kills: each left a complete store or none, and every result was bit-identical")


def _timed(config_file: Path) -> tuple[float, float, str]:
    """The real command's elapsed and processor seconds, and its log."""

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])])

    before, command = clocks(), [sys.executable, "-m", "rbfpipe", "run", str(config_file)]
    log = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    elapsed, processor = clocks() - before
    return elapsed, processor, log


def time_resume(folder: Path) -> None:
    config, store, file = job(folder, append=False, nodes=4001), folder / "grid.zarr", folder / "job.yaml"
    for day in range(4):
        write_day(folder / "in", day, POINTS)
    file.write_text(json.dumps(config))
    full, expected = _timed(file), version(store)
    shutil.rmtree(store)
    driver = Driver(config)
    driver.reach("tiles", RESUME_SHARE)
    require(driver.kill() == "tiles", "the run ended before it could be killed")
    resumed = _timed(file)
    require(version(store) == expected, "the resumed result differs")
    print(*re.findall(r"Wrote .*|Resuming tiles.*", full[2] + resumed[2]), sep="\n")
    for clock, whole, rest in zip(("elapsed", "processor"), full, resumed, strict=False):
        print(f"{clock} time: full {whole:.1f} s, resumed {rest:.1f} s, ratio {rest / whole:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50, help="at least this many, and one in every stage")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="rbfpipe-faults-") as folder:
        fault_run(Path(folder), options.kills, options.seed)
        time_resume(Path(folder) / "resume")


if __name__ == "__main__":
    main()
