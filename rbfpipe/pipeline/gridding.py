"""The stages in order: scan → index → outliers → tune → check → tiles."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rbfpipe.errors import InputError, RunError
from rbfpipe.pipeline import summary as account
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.findings.misreads import pooled_repeats, warn_of_degrees
from rbfpipe.pipeline.findings.settings import warn_of_idle_barriers, warn_of_unlike_axes
from rbfpipe.pipeline.findings.steps import enforce_max_rmse
from rbfpipe.pipeline.findings.suspect_list import read_suspect_list, write_suspect_list
from rbfpipe.pipeline.job import Job, input_files
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.ledger import Ledger, map_stamps, recipe, scan_changes
from rbfpipe.pipeline.output import make_layout, steps_over
from rbfpipe.pipeline.stages.cell_means import average_blocks, measure_aliasing
from rbfpipe.pipeline.stages.check import check_steps
from rbfpipe.pipeline.stages.compiling import compile_kernels
from rbfpipe.pipeline.stages.index.build import build_indexes
from rbfpipe.pipeline.stages.level import level, line_names
from rbfpipe.pipeline.stages.outliers import screen_points
from rbfpipe.pipeline.stages.runs import runs_of_steps
from rbfpipe.pipeline.stages.scale import tuned_scale, tuned_time_scale
from rbfpipe.pipeline.stages.scan import Scanned, extent_of, scan
from rbfpipe.pipeline.stages.tiles import Fitted, grid_tiles
from rbfpipe.pipeline.stages.trend import take_trends_off
from rbfpipe.pipeline.stages.tune import Sampler, fixed_settings, tune
from rbfpipe.rbf.tuning.choose import Choice
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent, Targets, check_overlap
from rbfpipe.space.targets import RegularGrid
from rbfpipe.store import Layout, Published, Receipts, Workspace, check_appendable


class Outcome(NamedTuple):
    """What is published with the staged store."""

    summary: dict[str, Any]
    notes: dict[str, Any]  # the ledger, and samples for the report
    chunks: Receipts  # of the staged chunks, which have been read back
    computed: bool = True  # False if an append found nothing new


def grid(
    job: Job, journal: Journal, workspace: Workspace, files: Sequence[SourceFile], earlier: Ledger | None
) -> Outcome:
    """Fill the staged store. `earlier` is the ledger of the published store, if the job appends to it."""
    config, base, ledger = job.config, workspace.published if earlier else None, earlier or Ledger()
    read_suspect_list(config)  # refuses a file that is not one, before any work is done
    _scale_axes(job, journal, ledger)
    if base:
        scanned, times = scan_changes(job, journal, ledger, files, base)
    else:
        scanned, times = _scan_first(job, journal, ledger, files)
    _require_unchanged(job, files)
    assert ledger.extent is not None  # there are points
    targets = _targets(job, ledger.extent)
    layout, kept = _lay_out(job, targets, times, base)
    if base and not times:  # publishing the ledger alone spares the next run this scan
        workspace.stage(layout, kept)
        notes = (base.ledger() or {}) | {"sources": ledger.to_json()}
        return Outcome(json.loads(base.attrs["rbfpipe_summary"]), notes, {}, computed=False)

    settings = earlier.settings(config) if earlier else fixed_settings(job)
    analysis = _analyse(job, journal, scanned, times, ledger, targets, settings)
    indexes, fitted = analysis.indexes, _adopt(job, analysis.choices, ledger)
    summary = account.summarise_values(job, analysis, ledger.methods)
    if config.output.outliers:  # also if nothing is published, since it may show why
        write_suspect_list(job, journal.points, ledger.extent, analysis.tested, kept)
    enforce_max_rmse(config, summary)

    if config.grid.sampling == "mean" and isinstance(targets, RegularGrid):
        indexes = average_blocks(job, journal, indexes, targets)
    writer = workspace.stage(layout, kept if base else None)
    tallies, chunks = grid_tiles(job, journal, indexes, targets, fitted, layout, writer)
    account.add_tallies(job, summary, analysis, tallies, targets.size)
    if layout.times is not None:
        account.warn_of_empty_steps(job, indexes, sorted(set(layout.times.tolist()) - set(kept)))
        summary["steps"] = {"total": len(layout.times), "computed": len(times), "kept": len(kept)}
    summary |= {"grid": targets.describe(), "warnings": job.warnings, "seconds": journal.seconds}
    samples = account.report_samples(job, analysis, ledger.std_factors)
    return Outcome(summary, {"sources": ledger.to_json(), "samples": samples}, chunks)


def validate(job: Job, journal: Journal) -> dict[str, Any]:
    """Everything up to the tiles. Returns the summary so far, with every candidate."""
    _scale_axes(job, journal, ledger := Ledger())
    scanned, times = _scan_first(job, journal, ledger, ())
    assert ledger.extent is not None  # there are points
    targets = _targets(job, ledger.extent)
    analysis = _analyse(job, journal, scanned, times, ledger, targets, fixed_settings(job), thorough=True)
    _adopt(job, analysis.choices, ledger)
    summary = account.summarise_values(job, analysis, ledger.methods)
    return summary | {"grid": targets.describe(), "warnings": job.warnings, "seconds": journal.seconds}


def _analyse(
    job: Job,
    journal: Journal,
    scanned: Sequence[Scanned],
    times: set[int],
    ledger: Ledger,
    targets: Targets,
    settings: Sequence[dict[str, Any]],
    thorough: bool = False,
) -> account.Analysis:
    """The stages between the scan and the tiles, for the steps at these times."""
    extent = ledger.extent
    assert extent is not None  # there are points
    warn_of_unlike_axes(job, extent)
    warn_of_degrees(job, extent)
    compile_kernels(job, journal)  # after the scan, so that bad input is refused at once
    runs = runs_of_steps(Clock.of(job.config.input), (run for piece in scanned for run in piece.runs), times)
    if job.space.time_scale == 0:  # an append keeps the first run's
        ledger.time_scale = ledger.time_scale or tuned_time_scale(job, journal, runs, targets)
        job.space = replace(job.space, time_scale=ledger.time_scale)
    job.place_barriers()
    runs, levelled = level(job, journal, runs) if line_names(job, scanned) else (runs, [])
    repeats = pooled_repeats(job, indexes := build_indexes(job, journal, runs))
    indexes, tested = screen_points(job, journal, take_trends_off(job, journal, indexes))
    warn_of_idle_barriers(job, indexes)
    sampler = Sampler.of(job, indexes, targets)
    choices = tune(job, journal, sampler, runs, settings, thorough)
    errors, aliasing = check_steps(job, journal, sampler, choices), {}
    if job.config.grid.sampling == "point" and isinstance(targets, RegularGrid):
        aliasing = measure_aliasing(job, journal, indexes, targets, choices)
    return account.Analysis(
        scanned, runs, extent, levelled, indexes, tested, choices, errors, aliasing, repeats
    )


def _scale_axes(job: Job, journal: Journal, ledger: Ledger) -> None:
    """Settle `axis_scale: auto`. An append keeps the first run's."""
    if job.config.method.axis_scale == "auto":
        ledger.axis_scale = ledger.axis_scale or tuned_scale(job, journal)
        job.space = replace(job.space, axis_scale=tuple(ledger.axis_scale))


