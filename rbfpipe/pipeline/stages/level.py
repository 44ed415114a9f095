"""The level stage, for `input.line`: find each line's offset, and take it off the scanned values."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import (
    TableSegment,
    group_fields,
    read_segments,
    with_columns,
)
from rbfpipe.pipeline.stages.index.shuffle import Bucket, into_buckets
from rbfpipe.pipeline.stages.runs import FileColumns, Run
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.rbf.cleaning.levelling import Levels, Meetings, find_meetings, solve_levels
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.lattice import in_lattice_order
from rbfpipe.sources.model import MOST_LINES
from rbfpipe.store import Folder


class Levelled(NamedTuple):
    """One field's lines."""

    time: int
    value: int
    levels: Levels
    unmet: Floats  # the numbers of the lines that meet no other


def _meet(folder: Folder, task: tuple[Bucket, int]) -> tuple[Meetings, Floats]:
    """The meetings in one of so many buckets, and all its lines."""
    (bucket, buckets), dim = task, task[0].lattice.dim
    rows = in_lattice_order(bucket.lattice, read_segments(folder, bucket.strands[0]))[0]
    rows = rows[rows[:, -1] != 0]
    return find_meetings(rows[:, :dim], rows[:, -1], rows[:, dim + 1 : -1], buckets), np.unique(rows[:, -1])


class _Shifter(NamedTuple):
    folder: Folder
    layout: FileColumns
    dim: int  # columns of the positions
    levels: dict[int, list[Levelled]]  # by time


def _levelled_name(file: str) -> str:
    return f"{file}-levelled"


def _shift(shifter: _Shifter, runs: list[Run]) -> None:
    """Write one scanned file again, without the offsets."""
    count, layout = runs[0].file_rows, shifter.layout
    flat = TableSegment(runs[0].file, 0, shifter.dim + layout.line + 1, count).read(shifter.folder)
    for run in runs:
        columns = flat[shifter.dim :, run.start : run.start + run.rows]
        for _, value, levels, _ in shifter.levels.get(run.time, ()):
            if len(levels.lines):
                places = np.searchsorted(levels.lines[:-1], columns[layout.line])
                columns[layout.values[value][0]] -= levels.offsets[places] * (
                    levels.lines[places] == columns[layout.line]
                )
    shifter.folder.write(_levelled_name(runs[0].file), flat, durable=False)


def _solve(job: Job, journal: Journal, runs: Sequence[Run]) -> list[Levelled]:
    line_column, found = FileColumns.of(job.config).line, []
    groups = [
        replace(group, strands=[with_columns(group.strands[0], [line_column])])
        for group in group_fields(job, runs, across_steps=False)
    ]
    buckets = into_buckets(journal, groups, "sort lines")
    counts = Counter(bucket.group for bucket in buckets)
    tasks = [(bucket, counts[bucket.group]) for bucket in buckets]
    results = journal.map("level", _meet, tasks, lambda _: "finding where lines meet", journal.points)
    for number, pairs in itertools.groupby(zip(buckets, results, strict=True), lambda pair: pair[0].group):
        parts, lines = zip(*(result for _, result in pairs), strict=True)
        meetings = Meetings.joined(parts)
        unmet = np.setdiff1d(np.concatenate(lines), meetings.lines)
        found += [
            Levelled(f.time, f.value, solve_levels(meetings, f.first), unmet) for f in groups[number].fields
        ]
    return found


def line_names(job: Job, scanned: Sequence[Scanned]) -> dict[float, str]:
    names = {number: name for piece in scanned for number, name in piece.lines.items()}
    if len(names) > MOST_LINES:
        raise InputError(
            f'"{job.config.input.line}" holds {len(names):,} different names, and the limit is '
            f"{MOST_LINES:,}. Choose a column that is constant along a line",
            "input.line",
        )
    return names


def level(job: Job, journal: Journal, runs: Sequence[Run]) -> tuple[list[Run], list[Levelled]]:
    """The runs with their lines levelled, and what was done."""
    with journal.timed("level"):
        found, by_time, by_file = _solve(job, journal, runs), defaultdict(list), defaultdict(list)
        for levelled in found:
            by_time[levelled.time].append(levelled)
        for run in runs:
            by_file[run.file].append(run)
        dim = job.space.fit_dim + (job.space.dim if job.config.input.reduce else 0)
        shifter = _Shifter(journal.points, FileColumns.of(job.config), dim, by_time)
        journal.map("shift", _shift, list(by_file.values()), lambda _: "levelling lines", shifter)
    return [run._replace(file=_levelled_name(run.file)) for run in runs], found
