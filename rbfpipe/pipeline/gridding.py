"""The work of a run, in order: scan the input, fit it, and write the tiles."""

import functools
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.errors import InputError, RunError
from rbfpipe.model.fit import Fit, fit
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.saved import SavedModel
from rbfpipe.model.settings import FitSettings, Scrutiny
from rbfpipe.pipeline.append import Base, empty_ledger, scan_changes, stored_history
from rbfpipe.pipeline.budget import check_windows
from rbfpipe.pipeline.files import input_files
from rbfpipe.pipeline.findings.datum_shifts import warn_of_missing_shifts
from rbfpipe.pipeline.findings.gaps import rmse_in_holes
from rbfpipe.pipeline.findings.misreads import warn_of_degrees
from rbfpipe.pipeline.findings.settings import warn_of_idle_barriers, warn_of_unlike_axes
from rbfpipe.pipeline.findings.steps import enforce_max_rmse, warn_of_empty_steps
from rbfpipe.pipeline.findings.suspect_list import read_suspect_list, write_suspect_list
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.ledger import Ledger
from rbfpipe.pipeline.output import make_layout, steps_over
from rbfpipe.pipeline.report_samples import report_samples
from rbfpipe.pipeline.stages.aliasing import Aliasing, measure_aliasing
from rbfpipe.pipeline.stages.block_means import average_blocks
from rbfpipe.pipeline.stages.compiling import compile_kernels
from rbfpipe.pipeline.stages.masks import Masks
from rbfpipe.pipeline.stages.pooling import pool_points
from rbfpipe.pipeline.stages.runs import runs_of_steps
from rbfpipe.pipeline.stages.scan import Scanned, extent_of, line_names, row_counts, scan, slices_of
from rbfpipe.pipeline.stages.scanned_points import ScannedPoints
from rbfpipe.pipeline.stages.series.find import find_series, follower_labels, kept_linear
from rbfpipe.pipeline.stages.series.follow import with_followers, write_followers
from rbfpipe.pipeline.stages.series.weigh import Weighed, weigh
from rbfpipe.pipeline.stages.target_sample import sample_targets
from rbfpipe.pipeline.stages.tile import Tally, Wanted
from rbfpipe.pipeline.stages.tiles import grid_tiles
from rbfpipe.pipeline.stages.usable_rows import RowFilter, require_points
from rbfpipe.pipeline.stages.word_classes import Classes
from rbfpipe.pipeline.step_maps import note_step_maps
from rbfpipe.pipeline.summary import Summariser
from rbfpipe.pipeline.warning_log import Warn, WarningLog
from rbfpipe.rbf.kinds import RADIANS
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent, RegularGrid, Space, Targets
from rbfpipe.store import Layout, Receipts, Workspace, Writer, check_appendable


class Outcome(NamedTuple):
    """What is published with the staged store."""

    summary: dict[str, Any]
    notes: dict[str, Any]  # the ledger, the model, and samples for the report
    chunks: Receipts  # of the staged chunks, which have been read back
    computed: bool = True  # False if an append found nothing new


class _Reading(NamedTuple):
    """What the scan gave."""

    scanned: list[Scanned]
    space: Space  # in which it has placed the points
    steps: set[int]  # the times of those to compute
    extent: Extent  # of the data that places the grid. For an append, that is the first run's
    classes: Classes


def grid(
    job: Job,
    journal: Journal,
    workspace: Workspace,
    files: Sequence[SourceFile],
    base: Base | None,
    warnings: WarningLog,
) -> Outcome:
    """Fill the staged store. If the job appends, the ledger of its `base` is brought up to date in place."""
    config, warn = job.config, warnings.warn
    read_suspect_list(config.output)  # refuses a file that is no such list, before any work is done
    if base:
        reading, ledger = _read_changes(job, journal, files, base, warn), base.ledger
    else:
        reading = _read_everything(job, journal)
        ledger = _new_ledger(job, files, reading)
    _require_unchanged(job, files)
    job = replace(job, classes=reading.classes)
    targets = job.targets_over(reading.extent, warn)
    layout, kept_steps = _lay_out(job, targets, reading, base)
    if base and not reading.steps:  # publishing the ledger alone spares the next run this scan
        workspace.stage(layout, kept_steps)
        notes = (base.store.ledger() or {}) | stored_history(ledger, base.model)
        return Outcome(json.loads(base.store.attrs["rbfpipe_summary"]), notes, {}, computed=False)

    points = _points_to_fit(job, journal, reading)
    scrutiny = Scrutiny.CLOSE if {"std", "surface_std"} & set(config.output.layers) else Scrutiny.BRIEF
    earlier = base.model if base else None
    _prepare_to_fit(job, journal, reading, targets, warn)
    fitted, weighed = _fit_with_weights(job, points, targets, layout, scrutiny, earlier)
    whole = with_followers(points, weighed, fitted) if weighed else fitted
    summariser = _summariser(job, reading, whole, warn)
    summary = summariser.of_fit(_aliasing(job, journal, fitted, targets))
    if config.output.outliers:  # before the error is judged, since the list may show why it is too large
        write_suspect_list(
            config, summariser.names, fitted.geometry.space, reading.extent, fitted.screening, kept_steps
        )
    enforce_max_rmse(config, summary)

    writer = workspace.stage(layout, kept_steps if base else None)
    tallies, chunks = _write_tiles(job, points, fitted, weighed, targets, layout, writer)
    summariser.add_tallies(summary, tallies, targets.size)
    if weighed:
        summary["by_weights"] = sum(len(one.series.followers) for one in weighed)
    if layout.times is not None:
        new_steps = sorted(set(layout.times.tolist()) - set(kept_steps))
        warn_of_empty_steps(config.input.values, whole.point_sets, new_steps, summariser.names, warn)
        summary["steps"] = {
            "total": len(layout.times),
            "computed": len(reading.steps),
            "kept": len(kept_steps),
        }
    summary |= {"grid": targets.describe(), "warnings": warnings.messages, "seconds": journal.seconds}
    samples = report_samples(config.input.values, reading.scanned, fitted)
    return Outcome(summary, stored_history(ledger, fitted.saved) | {"samples": samples}, chunks)