def _scan_first(
    job: Job, journal: Journal, ledger: Ledger, files: Sequence[SourceFile]
) -> tuple[list[Scanned], set[int]]:
    """Scan everything and start the ledger. Returns the steps too."""
    scanned = scan(job, journal, range(len(job.source.names)))
    account.require_points(job, scanned)
    ledger.extent = extent_of(scanned)
    if job.config.input.time and files:
        ledger.recipe, ledger.maps = recipe(job.config), map_stamps(job.config)
        ledger.record(files, scanned)
    slices = {run.time for piece in scanned for run in piece.runs}
    if not (times := Clock.of(job.config.input).within_window(steps_over(job, slices), slices)):
        raise InputError("no point is this near to a step. Widen it to input.time_step", "input.time_window")
    return scanned, times


def _lay_out(job: Job, targets: Targets, times: set[int], base: Published | None) -> tuple[Layout, list[int]]:
    """The new store's layout, and the times that it takes over from `base`."""
    if base is None:
        return make_layout(job, targets, times), []
    before = base.layout()
    kept = [] if before.times is None else sorted(set(before.times.tolist()) - times)
    layout = make_layout(job, targets, [*times, *kept], before)
    check_appendable(base, layout)
    return layout, kept


def _adopt(job: Job, choices: dict[int, Choice], ledger: Ledger) -> dict[int, Fitted]:
    """Put the choices in the ledger, where those of the first run stand."""
    fitted = {}
    for value, choice in choices.items():
        name = job.config.input.values[value]
        ledger.methods.setdefault(name, choice.method.settings())
        std_factor = ledger.std_factors.setdefault(name, choice.validation.std_factor)
        fitted[value] = Fitted(choice.method, job.config.transforms[value], std_factor)
    return fitted


def _targets(job: Job, extent: Extent) -> Targets:
    targets = job.targets_over(extent)
    check_overlap(targets, extent, job.space, "grid.like" if job.config.grid.like else "grid.bounds")
    return targets


def _require_unchanged(job: Job, files: Sequence[SourceFile]) -> None:
    """A file that changed under the scan may have given parts of two versions. New files can wait."""
    stamps = {file.url: file.stamp for file in input_files(job.config)} if files else {}
    for file in files:
        if stamps.get(file.url, file.stamp) != file.stamp:
            raise RunError(
                f"{file.name} changed while it was being read. Run again once it is complete", "input.path"
            )
