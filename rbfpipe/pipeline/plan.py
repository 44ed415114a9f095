"""What a job would do and need, found with no cluster and without writing anything."""

import functools
import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rbfpipe.cluster import job_script
from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import redact
from rbfpipe.config.units import show_bytes
from rbfpipe.errors import InputError
from rbfpipe.pipeline import budget
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.findings.suspect_list import read_suspect_list
from rbfpipe.pipeline.inputs import FileInput
from rbfpipe.pipeline.job import Job, fingerprint, input_files, other_files, prepare, scratch_url
from rbfpipe.pipeline.journal import Progress
from rbfpipe.pipeline.ledger import ledger_to_append_to
from rbfpipe.pipeline.output import MOST_STEPS, make_layout, tile_shape
from rbfpipe.pipeline.stages.scan import check_values
from rbfpipe.sources import NO_TIME, Batch, SourceFile
from rbfpipe.space import Extent, check_overlap
from rbfpipe.store import Layout, Published, check_appendable
from rbfpipe.store.files.paths import scratch_home
from rbfpipe.store.publish.workspace import inspect_output

SCRATCH_COPIES = 3  # of the points: as scanned, as shuffled and as indexed
QUICK_ROWS = 2_000_000  # take about a second to read, so they are checked even if the plan does not need them


@dataclass
class _Seen:
    """What reading the input has shown so far."""

    extent: Extent
    present: np.ndarray  # usable points, by value
    rows: int = 0
    times: set[int] = field(default_factory=set)


def plan_job(config: Config, overwrite: bool = False, progress: Progress | None = None) -> dict[str, Any]:
    """Check a job, and return its sizes. Lists are in the order of `input.coords`."""
    output, files = config.output, input_files(config)
    budget.fit_resources(config)
    sources = files + other_files(config)
    published = inspect_output(
        output.path, output.storage_options, scratch_url(config), overwrite, [file.url for file in sources]
    )
    earlier = ledger_to_append_to(config, published)
    read_suspect_list(config)
    job = prepare(config, FileInput(config, files))
    must_read = job.targets is None or config.input.time is not None
    seen = _read_points(job, progress) if must_read or job.source.rows <= QUICK_ROWS else None
    layout, grid = _layout(job, seen, *((earlier.extent, published) if earlier else (None, None)))

    is_current = published is not None and published.fingerprint == fingerprint(config, sources)
    is_current |= earlier is not None and not earlier.changed(files)
    points = seen.extent.count if seen else job.source.rows
    return {
        "input": _input(job, files, seen),
        **_tiling(layout, grid),
        "cluster": _cluster(config, layout),
        "scratch": _disk(
            job, scratch_home(output.path, scratch_url(config)), points * _point_bytes(job, layout), "scratch"
        ),
        "store": _disk(job, output.path, _store_bytes(layout), "the uncompressed store"),
        "action": "none" if is_current else "append" if earlier else "replace" if published else "create",
        "up_to_date": is_current,
        "job_script": job_script(config.cluster, budget.fit_resources(config)),
        "warnings": job.warnings,
    }


def _read_points(job: Job, progress: Progress | None) -> _Seen:
    """Stream the input, one batch at a time."""
    config, names = job.config.input, job.source.names
    seen = _Seen(
        Extent.of([np.empty(0)] * job.space.dim, job.space.sphere), np.zeros(len(config.values), int)
    )
    for piece, name in enumerate(names):
        for batch in job.source.read(piece):
            check_values(config, job.config.transforms, batch)
            try:
                _see(job, batch, seen)
            except InputError as error:
                raise InputError(f"{name}: {error.message}", error.key) from None
        if len(seen.times) > MOST_STEPS:
            break  # the time axis will be refused
        if progress and len(names) > 1:
            progress("read", piece + 1, len(names))
    if not seen.present.all():
        raise InputError(
            f'"{config.values[np.argmin(seen.present)]}" has 0 usable points in {seen.rows:,} rows. '
            "Check this setting, input.crs, input.where and input.nodata",
            "input.values",
        )
    return seen


