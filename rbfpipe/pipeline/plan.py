"""What a job would do and need, found with no cluster and without writing anything."""

import math
import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.cluster import job_script
from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import redact
from rbfpipe.config.units import show_bytes
from rbfpipe.model.fields import Slice
from rbfpipe.pipeline import budget
from rbfpipe.pipeline.append import Base, find_base, open_input
from rbfpipe.pipeline.files import fingerprint, input_files, other_files, scratch_url
from rbfpipe.pipeline.findings.suspect_list import read_suspect_list
from rbfpipe.pipeline.job import Job, prepare
from rbfpipe.pipeline.journal import Progress
from rbfpipe.pipeline.output import MOST_STEPS, make_layout, tile_shape
from rbfpipe.pipeline.slices import SlicesByValue
from rbfpipe.pipeline.stages.runs import FileLayout
from rbfpipe.pipeline.stages.usable_rows import RowCounts, RowFilter, require_points
from rbfpipe.pipeline.warning_log import Warn, WarningLog
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent, Targets
from rbfpipe.store import Layout, check_appendable
from rbfpipe.store.files.paths import scratch_home
from rbfpipe.store.publish.workspace import inspect_output

SCRATCH_COPIES = 3  # of the points: as scanned, as shuffled and as indexed
QUICK_ROWS = 2_000_000  # take about a second to read, so they are checked even if the plan does not need them


class _Seen(NamedTuple):
    """What reading the input has shown."""

    rows: int
    extent: Extent  # of the usable points
    steps: set[int]
    slices: SlicesByValue
    run_times: list[int]  # the stretch of each run that the scan would write, if there is a time window


def plan_job(config: Config, overwrite: bool = False, progress: Progress | None = None) -> dict[str, Any]:
    """Check a job, and return its sizes. Lists are in the order of `input.coords`."""
    output, files = config.output, input_files(config)
    resources = budget.fit_resources(config)
    all_files = files + other_files(config)
    published = inspect_output(
        output.path, output.storage_options, scratch_url(config), overwrite, [file.url for file in all_files]
    )
    base = find_base(config, published, files)
    read_suspect_list(output)
    warnings = WarningLog()
    job = prepare(config, open_input(config, files, base), warnings.warn)
    must_read = job.targets is None or config.input.time or config.input.over
    seen = _read_points(job, progress) if must_read or job.source.rows <= QUICK_ROWS else None
    targets = _targets(job, seen, base, warnings.warn)
    layout = _layout(job, targets, seen, base)
    if seen and layout.times is not None:
        stored = base.store.layout().times if base else None
        new_steps = layout.times if stored is None else np.setdiff1d(layout.times, stored)
        budget.check_windows(config, job.clock, seen.run_times, new_steps.tolist())

    if base:
        action = "append" if base.ledger.changed(files) else "none"
    else:
        action = "replace" if published else "create"
    if published and published.fingerprint == fingerprint(config, all_files):
        action = "none"
    scratch_bytes = (seen.extent.count if seen else job.source.rows) * _scratch_bytes_per_point(job, layout)
    scratch = scratch_home(output.path, scratch_url(config))
    return {
        "input": _input(job, files, seen),
        **_tiling(layout, targets),
        "cluster": _cluster(config, layout),
        "scratch": _disk(scratch, scratch_bytes, "scratch", warnings.warn),
        "store": _disk(output.path, _store_bytes(layout), "the uncompressed store", warnings.warn),
        "action": action,
        "up_to_date": action == "none",
        "job_script": job_script(config.cluster, resources),
        "warnings": warnings.messages,
    }


def _read_points(job: Job, progress: Progress | None) -> _Seen:
    """Read the input a batch at a time, and keep the rows that the scan would."""
    config, files, sphere = job.config.input, job.source.names, job.space.sphere
    row_filter, clock = RowFilter(config, job.values, job.space, job.covariates), job.clock
    counts: RowCounts = Counter()
    extent = Extent.of([np.empty(0)] * job.space.dim, sphere)
    steps: set[int] = set()
    slices: dict[int, set[Slice]] = defaultdict(set)
    run_times: list[int] = []
    for piece, file in enumerate(files):
        for batch in job.source.read(piece):
            if usable := row_filter.usable_rows(batch, file, counts):
                extent = extent.union(Extent.of(usable.places_with_a_value(), sphere))
                stretches = [share.time for share in usable.shares]
                for value, column in enumerate(usable.values):
                    slices[value] |= {
                        one.slice for one in usable.shares if np.isfinite(column[one.rows]).any()
                    }
                steps.update(clock.step_of(np.array(stretches)).tolist())
                if clock.window:
                    run_times += stretches
        if len(steps) > MOST_STEPS:
            break  # the time axis will be refused
        if progress and len(files) > 1:
            progress("read", piece + 1, len(files))
    require_points(config, files, counts)
    return _Seen(
        counts["read"], extent, steps, {value: own for value, own in slices.items() if own}, run_times
    )


