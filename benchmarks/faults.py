"""Disturb runs at seeded random moments and check what is left; then time a resume and a publishing.

    python -m benchmarks.faults [--faults 300] [--seed 0]

Each round takes one job from its old store to its new one, with one fault on the way.
"""

import argparse
import hashlib
import io
import itertools
import json
import multiprocessing
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import faulty_storage
from rbfpipe import InputError, RbfpipeError
from rbfpipe.store import Folder, open_dataset

Config = dict[str, dict[str, Any]]
Version = tuple[str, ...] | None  # a digest of each time step, or of a store that has none; None if absent

PATIENCE_SECONDS = 300  # a run that is silent for this long hangs
RESUME_SHARE = 0.8

# Drivers are forked from a process that has done the imports, which would otherwise take most of the time.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "rbfpipe.cluster.connection",
        "rbfpipe.pipeline.run",
        "rbfpipe.pipeline.gridding",
        "rbfpipe.sources.parquet",
        "s3fs",
    ]
)


def _drive(config: Config, pipe: Connection, failing: Any) -> None:
    """What `rbfpipe run` does, with its progress sent down the pipe."""
    from rbfpipe.config.load import load
    from rbfpipe.pipeline.run import run_job
    from rbfpipe.pipeline.stages.index import shuffle
    from rbfpipe.store import Workspace
    from rbfpipe.store.publish import lock

    def announced(*arguments: Any) -> None:
        pipe.send(("publish", 0.0))
        publish(*arguments)
        pipe.send(("done", 0.0))

    publish, Workspace.publish = Workspace.publish, announced
    if failing is not None:
        shuffle.BUCKET_BYTES = 200_000  # so that a small job has every stage
        lock.HEARTBEAT_SECONDS, lock.LEASE_SECONDS = 1.0, 2.0
        faulty_storage.fail_disk(config["input"]["path"].removesuffix("/in"), failing)
    pipe.send(("start", 0.0))
    try:
        run_job(
            load(config).config, progress=lambda stage, done, of: pipe.send((stage.split()[0], done / of))
        )
    except RbfpipeError as error:
        pipe.send((f"error: {error}", 0.0))
        sys.exit(10 + error.exit_status)  # a traceback gives 1


