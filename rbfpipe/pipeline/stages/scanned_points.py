"""The scanned points, as `model.fit` takes them. See `model.points.RawPoints` for what each method gives."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.model.fields import Field, Label, Slice
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import PointSet, Region, Remainder
from rbfpipe.model.settings import ValueSettings
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.build import index_groups
from rbfpipe.pipeline.stages.index.groups import Group, Grouper, group_of
from rbfpipe.pipeline.stages.index.parts import Builder
from rbfpipe.pipeline.stages.index.reduce import reduce_groups
from rbfpipe.pipeline.stages.index.segments import Scaling, ScanSegment, read_segments
from rbfpipe.pipeline.stages.index.shuffle import Bucket, into_buckets
from rbfpipe.pipeline.stages.runs import FileLayout, Run
from rbfpipe.rbf.cleaning.levelling import Levels
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.lattice import in_lattice_order
from rbfpipe.space import Space
from rbfpipe.store import Folder


class _Region(NamedTuple):
    fields: list[Field]
    columns: Columns
    median_reach: float
    folder: Folder
    bucket: Bucket

    def read(self) -> Floats:
        return in_lattice_order(self.bucket.lattice, read_segments(self.folder, self.bucket.strands[0]))[0]


@dataclass(frozen=True)
class ScannedPoints:
    journal: Journal
    runs: Sequence[Run]  # of the steps to fit, as `runs_of_steps` gives them
    clock: Clock
    config: InputConfig
    values: Sequence[ValueSettings]
    scanned_space: Space  # in which the scan has placed the points
    wants_hull: bool
    wants_distances: bool  # from the targets to the data
    wants_missing: bool = False  # the positions at which a field is missing
    suffix: str = ""  # sets the stages and files of a side task apart from those of the main fit
    with_groups: bool = True

    @property
    def columns(self) -> Columns:
        return Columns(self.scanned_space.fit_dim, len(self.layout.covariates), bool(self.config.line))

    def sizes(self) -> dict[Label, int]:
        sizes = Counter[Label]()
        for run in self.runs:
            for value, support in enumerate(run.supports):
                if support:
                    sizes[run.label(value)] += support.points
        return sizes

    def extents(self, geometry: Geometry) -> Floats:
        groups = self._grouper(geometry).within_steps(self.runs)
        return np.ptp([corner for group in groups for corner in (group.low, group.high)], axis=0)

    def only(self, labels: Collection[Label], purpose: str) -> "ScannedPoints":
        runs = []
        for run in self.runs:
            supports = [own if run.label(value) in labels else None for value, own in enumerate(run.supports)]
            if any(supports):
                runs.append(run._replace(supports=supports))
        suffix = f"{self.suffix} {purpose}"
        duplicates = "mean" if self.config.duplicates == "error" else self.config.duplicates
        config = self.config.model_copy(update={"merge_distance": "auto", "duplicates": duplicates})
        return replace(
            self,
            runs=runs,
            config=config,
            wants_hull=False,
            wants_distances=False,
            wants_missing=False,
            suffix=suffix,
        )

    def without(self, labels: Collection[Label]) -> "ScannedPoints":
        """The points of all but these fields."""
        return replace(self, runs=self.only(self.sizes().keys() - labels, "").runs)

    def without_groups(self) -> "ScannedPoints":
        return replace(self, with_groups=False)

    def regions(self, geometry: Geometry) -> list[list[Region]]:
        groups = replace(self._grouper(geometry), with_lines=True).within_steps(self.runs)
        by_group = into_buckets(self.journal, groups, f"sort lines{self.suffix}")
        reduce, median_reach = self.config.reduce, 0.0
        if reduce and reduce.statistic == "median":
            block = np.broadcast_to(reduce.spacing, geometry.space.dim).tolist()
            median_reach = float(geometry.space.fit_lengths(block)[:2].max())
        return [
            [
                _Region(group.fields, group.columns, median_reach, self.journal.points, bucket)
                for bucket in buckets
            ]
            for group, buckets in zip(groups, by_group, strict=True)
        ]

    def without_offsets(self, levels: Mapping[Label, Levels]) -> "ScannedPoints":
        by_file = defaultdict(list)
        for run in self.runs:
            by_file[run.file].append(run)
        ending = f"-levelled{self.suffix}".replace(" ", "-")
        shifter = _Shifter(self.journal.points, self.layout, levels, ending)
        with self.journal.timed("level"):
            self.journal.map("shift", _shift, list(by_file.values()), lambda _: "levelling lines", shifter)
        return replace(self, runs=[run._replace(file=run.file + ending) for run in self.runs])

    def index(self, geometry: Geometry) -> list[PointSet]:
        config, suffix, grouper = self.config, self.suffix, self._grouper(geometry)
        distance = self.merge_distance(geometry)
        builder = self.builder(geometry)._replace(duplicates=config.duplicates, merge_distance=distance)
        with self.journal.timed("index"):
            for_fitting = replace(
                grouper, by_block=bool(config.reduce), ranked=builder.has_ranks, with_groups=self.with_groups
            )
            groups = for_fitting.across_steps(self.runs)
            if config.reduce:
                groups = reduce_groups(self.journal, geometry, groups, config.reduce.statistic, suffix)
            point_sets: Sequence[PointSet] = index_groups(self.journal, builder, groups, suffix)
            if self.wants_missing:
                point_sets = self._with_missing(point_sets, grouper, geometry)
            if not (self.wants_hull or self.wants_distances) or not (config.reduce or config.time_window):
                return list(point_sets)
            places = [self._places_of(grouper, group.fields[0].label) for group in groups]
            measured = index_groups(self.journal, self.builder(geometry), places, f"{suffix} mask")
            return [
                replace(point_set, hull=own.hull, mask_points=own)
                for point_set, own in zip(point_sets, measured, strict=True)
            ]

    def index_remainders(self, geometry: Geometry, remainders: Sequence[Remainder]) -> list[PointSet]:
        groups = [group_of(one.fields, one.source.columns, one.tables) for one in remainders]
        point_sets = index_groups(self.journal, self.builder(geometry), groups, " sound")
        joined: list[PointSet] = []
        for point_set, (source, *_) in zip(point_sets, remainders, strict=True):
            # A dropped suspect is no missing value, so missing places are compared with all the points.
            measured = source.mask_points or (source if source.missing else None)
            hull = (measured or point_set).hull
            joined.append(replace(point_set, mask_points=measured, hull=hull, missing=source.missing))
        return joined

    def merge_distance(self, geometry: Geometry) -> float | None:
        """In the coordinates of the fit. None is automatic."""
        stated = self.config.merge_distance
        return None if stated == "auto" else float(geometry.space.to_chord(stated))

    def segment_of(self, geometry: Geometry, label: Label) -> ScanSegment:
        """The points of a field that has a single run."""
        ((segment,),) = self._places_of(self._grouper(geometry), label).strands
        assert isinstance(segment, ScanSegment)
        return segment

    def builder(self, geometry: Geometry) -> Builder:
        """For an index in which only points at the very same position merge."""
        return Builder(self.journal.points, geometry, self.clock, self.wants_hull)

    @property
    def layout(self) -> FileLayout:
        return FileLayout.of(self.config, self.values, self.scanned_space)

    def _grouper(self, geometry: Geometry) -> Grouper:
        space = geometry.space
        factors = (np.array(space.axis_scale) / self.scanned_space.axis_scale).tolist()
        if space.sphere:  # its first two axes take three coordinates, which are never scaled
            factors = [1.0, *factors]
        return Grouper(self.layout, self.values, self.clock, Scaling(tuple(factors), space.time_scale))

    def _with_missing(
        self, point_sets: Sequence[PointSet], grouper: Grouper, geometry: Geometry
    ) -> list[PointSet]:
        labels = [point_set.fields[0].label for point_set in point_sets]
        groups = [grouper.of_missing(self._runs_by_step[one.time, one.slice], one.value) for one in labels]
        builder = self.builder(geometry)._replace(wants_hull=False)
        indexed = iter(
            index_groups(self.journal, builder, list(filter(None, groups)), f"{self.suffix} missing")
        )
        return [
            replace(point_set, missing=next(indexed)) if group else point_set
            for point_set, group in zip(point_sets, groups, strict=True)
        ]

    def _places_of(self, grouper: Grouper, label: Label) -> Group:
        """A field's points as they were measured, and all at the time of their step. Masks go by those."""
        if grouper.scaling.time_scale is not None:
            grouper = replace(grouper, scaling=grouper.scaling._replace(time_scale=0.0))
        return grouper.of_one_value(self._runs_by_step[label.time, label.slice], label.value)

    @cached_property
    def _runs_by_step(self) -> dict[tuple[int, Slice], list[Run]]:
        by_step = defaultdict(list)
        for run in self.runs:
            by_step[run.time, run.slice].append(run)
        return by_step


class _Shifter(NamedTuple):
    """What the tasks that take the offsets off share."""

    folder: Folder
    layout: FileLayout
    levels: Mapping[Label, Levels]
    ending: str  # that is added to the name of each file


def _shift(shifter: _Shifter, runs: list[Run]) -> None:
    """Write one scanned file again, with the offsets taken off the values of these runs."""
    layout, file, file_rows = shifter.layout, runs[0].file, runs[0].file_rows
    numbers = np.empty(layout.column_start(layout.column_count, file_rows))
    shifter.folder.read_into(file, [(0, numbers.nbytes)], numbers)
    columns = numbers[layout.column_start(0, file_rows) :].reshape(layout.column_count, file_rows)
    for run in runs:
        own = columns[:, run.start : run.start + run.rows]
        for value, support in enumerate(run.supports):
            if support:
                levels = shifter.levels[run.label(value)]
                own[layout.values[value][0]] -= levels.offsets_of(own[layout.line])
    shifter.folder.write(file + shifter.ending, numbers, durable=False)
