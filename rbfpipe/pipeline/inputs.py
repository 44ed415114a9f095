"""The input of a job, from files or from memory, as numbered pieces."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rbfpipe import sources
from rbfpipe.config.schema import Config, InputConfig
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.kinds import CLASSES
from rbfpipe.sources import Batch, SourceFile
from rbfpipe.sources.memory import mesh_faces_of, slice_axes_of
from rbfpipe.sources.reading import mesh_faces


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


class FileInput:
    def __init__(self, config: Config, files: Sequence[SourceFile]) -> None:
        self._config = _columns_to_read(config, lambda section: sources.survey(section, files[:1]))
        self._classes = _classes(config)
        survey = sources.survey(self._config, files)
        self._pieces = survey.pieces
        self.crs = survey.crs
        self.attrs = survey.attrs
        self.short_names = survey.short_names
        self.slice_axes = survey.slice_axes
        self.rows = survey.rows  # an estimate
        self.warnings = survey.warnings
        self.names = [piece.file.name for piece in survey.pieces]  # of each piece's file

    def read(self, piece: int, as_frames: bool = False) -> Iterator[Batch]:
        return sources.read(self._pieces[piece], self._config, self._classes, as_frames)

    def faces(self) -> list[Floats]:
        return mesh_faces(self._pieces, self._config)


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
        self.warnings: list[str] = []
        self.names = [f"the {type(data).__name__}"]

    def read(self, piece: int, as_frames: bool = False) -> Iterator[Batch]:
        return sources.batches_of(self._data, self._config, self._classes, as_frames)

    def faces(self) -> list[Floats]:
        return mesh_faces_of(self._data, self._config)


Input = FileInput | MemoryInput
