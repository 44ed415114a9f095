"""`output.mode: append`: what the store remembers of its sources, and which steps a run must compute."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbfpipe.config.method import parse_method
from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError, RunError
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.job import Job, fingerprint, map_files, other_files
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.output import show_time, steps_over
from rbfpipe.pipeline.stages.scan import Scanned, scan
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent
from rbfpipe.store import INCOMPLETE, Published

# Settings that say where the data is and how to read it, or that leave the numbers alone.
_FREE_TO_CHANGE = {
    "input": {"path", "format", "columns", "nodata", "delimiter", "decimal", "date_order", "encoding"}
    | {"sheet", "layer", "mesh", "select", "degrees", "units", "below_detection"},
    "grid": {"like", "points"},  # the nodes themselves are compared
    "method": set(),
    "output": {"path", "mode", "attrs", "max_rmse", "outliers", "shards"},  # a store keeps its shards
}

_MAPS = {("method", "barriers"), ("grid", "mask"), ("grid", "covariates")}  # whose files may move or change

# What a key amounts to in a store that does not state it, as none from before the key existed does.
_IF_ABSENT = {("input", "outliers"): "keep", ("grid", "sampling"): "point", ("method", "transform"): "none"}


@dataclass
class Ledger:
    """Kept with the store as JSON."""

    # For each file: its stamp, and a digest of its rows in each slice of time.
    files: dict[str, tuple[str, dict[int, int]]] = field(default_factory=dict)
    extent: Extent | None = None  # of the first run's data, which placed the grid
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    std_factors: dict[str, float] = field(default_factory=dict)
    recipe: str = ""  # of the settings under which the files were read
    axis_scale: list[float] | None = None  # as the first run tuned it
    time_scale: float | None = None
    maps: list[str] = field(default_factory=list)  # the stamps of the barriers, the mask and the rasters

    def to_json(self) -> dict[str, Any]:
        extent = self.extent and {key: np.asarray(item).tolist() for key, item in vars(self.extent).items()}
        return {**vars(self), "extent": json.dumps(extent)}  # as text, since it may hold infinities

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Ledger":
        files = {
            name: (stamp, {int(t): digest for t, digest in steps.items()})
            for name, (stamp, steps) in saved["files"].items()
        }
        extent: dict[str, Any] = {
            key: np.array(item) if isinstance(item, list) else item
            for key, item in json.loads(saved["extent"]).items()
        }
        later = (
            saved.get("recipe", ""),
            saved.get("axis_scale"),
            saved.get("time_scale"),
            saved.get("maps", []),
        )  # older ledgers lack these
        return cls(files, Extent(**extent), saved["methods"], saved["std_factors"], *later)

    def changed(self, files: Sequence[SourceFile]) -> list[SourceFile]:
        return [file for file in files if self.files.get(file.name, ("",))[0] != file.stamp]

    def settings(self, config: Config) -> list[dict[str, Any]]:
        """The first run's methods, with every setting fixed."""
        methods = (parse_method(self.methods[name], config.input.axes) for name in config.input.values)
        return [{"gap_growth": 1.0} | method.fixed() for method in methods]  # which old stores do not name

    def record(self, files: Sequence[SourceFile], scanned: Sequence[Scanned]) -> set[int]:
        """Note what the files hold now. Returns the slices in which any gained, changed or lost rows."""
        digests: dict[str, dict[int, int]] = {file.name: defaultdict(int) for file in files}
        for piece in scanned:
            for run in piece.runs:
                digests[piece.file][run.time] = (digests[piece.file][run.time] + run.digest) % 2**64
        times = set()
        for file in files:
            before, now = self.files.get(file.name, ("", {}))[1], dict(digests[file.name])
            times |= {time for time, _ in before.items() ^ now.items()}
            self.files[file.name] = file.stamp, now
        return times

    def slices(self, names: Iterable[str] | None = None) -> set[int]:
        """Those of these files, or of all."""
        return {time for name in (self.files if names is None else names) for time in self.files[name][1]}

    def holders(self, times: set[int]) -> set[str]:
        return {name for name, (_, steps) in self.files.items() if not times.isdisjoint(steps)}

    def forget(self, name: str, times: set[int]) -> None:
        """Note that these steps no longer hold the file's rows. If it comes back, it is read again."""
        steps = self.files[name][1]
        self.files[name] = "", {time: digest for time, digest in steps.items() if time not in times}