class Driver:
    """A run in a process of its own. Iterating follows its stage and the share of it that is done."""

    def __init__(self, config: Config, failing: Any = None) -> None:
        self._pipe, theirs = CONTEXT.Pipe(duplex=False)
        self._process = CONTEXT.Process(target=_drive, args=(config, theirs, failing))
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

    def kill(self) -> bool:
        """Says whether it was still at work."""
        self._process.kill()
        list(self)
        self._process.join()
        return self.stage != "done"

    def workers(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            children = psutil.Process(self._process.pid).children()
            return [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        return []

    def finish(self, statuses: tuple[int, ...] = (0,)) -> int:
        list(self)
        self._process.join()
        status = self._process.exitcode and self._process.exitcode - 10
        require(status in statuses, f"the run ended with code {self._process.exitcode} after {self.stage}")
        return status


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def version(config: Config) -> tuple[Version, bool]:
    """Of every number that xarray reads from the store; and whether the store says that it lacks steps."""
    try:
        store = open_dataset(config["output"]["path"], config["output"]["storage_options"]).load()
    except InputError as error:
        require("there is no Zarr store" in str(error), str(error))
        return None, False
    steps = [store.isel(time=step) for step in range(store.sizes["time"])] if "time" in store else [store]
    contents = (b"".join(step[name].values.tobytes() for name in sorted(step.variables)) for step in steps)
    return tuple(hashlib.sha256(data).hexdigest() for data in contents), "rbfpipe_incomplete" in store.attrs


def write_day(home: Folder, day: int, count: int) -> None:
    x, y = np.random.default_rng(day).random((2, count))
    times = np.full(count, day, "datetime64[D]")
    pq.write_table(pa.table({"x": x, "y": y, "z": np.sin(9 * x + day) * y, "t": times}), file := io.BytesIO())
    home.write(f"in/{day}.parquet", file.getvalue())


def job(url: str, options: dict[str, Any], nodes: int, across: int, append: bool = False) -> Config:
    """An append's `std` has the first run's calibration, so it shows whether that survives."""
    source = {"path": f"{url}/in", "coords": ["x", "y"], "values": ["z"], "storage_options": options}
    output = {"path": f"{url}/grid.zarr", "chunks": [-(-nodes // across)] * 2, "storage_options": options}
    return {
        "input": source | ({"time": "t"} if append else {}),
        "grid": {"shape": [nodes, nodes], "bounds": [[0, 1], [0, 1]]},
        "method": {"kernel": "thin_plate_spline"},
        "output": output | ({"mode": "append", "layers": ["std"]} if append else {}),
        "cluster": {"kind": "local"},
    }


@dataclass
class Change:
    """A job whose input has grown since its store was written, and what an undisturbed run makes of it."""

    config: Config
    home: Folder
    failing: Any  # the share of storage operations that fail, in shared memory
    old: Version = None
    new: Version = None
    old_files: dict[str, bytes] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)  # of each stage

    @classmethod
    def prepare(
        cls, url: str, options: dict[str, Any], failing: Any, append: bool, shards: bool, points: int
    ) -> "Change":
        change = cls(job(url, options, 193, 3, append), Folder(url, options), failing)
        change.config["output"]["shards"] = [130, 130] if shards else None
        for day in 0, 2:
            write_day(change.home, day, points // 4)
        change.start().finish()
        store = change.home.child("grid.zarr")
        change.old, change.old_files = (
            version(change.config)[0],
            {name: store.read(name) for name in store.files()},
        )
        for day in 1, 3:  # a late step and a new one
            write_day(change.home, day, points // 4)
        driver, starts = change.start(), {}
        for stage, _ in driver:
            starts.setdefault(stage, time.perf_counter())
        driver.finish()
        change.seconds = {stage: starts[then] - starts[stage] for stage, then in itertools.pairwise(starts)}
        change.new = version(change.config)[0]
        require(change.old != change.new, "the new input changes nothing")
        return change

    def start(self, **sections: dict[str, Any]) -> Driver:
        return Driver(self.config | sections, self.failing)

    def start_until(self, chance: random.Random, **sections: dict[str, Any]) -> Driver:
        """A run at a random moment of a random stage."""
        driver, stage = self.start(**sections), chance.choice([*self.seconds, "tiles", "publish"])
        driver.reach(stage)
        time.sleep(self.seconds[stage] * chance.random())
        return driver

    def disturb(self, fault: "Callable[[Change, random.Random], bool]", chance: random.Random) -> bool:
        """One round. False if the fault came too late, or found nothing to harm."""
        store, is_append = self.home.child("grid.zarr"), "time" in self.config["input"]
        store.clear()
        before = self.old if is_append or chance.random() < 0.7 else None
        store.each(
            lambda name: store.write(name, self.old_files[name]), list(self.old_files) if before else []
        )
        struck = fault(self, chance)
        seen, lacks_steps = version(self.config)
        allowed = [before, self.new]
        if not store.is_local:  # which hides what will change while it is published
            allowed = [self.old and self.old[:1]] if lacks_steps else allowed + [None] * (not is_append)
        require(seen in allowed, "the fault left a mixed store")
        self.start().finish()
        require(version(self.config) == (self.new, False), "the result differs from an undisturbed run's")
        return struck


def kill_driver(change: Change, chance: random.Random) -> bool:
    return change.start_until(chance).kill()


def kill_worker(change: Change, chance: random.Random) -> bool:
    driver = change.start_until(chance, cluster={"kind": "local", "processes": True, "workers": 2})
    if workers := driver.workers():
        with suppress(psutil.NoSuchProcess):
            chance.choice(workers).kill()
    driver.finish()
    return bool(workers)


def _harm_work(change: Change, chance: random.Random, harm: Callable[[Folder, str], None]) -> bool:
    """One file, some or all; under a live run, or after it was killed."""
    driver, work = change.start_until(chance), change.home.child("grid.zarr.rbfpipe")
    if is_dead := chance.random() < 0.5:
        driver.kill()
    files = work.files()
    count = chance.choice([1, 1, len(files) // 4, len(files) // 2, len(files)])
    for name in (chosen := chance.sample(files, min(count, len(files)))):
        with suppress(RbfpipeError):  # the run has removed it meanwhile
            harm(work, name)
    if not is_dead:
        driver.finish((0, 1))
    return bool(chosen)


def delete_files(change: Change, chance: random.Random) -> bool:
    return _harm_work(change, chance, lambda work, name: work.remove_files([name]))


def truncate_files(change: Change, chance: random.Random) -> bool:
    def truncate(work: Folder, name: str) -> None:
        data = work.read(name)  # written anew, because a staged file may be a link to a published one
        work.write(name, data[: int(len(data) * chance.random())], durable=False)

    return _harm_work(change, chance, truncate)


def fail_storage(change: Change, chance: random.Random) -> bool:
    """Some or all reads and writes fail, for a moment or for longer than the retries last."""
    driver = change.start_until(chance)
    change.failing.value = chance.choice([0.1, 0.5, 1.0])
    time.sleep(chance.choice([0.1, 1.0, 8.0]))
    change.failing.value = 0.0
    driver.finish((0, 1))
    return True


FAULTS = (kill_driver, kill_worker, delete_files, truncate_files, fail_storage)


def fault_run(folder: Path, count: int, seed: int) -> None:
    chance, failing, struck = random.Random(seed), CONTEXT.RawValue("d", 0.0), Counter[tuple[str, str]]()
    with faulty_storage.bucket(failing) as (url, options):
        places = {"disk": (str(folder), {}), "moto": (url, options)}
        changes = {
            f"{place}, {mode}": Change.prepare(
                f"{home}/{mode}",
                own,
                failing,
                mode == "append",
                (place == "disk") == (mode == "append"),
                40_000,
            )
            for (place, (home, own)), mode in itertools.product(places.items(), ["replace", "append"])
        }
        for fault, name in itertools.islice(itertools.cycle(itertools.product(FAULTS, changes)), count):
            print(f"{struck.total() + 1}: {fault.__name__} on {name}", file=sys.stderr)
            while not changes[name].disturb(fault, chance):
                pass
            struck[name, fault.__name__] += 1
    print(f"{'':14}" + "".join(f"{fault.__name__:>16}" for fault in FAULTS))
    for name in changes:
        print(f"{name:14}" + "".join(f"{struck[name, fault.__name__]:16}" for fault in FAULTS))
    print(f"{struck.total()} faults: each left a store as documented, and every result was bit-identical")


def _timed(config_file: Path) -> np.ndarray:
    """The real command's elapsed and processor seconds."""

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])])

    before = clocks()
    subprocess.run([sys.executable, "-m", "rbfpipe", "run", "--quiet", str(config_file)], check=True)
    return clocks() - before


def time_resume(folder: Path) -> None:
    config, file = job(str(folder), {}, 4001, 8), folder / "job.yaml"
    for day in range(4):
        write_day(Folder(folder), day, 1_300_000)
    file.write_text(json.dumps(config))
    full, expected = _timed(file), version(config)
    shutil.rmtree(folder / "grid.zarr")
    driver = Driver(config)
    require(driver.reach("tiles", RESUME_SHARE) and driver.kill(), "the run ended before it could be killed")
    resumed = _timed(file)
    require(version(config) == expected, "the resumed result differs")
    for clock, whole, rest in zip(("elapsed", "processor"), full, resumed, strict=True):
        print(f"{clock} time: full {whole:.1f} s, resumed {rest:.1f} s, ratio {rest / whole:.2f}")


def time_publishing(latency: float = 0.03) -> None:
    """For how long a bucket has no store while one of 676 chunks is replaced."""
    with faulty_storage.bucket(CONTEXT.RawValue("d", 0.0), latency) as (url, options):
        config, home = job(url, options, 26 * 32, 26), Folder(url, options)
        for day in range(2):
            write_day(home, day, 2000)
            driver = Driver(config)
            driver.reach("publish")
            absent = []
            while day and (not absent or absent[-1] > time.perf_counter() - 1):
                if home.read_if_present("grid.zarr/zarr.json") is None:
                    absent.append(time.perf_counter())
            driver.finish()
        objects = len(home.child("grid.zarr").files())
    print(f"{objects} objects, {1000 * latency:g} ms a request: no store for {absent[-1] - absent[0]:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="rbfpipe-faults-") as folder:
        fault_run(Path(folder), options.faults, options.seed)
        time_resume(Path(folder) / "resume")
        time_publishing()


if __name__ == "__main__":
    main()
