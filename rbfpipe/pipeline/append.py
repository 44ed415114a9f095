"""`output.mode: append`: whether a store can take this job's steps, and which steps the run must compute."""

import hashlib
import json
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError, RunError
from rbfpipe.model.saved import SavedModel
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.covariates import columns_at_targets
from rbfpipe.pipeline.files import fingerprint, map_files, other_files
from rbfpipe.pipeline.inputs import FileInput
from rbfpipe.pipeline.ledger import Ledger
from rbfpipe.pipeline.output import steps_over
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent
from rbfpipe.space.calendars import GREGORIAN, ORDINARY
from rbfpipe.store import INCOMPLETE, Published

# Settings that say where the data is and how to read it, or that leave the numbers alone.
_FREE_TO_CHANGE = {
    "input": {"path", "format", "columns", "nodata", "delimiter", "decimal", "date_order", "encoding"}
    | {"sheet", "layer", "mesh", "select", "degrees", "units", "below_detection"},
    "grid": {"like", "points"},  # the nodes themselves are compared
    "method": set(),
    "output": {"path", "mode", "attrs", "max_rmse", "outliers", "shards"},  # a store keeps its shards
}

# These must stay set or unset, but their files may move or change.
_MAPS = {("method", "barriers"), ("grid", "mask"), ("grid", "covariates")}

# What a key amounts to in a store that does not state it, as none from before the key existed does.
_IF_ABSENT = {
    ("input", "outliers"): "keep",
    ("grid", "sampling"): "point",
    ("grid", "keep_missing"): False,
    ("method", "transform"): "none",
}


class Base(NamedTuple):
    """The published store that a run appends to."""

    store: Published
    ledger: Ledger
    model: SavedModel


def stored_history(ledger: Ledger, model: SavedModel) -> dict[str, Any]:
    """The part of a store's notes from which `find_base` reads both again. They share one entry there."""
    return {"sources": ledger.to_json() | model.to_json()}


def find_base(config: Config, published: Published | None, files: Sequence[SourceFile]) -> Base | None:
    """None unless the job appends to a store that exists. Refuses settings that would not match it."""
    if config.output.mode != "append" or published is None:
        return None
    _check_settings(config, published)
    saved = (published.ledger() or {})["sources"]
    ledger = Ledger.from_json(saved)
    now = empty_ledger(config, ledger.extent, ledger.step_maps)
    if ledger.recipe != now.recipe:  # the same files may now give other rows
        ledger.read_everything_again()
    columns_changed = ledger.target_columns is not None and ledger.target_columns != now.target_columns
    if ledger.maps != now.maps or columns_changed:  # the same rows may now give another grid
        ledger.compute_everything_again()
    ledger.recipe, ledger.maps, ledger.target_columns = now.recipe, now.maps, now.target_columns
    if ledger.order is not None:
        ledger.reorder([file.name for file in files])
    if INCOMPLETE in published.attrs:
        _forget_lost_steps(ledger, Clock.of(config.input, ledger.calendar or ORDINARY), published)
    return Base(published, ledger, SavedModel.from_json(saved))


def open_input(config: Config, files: Sequence[SourceFile], base: Base | None) -> FileInput:
    """The job's files. For an append, they are read in the calendar of the store, which must suit them."""
    if base is None:
        return FileInput(config, files)
    stored = base.ledger.calendar
    source = FileInput(config, files, stored or ORDINARY)
    for timing in source.timings if stored else ():
        if source.calendar.holds(timing.calendar):
            continue
        problem = f"are in {timing.calendar.describe()}, but the store's are in {source.calendar.describe()}"
        if stored == ORDINARY and timing.calendar.name in GREGORIAN:
            problem = "reach beyond the years 1678 to 2261, which are all that the store's axis can hold"
        raise InputError(
            f"cannot append to {base.store.folder}: the times of {timing.source} {problem}. Choose another "
            "output.path, or use mode: replace",
            "input.path",
        )
    return source


def empty_ledger(config: Config, extent: Extent, varying: Collection[str] = ()) -> Ledger:
    """A ledger with no input files yet. It notes everything else that shapes the job's time steps.

    The rasters of the `varying` covariates are left to `step_maps`.
    """
    columns = columns_at_targets(config).values()
    return Ledger(
        extent,
        recipe=fingerprint(config, other_files(config)),
        maps=[file.stamp for file in map_files(config, but=varying)],
        target_columns=[hashlib.sha256(column.tobytes()).hexdigest() for column in columns],
    )


