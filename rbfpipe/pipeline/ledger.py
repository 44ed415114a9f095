"""The ledger: what a store remembers of the input that it was made from, so that a later run can append."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.model.digests import chained
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent
from rbfpipe.space.calendars import Calendar

_NO_STAMP = ""  # no file has it, so one that is recorded with it is read again
_NO_DIGEST = -1  # no rows have it, so a stretch that is recorded with it counts as changed


class FileRecord(NamedTuple):
    stamp: str  # changes when the file does
    digests: dict[int, int]  # of the file's rows in each stretch of time, by the time of the stretch


class MapRecord(NamedTuple):
    stamp: str  # of a raster that varies in time
    digests: dict[int, str]  # of each step's map, by the time of the step


@dataclass
class Ledger:
    extent: Extent  # of the first run's data, which placed the grid
    files: dict[str, FileRecord] = field(default_factory=dict)  # by name
    recipe: str = ""  # a digest of the settings under which the files were read
    maps: list[str] = field(default_factory=list)  # the stamps of the maps under which the steps were made
    # Digests of the covariates that are columns of `grid.points`. Old stores did not note them.
    target_columns: list[str] | None = None
    # Factors on the axes that the digests include, beyond any that the config states. Only old stores have
    # them: their scan came after `axis_scale: auto` was tuned.
    scan_scale: list[float] | None = None
    # For each value that is given as words: those, in the order of their codes.
    classes: dict[str, list[str]] = field(default_factory=dict)
    # The angles that were fitted as radians. Old stores took every angle for degrees.
    in_radians: list[str] = field(default_factory=list)
    # That of the times. Old stores have none: they gave the dates of any calendar to an ordinary axis.
    calendar: Calendar | None = None
    order: list[str] | None = None  # the names of the files as they were listed, if later points win
    step_maps: dict[str, MapRecord] = field(default_factory=dict)  # by covariate. These are not in `maps`

    def to_json(self) -> dict[str, Any]:
        extent = {key: np.asarray(item).tolist() for key, item in vars(self.extent).items()}
        return {**vars(self), "extent": json.dumps(extent)}  # as text, since it may hold infinities

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Ledger":
        """Old stores have only the files and the extent."""
        files = {
            name: FileRecord(stamp, {int(time): digest for time, digest in digests.items()})
            for name, (stamp, digests) in saved["files"].items()
        }
        extent: dict[str, Any] = {
            key: np.array(item) if isinstance(item, list) else item
            for key, item in json.loads(saved["extent"]).items()
        }
        return cls(
            Extent(**extent),
            files,
            recipe=saved.get("recipe", ""),
            maps=saved.get("maps", []),
            target_columns=saved.get("target_columns"),
            scan_scale=saved.get("scan_scale", saved.get("axis_scale")),
            classes=saved.get("classes", {}),
            in_radians=saved.get("in_radians", []),
            calendar=Calendar(*saved["calendar"]) if saved.get("calendar") else None,
            order=saved.get("order"),
            step_maps={
                name: MapRecord(stamp, {int(time): digest for time, digest in digests.items()})
                for name, (stamp, digests) in saved.get("step_maps", {}).items()
            },
        )

    def changed(self, files: Sequence[SourceFile]) -> list[SourceFile]:
        """Those that are new, or are not as they were when they were last read."""
        return [
            file for file in files if file.name not in self.files or self.files[file.name].stamp != file.stamp
        ]

    def record(self, files: Sequence[SourceFile], scanned: Sequence[Scanned]) -> set[int]:
        """Note what these files hold now. Returns the stretches in which any gained, changed or lost rows."""
        digests: dict[str, dict[int, int]] = {file.name: defaultdict(int) for file in files}
        for piece in scanned:
            for run in piece.runs:
                own = digests[piece.file]
                if self.order is None:
                    own[run.time] = (own[run.time] + run.digest) % 2**64
                else:
                    own[run.time] = chained(own[run.time], run.digest)
        altered = set()
        for file in files:
            before = self.files[file.name].digests if file.name in self.files else {}
            now = dict(digests[file.name])
            altered |= {time for time in before.keys() | now.keys() if before.get(time) != now.get(time)}
            self.files[file.name] = FileRecord(file.stamp, now)
        return altered

    def reorder(self, names: list[str]) -> None:
        """Note the files' order. A stretch whose files have changed places counts as changed."""
        known = self.files.keys() & names

        def by_stretch(order: list[str]) -> dict[int, list[str]]:
            found = defaultdict(list)
            for name in filter(known.__contains__, order):
                for time in self.files[name].digests:
                    found[time].append(name)
            return found

        before = by_stretch(self.order or [])
        self.compute_again({time for time, own in by_stretch(names).items() if own != before[time]})
        self.order = names

    def stretches(self, names: Iterable[str] | None = None) -> set[int]:
        """The stretches of time in which these files have rows; by default, all the files."""
        return {
            time for name in (self.files if names is None else names) for time in self.files[name].digests
        }

    def files_with(self, stretches: set[int]) -> set[str]:
        """The names of the files that have rows in any of these stretches."""
        return {name for name, record in self.files.items() if not stretches.isdisjoint(record.digests)}

    def forget(self, name: str, stretches: set[int]) -> None:
        """Note that the store has lost the file's rows in these stretches. If it returns, it is reread."""
        kept = {time: digest for time, digest in self.files[name].digests.items() if time not in stretches}
        self.files[name] = FileRecord(_NO_STAMP, kept)

    def read_everything_again(self) -> None:
        """Steps whose rows then turn out to be the same are kept."""
        self.files = {name: record._replace(stamp=_NO_STAMP) for name, record in self.files.items()}

    def compute_again(self, stretches: set[int]) -> None:
        """Have the rows in these stretches read again, and count as changed."""
        for name in self.files_with(stretches):
            digests = self.files[name].digests
            changed = dict.fromkeys(stretches & digests.keys(), _NO_DIGEST)
            self.files[name] = FileRecord(_NO_STAMP, digests | changed)

    def compute_everything_again(self) -> None:
        """Only the steps whose files are gone are kept."""
        self.files = {
            name: FileRecord(_NO_STAMP, dict.fromkeys(record.digests, _NO_DIGEST))
            for name, record in self.files.items()
        }
