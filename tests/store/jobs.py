"""Small jobs for the store's tests. Run as a program, it is a job that kills itself part-way."""

import itertools
import json
import os
import signal
import sys
import warnings

import numpy as np

from rbfpipe.store import Layout, Workspace
from rbfpipe.store.files.bucket import Bucket
from rbfpipe.store.publish import swap, workspace

DAY = 86_400 * 10**9
X = 500_000 + 10.0 * np.arange(13)
Y = 4_000_000 + 20.0 * np.arange(7)
WHOLE = (slice(0, 7), slice(0, 13))


def grid(days=None, **changes):
    settings = {
        "dims": ("y", "x"),
        "shape": (7, 13),
        "chunks": (4, 13),
        "coordinates": {"y": (("y",), Y, {}), "x": (("x",), X, {})},
        "variables": {"v": {"units": "m"}},
        "times": None if days is None else np.array(days) * DAY,
    }
    return Layout(**settings | changes)


def plane(level=0):
    """A plane that starts at `level`, with a masked corner."""
    values = level + np.arange(13.0) + 100 * np.arange(7.0)[:, None]
    values[5:, 10:] = np.nan
    return values


def run(url, options, levels, keep=(), overwrite=False, **changes):
    """Publish a plane for each {day: level}, taking the days in `keep` from the published store."""
    levels = {int(day): level for day, level in levels.items()}
    days = sorted(levels)
    with Workspace(url, options, None, f"{levels}", overwrite) as work:
        writer = work.stage(grid(days, **changes), [day * DAY for day in keep] if keep else None)
        with writer.folder.receipts() as chunks:
            for step, day in enumerate(days):
                if day not in keep:
                    writer.write("v", step, WHOLE, plane(levels[day]))
        work.publish(chunks, {"title": f"{levels}"}, {"days": days})


def write(workspace, layout, step, values):
    """Stage one plane, and return the receipts."""
    writer = workspace.stage(layout)
    with writer.folder.receipts() as chunks:
        writer.write("v", step, WHOLE, values)
    return chunks


def publish(url, layout, arrays, options=None):
    """Publish {variable: whole array}."""
    with Workspace(str(url), options, None, "fingerprint") as work:
        writer = work.stage(layout)
        region = tuple(map(slice, layout.shape))
        with writer.folder.receipts() as chunks:
            for name, array in arrays.items():
                for step, part in [(None, array)] if layout.times is None else enumerate(array):
                    writer.write(name, step, region, part)
        work.publish(chunks, {"title": "test"})


def load(url, options=None, **keywords):
    """The store as plain xarray reads it, with any warning an error."""
    import xarray

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        options = options and {**options, "use_listings_cache": False}
        return xarray.open_zarr(str(url), storage_options=options, chunks=None, **keywords).load()


def levels_in(url, options=None):
    """{day: level} of a store from `run`, each step checked to be one whole plane; None if there is none."""
    try:
        dataset = load(url, options, consolidated=True)
    except FileNotFoundError:
        return None
    levels = dataset.v.values[:, 0, 0].tolist()
    assert not np.isnan(levels).any()
    np.testing.assert_array_equal(dataset.v, [plane(level) for level in levels])
    return dict(zip((dataset.time.values.astype(np.int64) // DAY).tolist(), levels, strict=True))


def around_changes(set_attribute, action):
    """Call `action` before every operation that changes a disk or a bucket."""

    def wrap(original):
        def wrapper(*args, **keywords):
            action()
            return original(*args, **keywords)

        return wrapper

    operations = {
        os: ("replace", "rename", "link", "unlink", "rmdir", "mkdir"),
        swap: ("exchange",),
        Bucket: ("write", "copy", "remove_files"),
    }
    for owner, names in operations.items():
        for name in names:
            set_attribute(owner, name, wrap(getattr(owner, name)))


def die_at(count, within):
    """Make this process SIGKILL itself before its `count`th change to storage.

    Counting starts now, or when the workspace calls the function named `within`.
    """
    counter = itertools.count()

    def arm():
        around_changes(setattr, lambda: next(counter) == count and os.kill(os.getpid(), signal.SIGKILL))

    if within is None:
        return arm()
    original = getattr(workspace, within)
    setattr(workspace, within, lambda *arguments: arm() or original(*arguments))


def serve():
    """For each line of JSON on stdin, run a job in a forked child that dies, and print its exit status."""
    import numcodecs  # noqa: F401  (imported once here, not in every child)

    for line in sys.stdin:
        job = json.loads(line)
        if "://" in job["url"]:
            import s3fs  # noqa: F401
        if (pid := os.fork()) == 0:
            if not job.pop("exchange", True):
                swap.exchange = lambda *_: False
            die_at(job.pop("die_at"), job.pop("within", None))
            run(**job)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)


if __name__ == "__main__":
    serve()