def _targets(job: Job, seen: _Seen | None, base: Base | None, warn: Warn) -> Targets:
    if base:  # the first run's data has placed the grid
        return job.targets_over(base.ledger.extent, warn)
    if seen:
        return job.targets_over(seen.extent, warn)
    assert job.targets is not None  # the points were read if the targets depend on them
    return job.targets


def _layout(job: Job, targets: Targets, seen: _Seen | None, base: Base | None) -> Layout:
    steps, slices = (seen.steps, seen.slices) if seen else (set(), {})
    if base is None:
        return make_layout(job, targets, steps, slices)
    before = base.store.layout()
    layout = make_layout(job, targets, steps | set(np.asarray(before.times).tolist()), slices, before)
    check_appendable(base.store, layout)
    return layout


def _input(job: Job, files: Sequence[SourceFile], seen: _Seen | None) -> dict[str, Any]:
    """If the input was not read, `rows` is an estimate and `points` is None."""
    return {
        "files": len(files),
        "bytes": sum(file.size for file in files),
        "pieces": len(job.source.names),
        "rows": seen.rows if seen else job.source.rows,
        "points": seen.extent.count if seen else None,
    }


def _tiling(layout: Layout, targets: Targets) -> dict[str, Any]:
    def cut_into(part: Sequence[int]) -> dict[str, Any]:
        count = math.prod(math.ceil(size / step) for size, step in zip(layout.shape, part, strict=True))
        return {"shape": list(map(min, part, layout.shape))[::-1], "count": count}

    return {
        "grid": {
            "description": targets.describe(),
            "shape": list(layout.shape[::-1]),
            "steps": None if layout.times is None else len(layout.times),
            "variables": list(layout.variables),
        },
        "chunks": cut_into(layout.chunks),
        "shards": cut_into(layout.shards) if layout.shards else None,
        "tiles": cut_into(tile_shape(layout.shape, layout.chunks)),
    }


def _cluster(config: Config, layout: Layout) -> dict[str, Any]:
    """Memory is in bytes for one worker: its budget, and the least that it could work in."""
    sizes = budget.fit_resources(config)
    least = budget.PROCESS_BYTES + sizes.threads * budget.thread_bytes(config, math.prod(layout.chunks))
    return {"kind": config.cluster.kind, **sizes._asdict(), "least_memory": least}


def _scratch_bytes_per_point(job: Job, layout: Layout) -> int:
    """A point is its fit coordinates, any variance, its values and its covariates, in float64."""
    file = FileLayout.of(job.config.input, job.values, job.space)
    numbers = file.dim + min(len(file.variances), 1) + sum(map(len, file.values)) + len(file.covariates)
    windows = 1  # that a typical point is in. It is shuffled and indexed once for each
    if layout.times is not None:
        starts, stops = job.clock.spans_in_window(layout.times, layout.times)
        windows = int(np.median(stops - starts))
    return (SCRATCH_COPIES + 2 * (windows - 1)) * 8 * numbers


def _store_bytes(layout: Layout) -> int:
    fields = sum(math.prod(layout.leading(variable).values()) for variable in layout.variables)
    coordinates = sum(array.nbytes for _, array, _ in layout.coordinates.values())
    coordinates += sum(array.nbytes for array in layout.bounds.values())
    return fields * math.prod(layout.shape) * np.dtype(layout.dtype).itemsize + coordinates


def _disk(url: str, size: int, what: str, warn: Warn) -> dict[str, Any]:
    """The bytes that are needed and free at a path that need not exist yet. Warns if they will not fit."""
    free = None
    if "://" not in url:
        home = next(folder for folder in Path(url).absolute().parents if os.path.exists(folder))
        free = shutil.disk_usage(home).free
        if not home.is_dir() or not os.access(home, os.W_OK):
            warn(f"{home} is not a folder that this user can write in")
        elif size > free:
            warn(f"{what} takes {show_bytes(size)}, and {home} has {show_bytes(free)} free")
    return {"path": redact(url), "bytes": size, "free": free}
