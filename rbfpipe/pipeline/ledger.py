"""`output.mode: append`: what the store remembers of its sources, and which steps a run must compute."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbfpipe.config.schema import Config, parse_method
from rbfpipe.config.secrets import public_config
from rbfpipe.errors import InputError
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.layout import show_time
from rbfpipe.pipeline.scan import Scanned, scan
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent
from rbfpipe.store import Published

# Settings that say where the data is and how to read it, or that leave the numbers alone.
_FREE_TO_CHANGE = {
    "input": {"path", "format", "columns", "nodata", "delimiter", "decimal", "date_order", "encoding"},
    "grid": {"like", "points"},  # the nodes themselves are compared
    "method": set(),
    "output": {"path", "mode", "attrs", "max_rmse"},
}


@dataclass
class Ledger:
    """Kept with the store as JSON."""

    # For each file: its stamp, and a digest of its rows at each time.
    files: dict[str, tuple[str, dict[int, int]]] = field(default_factory=dict)
    extent: Extent | None = None  # of the first run's data, which placed the grid
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    std_factors: dict[str, float] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        extent = self.extent and {key: np.asarray(item).tolist() for key, item in vars(self.extent).items()}
        return {**vars(self), "extent": json.dumps(extent)}  # as text, since it may hold infinities

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Ledger":
        files = {
            name: (stamp, {int(t): digest for t, digest in steps.items()})
            for name, (stamp, steps) in saved["files"].items()
        }
        extent = {
            key: np.array(item) if isinstance(item, list) else item
            for key, item in json.loads(saved["extent"]).items()
        }
        return cls(files, Extent(**extent), saved["methods"], saved["std_factors"])

    def changed(self, files: Sequence[SourceFile]) -> list[SourceFile]:
        return [file for file in files if self.files.get(file.name, ("",))[0] != file.stamp]

    def settings(self, config: Config) -> list[dict[str, Any]]:
        """The first run's methods, with every setting fixed."""
        return [
            parse_method(self.methods[name], len(config.input.coords)).fixed() for name in config.input.values
        ]

    def record(self, files: Sequence[SourceFile], scanned: Sequence[Scanned]) -> set[int]:
        """Note what the files hold now, and return the times at which that is new."""
        digests: dict[str, dict[int, int]] = {file.name: defaultdict(int) for file in files}
        for piece in scanned:
            for run in piece.runs:
                digests[piece.file][run.time] = (digests[piece.file][run.time] + run.digest) % 2**64
        new = set()
        for file in files:
            before = self.files.get(file.name, ("", {}))[1]
            new |= {time for time, digest in digests[file.name].items() if before.get(time) != digest}
            self.files[file.name] = file.stamp, dict(digests[file.name])
        return new


def ledger_to_append_to(config: Config, published: Published | None) -> Ledger | None:
    """The published store's ledger, if this job appends to one. Refuses settings that would not match it."""
    if config.output.mode != "append" or published is None:
        return None
    before, now = json.loads(published.attrs["rbfpipe_config"]), public_config(config)
    for section, free in _FREE_TO_CHANGE.items():
        for key in sorted((before[section].keys() | now[section].keys()) - free):
            if (old := before[section].get(key)) != (new := now[section].get(key)):
                raise InputError(
                    f"cannot append to {published.folder}: it was made with {json.dumps(old)} here, not {json.dumps(new)}. "
                    "Restore that, choose another output.path, or use mode: replace",
                    f"{section}.{key}",
                )
    return Ledger.from_json((published.ledger() or {})["sources"])


def scan_changes(
    job: Job, journal: Journal, ledger: Ledger, files: Sequence[SourceFile]
) -> tuple[list[Scanned], set[int]]:
    """Scan the changed files, and then the others that share their new steps. Returns those steps too."""

    def pieces(chosen: set[str]) -> list[int]:
        return [piece for piece, name in enumerate(job.feed.names) if name in chosen]

    changed = ledger.changed(files)
    scanned = scan(job, journal, pieces({file.name for file in changed}))
    times = ledger.record(changed, scanned)
    others = {name for name, (_, steps) in ledger.files.items() if times & steps.keys()} - {
        file.name for file in changed
    }
    for name in sorted(others - {file.name for file in files}):
        stamp, steps = ledger.files[name]
        job.warn(
            f"{name} is gone, so {show_time(min(times & steps.keys()))} is computed again without its points"
        )
        ledger.files[name] = stamp, {time: digest for time, digest in steps.items() if time not in times}
    return scanned + scan(job, journal, pieces(others), "rescan"), times
