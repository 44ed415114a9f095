"""The input of a job, from files or from memory, as numbered pieces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rbfpipe import sources
from rbfpipe.config.schema import Config, InputConfig
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.kinds import CLASSES
from rbfpipe.sources import NO_TIME, Batch, SourceFile
from rbfpipe.sources.memory import mesh_faces_of, slice_axes_of
from rbfpipe.sources.model import Timing
from rbfpipe.sources.reading import mesh_faces
from rbfpipe.space.calendars import Calendar


def _columns_to_read(config: Config, try_reading: Callable[[InputConfig], object]) -> InputConfig:
    """The `input` section, less the covariates that the input has no column for but that a raster gives.

    `try_reading` raises `NoColumn` if the section that it is given names a column that the input lacks.
    """
    covariates = list(config.input.covariates or ())
    for name in config.grid.covariates or ():
        try:
            try_reading(config.input.model_copy(update={"covariates": [name]}))
        except sources.NoColumn as error:
            if error.key != "input.covariates":
                raise
            covariates.remove(name)
    return config.input.model_copy(update={"covariates": covariates})


def _classes(config: Config) -> list[str]:
    return [name for name in config.input.values if config.method.for_value(name).kind == CLASSES]


def _spans(timings: Sequence[Timing], calendar: Calendar) -> Ints:
    """(steps, 3): the times that have bounds in their files, with those."""
    found = [calendar.adopt(one.spans, one.calendar) for one in timings if one.spans is not None]
    spans = np.concatenate([np.empty((0, 3), np.int64), *found])
    return spans[(spans != NO_TIME).all(axis=1)]


def _warnings_of_bins(config: InputConfig, spans: Ints) -> list[str]:
    """CESM, for one, stamps January's mean with 1 February."""
    times, starts, ends = spans.T
    if not config.time_step or config.time_window or not len(spans):
        return []
    if not np.all((times == ends) & (starts < ends)):
        return []
    return [
        "each time of the input is at the end of its bounds, so input.time_step counts a period that ends "
        "with one step in the next. Move the times to the middle of their bounds, or remove input.time_step"
    ]


def _in_calendar(batch: Batch, calendar: Calendar) -> Batch:
    if batch.time is None or batch.calendar == calendar:
        return batch
    times = calendar.adopt(batch.time, batch.calendar)
    if (is_lost := (times == NO_TIME) & (batch.time != NO_TIME)).any():
        row = int(is_lost.argmax())
        raise InputError(
            f"{batch.locate(row)}: the store's time axis cannot hold {batch.calendar.show(batch.time[row])} "
            f"of {batch.calendar.describe()}. Make the store again with mode: replace, which keeps the "
            "input's calendar",
            "output.mode",
        )
    return replace(batch, time=times, calendar=calendar)


class FileInput:
    def __init__(self, config: Config, files: Sequence[SourceFile], calendar: Calendar | None = None) -> None:
        """An append gives the `calendar` of its store, to which the times are then converted."""
        self._config = _columns_to_read(config, lambda section: sources.survey(section, files[:1]))
        self._classes = _classes(config)
        survey = sources.survey(self._config, files)
        self._pieces = survey.pieces
        self.crs = survey.crs
        self.attrs = survey.attrs
        self.short_names = survey.short_names
        self.slice_axes = survey.slice_axes
        self.rows = survey.rows  # an estimate
        self.timings = survey.timings
        self.calendar = calendar or sources.common_calendar(survey.timings)
        self.spans = _spans(survey.timings, self.calendar)
        self.global_attrs = survey.global_attrs
        self.warnings = survey.warnings + _warnings_of_bins(config.input, self.spans)
        self.names = [piece.file.name for piece in survey.pieces]  # of each piece's file

    def read(self, piece: int, as_frames: bool = False) -> Iterator[Batch]:
        for batch in sources.read(self._pieces[piece], self._config, self._classes, as_frames):
            yield _in_calendar(batch, self.calendar)

    def faces(self) -> list[Floats]:
        return mesh_faces(self._pieces, self._config)


def _metadata_of(data: Any, config: InputConfig) -> tuple[Timing, dict[str, Any]]:
    """What a Dataset says of its times, and its global attributes."""
    if not hasattr(data, "data_vars"):
        return Timing(""), {}
    from rbfpipe.sources.cf.provenance import lasting_attrs
    from rbfpipe.sources.cf.selection import Selection
    from rbfpipe.sources.cf.variables import variables_in_memory

    return Selection(variables_in_memory(data), config, "the Dataset").timing(), lasting_attrs(data.attrs)


class MemoryInput:
    """A DataFrame or a Dataset, as one piece."""

    def __init__(self, config: Config, data: Any) -> None:
        self._config = _columns_to_read(config, lambda section: sources.describe(data, section))
        self._classes = _classes(config)
        self._data = data
        self.crs, self.attrs = sources.describe(data, self._config)
        self.short_names: dict[str, str] = {}
        self.slice_axes = slice_axes_of(data, self._config)
        self.rows = 0  # it is not estimated
        timing, self.global_attrs = _metadata_of(data, self._config)
        self.calendar, self.spans = timing.calendar, _spans([timing], timing.calendar)
        self.warnings = _warnings_of_bins(config.input, self.spans)
        self.names = [f"the {type(data).__name__}"]

    def read(self, piece: int, as_frames: bool = False) -> Iterator[Batch]:
        return sources.batches_of(self._data, self._config, self._classes, as_frames)

    def faces(self) -> list[Floats]:
        return mesh_faces_of(self._data, self._config)


Input = FileInput | MemoryInput
