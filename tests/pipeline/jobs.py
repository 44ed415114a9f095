"""Small jobs for the pipeline's tests."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import rbfpipe
from rbfpipe.config.load import load
from rbfpipe.pipeline.run import run_job
from rbfpipe.pipeline.stages import tile
from rbfpipe.pipeline.stages.index import build, shuffle
from rbfpipe.store import open_dataset

UNIT_SQUARE = [[0, 1], [0, 1]]


def wave(x, y):
    return np.sin(4 * x) * np.cos(3 * y) + x


def scatter(count, seed=0, dim=2):
    return np.random.default_rng(seed).random((count, dim))


def table(points, z=None, **more):
    x, y = np.asarray(points, dtype=float).T
    return pd.DataFrame({"x": x, "y": y, "z": wave(x, y) if z is None else z, **more})


def nodes(grid, *axes):
    """The grid's targets as rows, in the order of its flattened variables."""
    axes = axes or ("x", "y")
    mesh = np.meshgrid(*(grid[axis].values for axis in axes[::-1]), indexing="ij")
    return np.column_stack([column.ravel() for column in mesh[::-1]])


def flat(grid, name="z"):
    return grid[name].values.ravel()


def summary(grid):
    return json.loads(grid.attrs["rbfpipe_summary"])


def warned(grid, text):
    return [message for message in summary(grid)["warnings"] if text in message]


def assert_same_bits(grid, other):
    assert set(grid.variables) == set(other.variables)
    for name in grid.variables:
        np.testing.assert_array_equal(grid[name].values, other[name].values, err_msg=name, strict=True)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def shrink(monkeypatch, bucket_bytes=12_000, loaded=1500):
    """Make a few thousand points behave as billions do."""
    monkeypatch.setattr(shuffle, "BUCKET_BYTES", bucket_bytes)
    monkeypatch.setattr(shuffle, "FAN_OUT", 3)
    monkeypatch.setattr(build, "block_points", lambda count: 64)
    monkeypatch.setattr(tile, "loaded_points", lambda *_: loaded)


class Job:
    """A job in a folder. Each call's sections are laid over the job's own, and None removes a key."""

    def __init__(self, folder, frame=None, **sections):
        self.folder, self.store = folder, folder / "grid.zarr"
        self.work = folder / "grid.zarr.rbfpipe"
        self.stages = {}  # for each stage of the last run: tasks that were done before, and all tasks
        self.sections = {
            "input": {"path": str(folder / "in"), "coords": ["x", "y"], "values": ["z"]},
            "grid": {"spacing": 0.025, "bounds": UNIT_SQUARE},
            "method": {"kernel": "thin_plate_spline"},
            "output": {"path": str(self.store), "dtype": "float64"},
            "cluster": {"kind": "local"},
        }
        self.sections = self.config(**sections)
        (folder / "in").mkdir(parents=True)
        if frame is not None:
            self.write(frame)

    def write(self, frame, name="points.parquet"):
        path = self.folder / "in" / name
        frame.to_csv(path, index=False) if name.endswith(".csv") else frame.to_parquet(path, index=False)
        return path

    def config(self, **sections):
        return {
            name: {key: item for key, item in (own | sections.get(name, {})).items() if item is not None}
            for name, own in self.sections.items()
        }

    def file(self, **sections):
        path = self.folder / "job.yaml"
        path.write_text(json.dumps(self.config(**sections), indent=1))
        return str(path)

    def execute(self, watch=None, client=None, overwrite=False, **sections):
        """Run, and return the summary. `watch(stage, done, total)` sees the progress."""

        def progress(stage, done, total):
            self.stages.setdefault(stage, (done, total))
            if watch:
                watch(stage, done, total)

        self.stages = {}
        return run_job(load(self.config(**sections)).config, overwrite, client, progress)

    def run(self, **options):
        """Run, and return the grid in memory."""
        self.execute(**options)
        output = self.sections["output"] | options.get("output", {})
        return open_dataset(output["path"], output.get("storage_options")).load()

    def interrupt(self, stage, share=0.5, **sections):
        """Run until that share of a stage's tasks is done, and stop as Ctrl-C does."""

        def watch(now, done, total):
            if now == stage and done >= share * total:
                raise KeyboardInterrupt

        try:
            self.execute(watch, **sections)
        except KeyboardInterrupt:
            return
        raise AssertionError(f"the run had no stage {stage}, only {list(self.stages)}")


def interpolated(frame, targets, value="z", **settings):
    with warnings.catch_warnings(action="ignore", category=rbfpipe.RbfpipeWarning):
        return rbfpipe.Interpolator(frame[["x", "y"]], frame[value], **settings)(targets)