def validate(job: Job, journal: Journal, warnings: WarningLog) -> dict[str, Any]:
    """Everything up to the tiles. Returns the summary so far, with every candidate."""
    reading = _read_everything(job, journal)
    job = replace(job, classes=reading.classes)
    targets = job.targets_over(reading.extent, warnings.warn)
    points = _points_to_fit(job, journal, reading)
    _prepare_to_fit(job, journal, reading, targets, warnings.warn)
    fitted = _fit(job, points, targets, Scrutiny.CLOSE, None)
    summariser = _summariser(job, reading, fitted, warnings.warn)
    summary = summariser.of_fit(_aliasing(job, journal, fitted, targets))
    return summary | {"grid": targets.describe(), "warnings": warnings.messages, "seconds": journal.seconds}


def _read_everything(job: Job, journal: Journal) -> _Reading:
    config = job.config.input
    row_filter = RowFilter(
        config, job.values, job.space, job.covariates, keeps_missing=job.config.grid.keep_missing
    )
    scanned, classes = scan(job.source, row_filter, journal, range(len(job.source.names)))
    require_points(config, job.source.names, row_counts(scanned))
    stretches = {run.time for piece in scanned for run in piece.runs}
    steps = job.clock.within_window(steps_over(job.clock, stretches), stretches)
    if not steps:
        raise InputError("no point is this near to a step. Widen it to input.time_step", "input.time_window")
    return _Reading(scanned, job.space, steps, extent_of(scanned), classes)


def _read_changes(
    job: Job, journal: Journal, files: Sequence[SourceFile], base: Base, warn: Warn
) -> _Reading:
    ledger = base.ledger
    if ledger.in_radians != _in_radians(job):  # the same rows now give another grid
        ledger.compute_everything_again()
        ledger.in_radians = _in_radians(job)
    space = replace(job.space, axis_scale=tuple(ledger.scan_scale)) if ledger.scan_scale else job.space

    def scan_files(names: set[str], stage: str) -> list[Scanned]:
        pieces = [piece for piece, name in enumerate(job.source.names) if name in names]
        row_filter = RowFilter(
            job.config.input, job.values, space, job.covariates, ledger.classes, job.config.grid.keep_missing
        )
        scanned, ledger.classes = scan(job.source, row_filter, journal, pieces, stage, appends=True)
        return scanned

    stored_steps = set(np.asarray(base.store.layout().times).tolist())
    note_step_maps(job, ledger, stored_steps)
    scanned, steps = scan_changes(job.clock, ledger, stored_steps, files, scan_files, warn)
    note_step_maps(job, ledger, steps)
    return _Reading(scanned, space, steps, ledger.extent, ledger.classes)


def _new_ledger(job: Job, files: Sequence[SourceFile], reading: _Reading) -> Ledger:
    """Only a store with a time axis can take appends, so only that needs a record of its files."""
    if not job.config.input.time or not files:
        return Ledger(reading.extent)
    ledger = empty_ledger(job.config, reading.extent)
    ledger.classes, ledger.in_radians = reading.classes, _in_radians(job)
    ledger.calendar = job.source.calendar
    if job.config.input.duplicates == "last":
        ledger.order = [file.name for file in files]
    ledger.record(files, reading.scanned)
    note_step_maps(job, ledger, reading.steps)
    return ledger


def _in_radians(job: Job) -> list[str]:
    return [value.name for value in job.values if value.kind == RADIANS]


def _require_unchanged(job: Job, files: Sequence[SourceFile]) -> None:
    """A file that changed under the scan may have given parts of two versions. New files can wait."""
    stamps = {file.url: file.stamp for file in input_files(job.config)} if files else {}
    for file in files:
        if stamps.get(file.url, file.stamp) != file.stamp:
            raise RunError(
                f"{file.name} changed while it was being read. Run again once it is complete", "input.path"
            )


