"""The stages that run on the cluster, in order."""

from collections.abc import Sequence
from typing import Any

from rbfpipe.errors import RunError
from rbfpipe.pipeline import summary as account
from rbfpipe.pipeline.indexing import build_indexes
from rbfpipe.pipeline.job import Job, input_files
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.layout import make_layout, time_axis
from rbfpipe.pipeline.ledger import Ledger, scan_changes
from rbfpipe.pipeline.scan import Scanned, extent_of, scan
from rbfpipe.pipeline.tiles import Fitted, grid_tiles
from rbfpipe.pipeline.tune import check_errors, fixed_settings, tune
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent, Targets, check_overlap
from rbfpipe.store import Workspace, check_appendable


def grid(
    job: Job, journal: Journal, workspace: Workspace, files: Sequence[SourceFile], earlier: Ledger | None
) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Fill the staged store, and return its summary and its ledger; None if an append finds nothing new."""
    config, ledger = job.config, earlier or Ledger()
    base = workspace.published.layout() if earlier and workspace.published else None

    if earlier:
        scanned, times = scan_changes(job, journal, earlier, files)
        if not times:
            return None
    else:
        scanned = _scan_all(job, journal)
        times, ledger.extent = {run.time for piece in scanned for run in piece.runs}, extent_of(scanned)
        if config.input.time and files:
            ledger.record(files, scanned)
    _require_unchanged(job, files)
    targets = _targets(job, ledger.extent)
    kept = (
        [time for time in base.times.tolist() if time not in times] if base and base.times is not None else []
    )
    layout = make_layout(job, targets, time_axis(job, [*times, *kept]), base.chunks if base else None)
    if base and workspace.published:
        check_appendable(workspace.published, layout)

    indexes = build_indexes(
        job, journal, [run for piece in scanned for run in piece.runs if run.time in times]
    )
    if layout.times is not None:
        account.warn_of_empty_steps(job, indexes, sorted(set(layout.times.tolist()) - set(kept)))

    choices = tune(
        job, journal, indexes, targets, earlier.settings(config) if earlier else fixed_settings(job)
    )
    fitted = {}
    for value, choice in choices.items():
        name = config.input.values[value]
        ledger.methods.setdefault(name, choice.method.settings())
        fitted[value] = Fitted(
            choice.method, ledger.std_factors.setdefault(name, choice.validation.std_factor)
        )
    summary = account.summarise_values(job, scanned, indexes, choices, ledger.methods)
    check_errors(config, account.errors_of(summary))

    tallies = grid_tiles(job, journal, indexes, targets, fitted, layout, workspace.stage(layout, kept))
    account.add_tallies(job, summary, tallies)
    summary["grid"] = targets.describe()
    if layout.times is not None:
        summary["steps"] = {"total": len(layout.times), "computed": len(times), "kept": len(kept)}
    summary["warnings"] = job.warnings
    return summary, {
        "sources": ledger.to_json(),
        "samples": account.report_samples(job, scanned, choices, ledger.std_factors),
    }


def validate(job: Job, journal: Journal) -> dict[str, Any]:
    """Everything up to the tiles. Returns the summary so far, with every candidate."""
    scanned = _scan_all(job, journal)
    targets = _targets(job, extent_of(scanned))
    indexes = build_indexes(job, journal, [run for piece in scanned for run in piece.runs])
    choices = tune(job, journal, indexes, targets, fixed_settings(job), thorough=True)
    methods = {job.config.input.values[value]: choice.method.settings() for value, choice in choices.items()}
    summary = account.summarise_values(job, scanned, indexes, choices, methods)
    return summary | {"grid": targets.describe(), "warnings": job.warnings, "seconds": journal.seconds}


def _scan_all(job: Job, journal: Journal) -> list[Scanned]:
    scanned = scan(job, journal, range(len(job.feed.names)))
    account.require_points(job, scanned)
    return scanned


def _targets(job: Job, extent: Extent | None) -> Targets:
    assert extent is not None  # there are points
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