def _see(job: Job, batch: Batch, seen: _Seen) -> None:
    """Count the rows that the scan would keep."""
    config, grid = job.config.input, job.space.to_grid(batch.coords)
    placed = functools.reduce(np.logical_and, map(np.isfinite, grid))
    if batch.time is not None:
        placed &= batch.time != NO_TIME
        step = config.time_step_ns or 1
        seen.times.update(np.unique(batch.time[placed] // step * step).tolist())
    present = [
        placed & np.isfinite(column) & np.isfinite(batch.sigma.get(name, 0.0))
        for name, column in zip(config.values, batch.values, strict=True)
    ]
    used = functools.reduce(np.logical_or, present)
    seen.extent = seen.extent.union(Extent.of([column[used] for column in grid], job.space.sphere))
    seen.present += [flags.sum() for flags in present]
    seen.rows += batch.read


def _layout(
    job: Job, seen: _Seen | None, first_extent: Extent | None, base: Published | None
) -> tuple[Layout, str]:
    """The store's layout and a line about its grid. An append keeps the first run's extent, and its store."""
    targets = job.targets
    if extent := first_extent or (seen.extent if seen else None):
        targets = job.targets_over(extent)
        check_overlap(targets, extent, job.space, "grid.like" if job.config.grid.like else "grid.bounds")
    assert targets is not None  # the points were read if the targets depend on them
    times, before = set(seen.times if seen else ()), base.layout() if base else None
    if before and before.times is not None:
        times.update(before.times.tolist())
    layout = make_layout(job, targets, times, before)
    if base:
        check_appendable(base, layout)
    return layout, targets.describe()


def _input(job: Job, files: Sequence[SourceFile], seen: _Seen | None) -> dict[str, Any]:
    """If the input was not read, `rows` is an estimate and `points` is None."""
    return {
        "files": len(files),
        "bytes": sum(file.size for file in files),
        "pieces": len(job.source.names),
        "rows": seen.rows if seen else job.source.rows,
        "points": seen.extent.count if seen else None,
    }


def _tiling(layout: Layout, grid: str) -> dict[str, Any]:
    def cut(part: Sequence[int]) -> dict[str, Any]:
        count = math.prod(-(-size // step) for size, step in zip(layout.shape, part, strict=True))
        return {"shape": list(map(min, part, layout.shape))[::-1], "count": count}

    return {
        "grid": {
            "description": grid,
            "shape": list(layout.shape[::-1]),
            "steps": None if layout.times is None else len(layout.times),
            "variables": list(layout.variables),
        },
        "chunks": cut(layout.chunks),
        "shards": cut(layout.shards) if layout.shards else None,
        "tiles": cut(tile_shape(layout.shape, layout.chunks)),
    }


def _cluster(config: Config, layout: Layout) -> dict[str, Any]:
    """Memory is in bytes for one worker: its budget, and the least that it could work in."""
    sizes = budget.fit_resources(config)
    least = budget.PROCESS_BYTES + sizes.threads * budget.thread_bytes(config, math.prod(layout.chunks))
    return {"kind": config.cluster.kind, **sizes._asdict(), "least_memory": least}


def _windows(job: Job, layout: Layout) -> int:
    """The number of steps that sort and index a typical point."""
    if layout.times is None:
        return 1
    starts, stops = Clock.of(job.config.input).spans_in_window(layout.times, layout.times)
    return int(np.median(stops - starts))


def _point_bytes(job: Job, layout: Layout) -> int:
    """A point is its fit coordinates, any variance, its values and its covariates, in float64."""
    source, values = job.config.input, sum(transform.width for transform in job.config.transforms)
    columns = job.space.fit_dim + bool(source.sigma) + values + len(source.covariates or ())
    return (SCRATCH_COPIES + 2 * (_windows(job, layout) - 1)) * 8 * columns


def _store_bytes(layout: Layout) -> int:
    fields = len(layout.variables) * (1 if layout.times is None else len(layout.times))
    coordinates = sum(array.nbytes for _, array, _ in layout.coordinates.values())
    return fields * math.prod(layout.shape) * np.dtype(layout.dtype).itemsize + coordinates


def _disk(job: Job, url: str, size: int, what: str) -> dict[str, Any]:
    """Bytes needed and free at a path that need not exist yet, with a warning if they will not fit."""
    free = None
    if "://" not in url:
        home = next(folder for folder in Path(url).absolute().parents if os.path.exists(folder))
        free = shutil.disk_usage(home).free
        if not home.is_dir() or not os.access(home, os.W_OK):
            job.warn(f"{home} is not a folder that this user can write in")
        elif size > free:
            job.warn(f"{what} takes {show_bytes(size)}, and {home} has {show_bytes(free)} free")
    return {"path": redact(url), "bytes": size, "free": free}