def _lay_out(job: Job, targets: Targets, reading: _Reading, base: Base | None) -> tuple[Layout, list[int]]:
    """The new store's layout, and the steps that it takes over from `base`."""
    steps, slices = reading.steps, slices_of(reading.scanned)
    if base is None:
        return make_layout(job, targets, steps, slices), []
    before = base.store.layout()
    kept_steps = [] if before.times is None else sorted(set(before.times.tolist()) - steps)
    layout = make_layout(job, targets, [*steps, *kept_steps], slices, before)
    check_appendable(base.store, layout)
    return layout, kept_steps


def _points_to_fit(job: Job, journal: Journal, reading: _Reading) -> ScannedPoints:
    config = job.config
    runs = [run for piece in reading.scanned for run in piece.runs]
    check_windows(config, job.clock, (run.time for run in runs), reading.steps)
    return ScannedPoints(
        journal,
        runs_of_steps(job.clock, runs, reading.steps),
        job.clock,
        config.input,
        job.values,
        reading.space,
        wants_hull=config.grid.hull,
        wants_distances=bool(config.grid.max_distance or config.grid.keep_missing)
        or "distance" in config.output.layers,
        wants_missing=config.grid.keep_missing,
    )


def _prepare_to_fit(job: Job, journal: Journal, reading: _Reading, targets: Targets, warn: Warn) -> None:
    config = job.config
    line_names(reading.scanned, config.input.line)  # refuses too many
    warn_of_unlike_axes(config.method, job.space, reading.extent, warn)
    warn_of_degrees(config.input, job.source.attrs, job.space, reading.extent, warn)
    warn_of_missing_shifts(job.space, job.map_systems, reading.scanned, targets, warn)
    # Only now, so that bad input is refused without waiting for the compiler.
    compile_kernels(journal, outlier_test=config.input.outliers != "keep")


def _fit_with_weights(
    job: Job,
    points: ScannedPoints,
    targets: Targets,
    layout: Layout,
    scrutiny: Scrutiny,
    earlier: SavedModel | None,
) -> tuple[Fit, list[Weighed]]:
    """The fit of all the fields; or if some form series, of all but their followers, with their weights."""
    if series := find_series(job.config, job.values, points.runs):
        leaders = replace(points.without(follower_labels(series)), suffix=" leaders")
        fitted = _fit(
            replace(job, values=kept_linear(job.values, series)), leaders, targets, scrutiny, earlier
        )
        if weighed := weigh(leaders, series, fitted, targets, layout, _masks(job)):
            return fitted, weighed
    return _fit(job, points, targets, scrutiny, earlier), []


def _fit(
    job: Job, points: ScannedPoints, targets: Targets, scrutiny: Scrutiny, earlier: SavedModel | None
) -> Fit:
    config = job.config
    settings = FitSettings(
        job.values,
        tunes_axis_scale=config.method.axis_scale == "auto",
        outliers=config.input.outliers,
        scrutiny=scrutiny,
        lists_suspects=bool(config.output.outliers),
        calendar=job.source.calendar,
    )
    has_gradient = "gradient" in config.output.layers
    sample = functools.partial(sample_targets, targets=targets, masks=_masks(job), has_gradient=has_gradient)
    return fit(points, Geometry(job.space, job.outlines), settings, sample, points.journal, earlier)


def _masks(job: Job) -> Masks:
    return Masks(job.mask, job.faces, job.config.grid.max_distance)


def _summariser(job: Job, reading: _Reading, fitted: Fit, warn: Warn) -> Summariser:
    warn_of_idle_barriers(fitted.geometry, fitted.point_sets, warn)
    names_of_lines = line_names(reading.scanned, job.config.input.line)
    return Summariser(job, reading.scanned, names_of_lines, reading.extent, fitted, warn)


def _aliasing(job: Job, journal: Journal, fitted: Fit, targets: Targets) -> dict[int, Aliasing]:
    if job.config.grid.sampling == "point" and isinstance(targets, RegularGrid):
        return measure_aliasing(journal, fitted.point_sets, fitted.values, targets)
    return {}


def _write_tiles(
    job: Job,
    points: ScannedPoints,
    fitted: Fit,
    weighed: Sequence[Weighed],
    targets: Targets,
    layout: Layout,
    writer: Writer,
) -> tuple[dict[int, Tally], Receipts]:
    config, journal, point_sets = job.config, points.journal, fitted.point_sets
    cells = targets if config.grid.sampling == "mean" and isinstance(targets, RegularGrid) else None
    builder = points.builder(fitted.geometry)
    if cells:
        point_sets = average_blocks(journal, builder, point_sets, job.values, fitted.values, cells)
    point_sets = pool_points(journal, builder, point_sets, fitted.values)
    names = [job.names[name] for name in config.input.values]
    rmse = {value: rmse_in_holes(tuned.validation) for value, tuned in fitted.tuned.items()}
    wanted = Wanted(names, config.output.layers, _masks(job), cells, rmse)
    others = functools.partial(write_followers, points, weighed, fitted) if weighed else None
    return grid_tiles(
        journal, point_sets, fitted.values, targets, job.covariates, wanted, layout, writer, others
    )