def recipe(config: Config) -> str:
    """The job's fingerprint without its input files."""
    return fingerprint(config, other_files(config))


def map_stamps(config: Config) -> list[str]:
    return [file.stamp for file in map_files(config)]


def ledger_to_append_to(config: Config, published: Published | None) -> Ledger | None:
    """The published store's ledger, if this job appends to one. Refuses settings that would not match it."""
    if config.output.mode != "append" or published is None:
        return None
    _check_settings(config, published)
    ledger = Ledger.from_json((published.ledger() or {})["sources"])
    if ledger.recipe != (now := recipe(config)):  # the same files may now give other rows
        ledger.files, ledger.recipe = {name: ("", steps) for name, (_, steps) in ledger.files.items()}, now
    if ledger.maps != (stamps := map_stamps(config)):  # and the same rows another grid
        ledger.files = {name: ("", dict.fromkeys(steps, -1)) for name, (_, steps) in ledger.files.items()}
        ledger.maps = stamps
    if INCOMPLETE in published.attrs and (times := published.layout().times) is not None:
        slices = np.array(list(ledger.slices()), np.int64)
        lost = set(slices[~np.isin(Clock.of(config.input).step_of(slices), times)].tolist())
        for name in ledger.holders(lost):
            ledger.forget(name, lost)
    return ledger


def require_sources(
    config: Config, files: Sequence[SourceFile], notes: dict[str, Any], times: list[int]
) -> None:
    """Refuse to give up the steps at these times, if a file that they were made from is gone."""
    ledger = Ledger.from_json(notes["sources"])
    holders = ledger.holders(Clock.of(config.input).within_window(ledger.slices(), times))
    if gone := sorted(holders - {file.name for file in files}):
        raise RunError(
            f"an append was stopped while it was published, and its staged copy was damaged since. The steps "
            f"from {show_time(times[0])} on must be computed again, but {len(gone):,} of their files are "
            f"gone, such as {gone[0]}. Put those back, or delete the store to start anew",
            "output.path",
        )


def _check_settings(config: Config, published: Published) -> None:
    before, now = json.loads(published.attrs["rbfpipe_config"]), config.public()
    for section, free in _FREE_TO_CHANGE.items():
        for key in sorted((before[section].keys() | now[section].keys()) - free):
            old, new = (
                settings[section].get(key, _IF_ABSENT.get((section, key))) for settings in (before, now)
            )
            fits_alike = key == "outliers" and "drop" not in (old, new)
            fits_alike |= (section, key) in _MAPS and bool(old and new)
            if old != new and not fits_alike:
                raise InputError(
                    f"cannot append to {published.folder}: it was made with {json.dumps(old)} here, not "
                    f"{json.dumps(new)}. Restore that, choose another output.path, or use mode: replace",
                    f"{section}.{key}",
                )


def scan_changes(
    job: Job, journal: Journal, ledger: Ledger, files: Sequence[SourceFile], base: Published
) -> tuple[list[Scanned], set[int]]:
    """Scan the changed files, and then the others that share their changed steps. Returns those steps too."""

    def pieces(chosen: set[str]) -> list[int]:
        return [piece for piece, name in enumerate(job.source.names) if name in chosen]

    listed, changed = {file.name for file in files}, {file.name for file in ledger.changed(files)}
    scanned = scan(job, journal, pieces(changed))
    clock, before = Clock.of(job.config.input), set(np.asarray(base.layout().times).tolist())
    altered = ledger.record([file for file in files if file.name in changed], scanned)
    steps = steps_over(job, at_hand := ledger.slices(listed), before)
    times = clock.within_window(
        clock.within_window(steps, altered) | (steps - before), at_hand
    )  # a step with no source is kept
    holders = ledger.holders(needed := clock.within_window(ledger.slices(), times))
    if gone := sorted(holders - listed):
        others = f" and {len(gone) - 1:,} more files are" if len(gone) > 1 else " is"
        first = show_time(min(clock.within_window(times, ledger.slices(gone[:1]))))
        job.warn(f"{gone[0]}{others} gone, so steps such as {first} are computed again without those points")
    for name in gone:
        ledger.forget(name, needed)
    return scanned + scan(job, journal, pieces(holders - changed), "rescan"), times
