"""The scan of a batch of frames (see `sources.frames`). It places their positions once, and not for each.

It gives the same runs as the scan of their rows would, but their file holds the positions only once.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import xxhash

from rbfpipe.model.digests import Digests, row_digests
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.stages.runs import OnMesh, Run, ScannedRows, Support, digest_of_run, supports_of
from rbfpipe.pipeline.stages.usable_rows import (
    RowCounts,
    RowFilter,
    blanked_group,
    blanked_key,
    present_key,
)
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources import NO_TIME, Batch
from rbfpipe.sources.frames import as_rows
from rbfpipe.store import Folder


class ScannedFrames(NamedTuple):
    runs: list[Run]
    places: list[Floats]  # the grid coordinates of the positions that have a value in any frame


def scan_frames(
    row_filter: RowFilter, batch: Batch, source: str, folder: Folder, file: str, counts: RowCounts
) -> ScannedFrames | None:
    """Write the frames to `file`, and count their rows. None if some row needs a closer look."""
    config, frames = row_filter.config, batch.frames
    lacks_time = batch.time is not None and (batch.time == NO_TIME).any()
    if lacks_time or any(labels and "" in labels.names for labels in batch.over):
        return None
    row_filter.check_values(batch)
    of_first: RowCounts = Counter()
    usable = row_filter.usable_rows(as_rows(batch, config, slice(1)), source, of_first)
    if usable is None or of_first["no_position"]:
        return None

    is_whole = len(usable.grid[0]) == len(batch.coords[0])
    chosen = slice(None) if is_whole else usable.chosen
    tables = [column.reshape(frames, -1)[:, chosen] for column in batch.values]
    _count(row_filter, batch, chosen, tables, of_first, counts)
    positions = row_filter.space.embed(usable.grid)
    columns = [
        column
        for value, table in zip(row_filter.values, tables, strict=True)
        for column in value.as_fitted(table.ravel()).T
    ]
    with np.errstate(over="ignore"):
        singles = [column.astype(np.float32) for column in columns]
    is_single = all(_are_same(*pair) for pair in zip(singles, columns, strict=True))
    folder.write(
        file, positions, *map(np.ascontiguousarray, singles if is_single else columns), durable=False
    )

    mesh = OnMesh(xxhash.xxh3_64_intdigest(positions.tobytes()), "f4" if is_single else "f8")
    describer = _Describer(file, mesh, positions, row_digests(positions), row_filter.keeps_missing, {})
    clock = Clock.of(config, batch.calendar)
    times = np.zeros(frames, np.int64) if batch.time is None else clock.stretch_of(batch.time)
    runs = [
        describer.run(
            tables,
            frame,
            int(times[frame]),
            tuple(labels.names[labels.codes[frame]] if labels else "" for labels in batch.over),
        )
        for frame in range(frames)
    ]
    has_value = np.any([np.isfinite(table).any(axis=0) for table in tables], axis=0)
    return ScannedFrames(runs, [column[has_value] for column in usable.grid])


def _are_same(singles: np.ndarray, column: Floats) -> bool:
    differs = singles != column
    return not differs.any() or bool(np.isnan(column[differs]).all())


def _count(
    row_filter: RowFilter,
    batch: Batch,
    chosen: np.ndarray | slice,
    tables: list[Floats],
    of_first: RowCounts,
    counts: RowCounts,
) -> None:
    """What befalls a position is the same in every frame. What befalls a value is not."""
    own = {key: count * batch.frames for key, count in of_first.items()}
    for value, name in enumerate(row_filter.config.values):
        own[present_key(value)] = int(np.count_nonzero(np.isfinite(tables[value])))
        own = {key: count for key, count in own.items() if not key.startswith(f"{blanked_group(value)}:")}
        uncounted = np.ones(tables[value].shape, bool)
        for blanked in batch.blanked:
            if blanked.column == name:
                is_blanked, key = (
                    blanked.rows.reshape(batch.frames, -1)[:, chosen],
                    blanked_key(blanked_group(value), blanked),
                )
                own[key] = own.get(key, 0) + int(np.count_nonzero(uncounted & is_blanked))
                uncounted &= ~is_blanked
    counts.update(own)


class _Describer(NamedTuple):
    file: str
    mesh: OnMesh
    positions: Floats
    digests: Digests  # of the positions
    keeps_missing: bool
    # By which values are present where. Most frames are alike in that.
    supports: dict[bytes, tuple[list[Support | None], list[Support | None]]]

    def run(self, tables: list[Floats], frame: int, time: int, labels: tuple[str, ...]) -> Run:
        count = len(self.positions)
        rows = ScannedRows(self.positions, [table[frame] for table in tables], {}, [], [], [])
        presence = np.packbits(np.isfinite(rows.values)).tobytes()
        if presence not in self.supports:
            self.supports[presence] = supports_of(rows, self.digests, self.keeps_missing)
        supports, missing = self.supports[presence]
        return Run(
            self.file,
            file_rows=tables[0].size,
            start=frame * count,
            rows=count,
            time=time,
            supports=supports,
            digest=digest_of_run(rows, self.digests, labels, supports),
            ranges=rows.ranges(),
            slice=labels,
            missing=missing,
            mesh=self.mesh,
        )