def _forget_lost_steps(ledger: Ledger, clock: Clock, published: Published) -> None:
    """A store that was repaired after a stopped append may have fewer steps than its ledger says."""
    times = published.layout().times
    if times is None:
        return
    stretches = np.array(list(ledger.stretches()), np.int64)
    lost = set(stretches[~np.isin(clock.step_of(stretches), times)].tolist())
    for name in ledger.files_with(lost):
        ledger.forget(name, lost)


def require_sources(
    config: Config, files: Sequence[SourceFile], notes: dict[str, Any], times: list[int]
) -> None:
    """Refuse to give up the steps at these times, if a file that they were made from is gone."""
    ledger = Ledger.from_json(notes["sources"])
    clock = Clock.of(config.input, ledger.calendar or ORDINARY)
    needed = ledger.files_with(clock.within_window(ledger.stretches(), times))
    if gone := sorted(needed - {file.name for file in files}):
        raise RunError(
            f"an append was stopped while it was published, and its staged copy was damaged since. The steps "
            f"from {clock.calendar.show(times[0])} on must be computed again, but {len(gone):,} of their "
            f"files are gone, such as {gone[0]}. Put those back, or delete the store to start anew",
            "output.path",
        )


def _check_settings(config: Config, published: Published) -> None:
    before, now = json.loads(published.attrs["rbfpipe_config"]), config.public()
    for section, free in _FREE_TO_CHANGE.items():
        for key in sorted((before[section].keys() | now[section].keys()) - free):
            old = before[section].get(key, _IF_ABSENT.get((section, key)))
            new = now[section].get(key, _IF_ABSENT.get((section, key)))
            if not _fit_alike(section, key, old, new):
                raise InputError(
                    f"cannot append to {published.folder}: it was made with {json.dumps(old)} here, not "
                    f"{json.dumps(new)}. Restore that, choose another output.path, or use mode: replace",
                    f"{section}.{key}",
                )


def _fit_alike(section: str, key: str, old: Any, new: Any) -> bool:
    if (section, key) == ("input", "outliers"):  # "warn" and "keep" fit the same points
        return (old == "drop") == (new == "drop")
    if (section, key) in _MAPS:
        return bool(old) == bool(new)
    return old == new


def scan_changes(
    clock: Clock,
    ledger: Ledger,
    stored_steps: set[int],
    files: Sequence[SourceFile],
    scan_files: Callable[[set[str], str], list[Scanned]],
    warn: Warn,
) -> tuple[list[Scanned], set[int]]:
    """Scan what an append needs, and bring the ledger up to date. Returns the steps to compute too.

    First the changed files are scanned, which shows the steps that they alter. Then the other files that have
    rows for those steps are. `scan_files` takes the names of some files, and a name for the stage.
    """
    changed = ledger.changed(files)
    changed_names, listed_names = {file.name for file in changed}, {file.name for file in files}
    scanned = scan_files(changed_names, "scan")
    altered_stretches = ledger.record(changed, scanned)

    available_stretches = ledger.stretches(listed_names)
    all_steps = steps_over(clock, available_stretches, stored_steps)
    altered_or_new = clock.within_window(all_steps, altered_stretches) | (all_steps - stored_steps)
    # A step with no file left stays as it is.
    steps = clock.within_window(altered_or_new, available_stretches)

    needed_stretches = clock.within_window(ledger.stretches(), steps)
    needed_files = ledger.files_with(needed_stretches)
    if gone := sorted(needed_files - listed_names):
        others = f" and {len(gone) - 1:,} more files are" if len(gone) > 1 else " is"
        first = clock.calendar.show(min(clock.within_window(steps, ledger.stretches(gone[:1]))))
        warn(f"{gone[0]}{others} gone, so steps such as {first} are computed again without those points")
    for name in gone:
        ledger.forget(name, needed_stretches)
    scanned = scanned + scan_files(needed_files - changed_names, "rescan")
    if ledger.order is not None:
        places = {name: place for place, name in enumerate(ledger.order)}
        scanned.sort(key=lambda piece: places[piece.file])
    return scanned, steps
