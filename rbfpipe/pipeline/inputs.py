"""The input of a job, from files or from memory, as numbered pieces."""

from collections.abc import Iterator, Sequence
from typing import Any

from rbfpipe import sources
from rbfpipe.config.schema import InputConfig
from rbfpipe.sources import Batch, SourceFile


class FileInput:
    def __init__(self, config: InputConfig, files: Sequence[SourceFile]) -> None:
        self._config, survey = config, sources.survey(config, files)
        self._pieces = survey.pieces
        self.crs, self.attrs = survey.crs, survey.attrs
        self.short_names = survey.short_names
        self.rows, self.warnings = survey.rows, survey.warnings
        self.names = [piece.file.name for piece in survey.pieces]  # of each piece's file

    def read(self, piece: int) -> Iterator[Batch]:
        return sources.read(self._pieces[piece], self._config)


class MemoryInput:
    """A DataFrame or a Dataset, as one piece."""

    def __init__(self, config: InputConfig, data: Any) -> None:
        self._config, self._data = config, data
        self.crs, self.attrs = sources.describe(data, config)
        self.rows, self.names = 0, [f"the {type(data).__name__}"]
        self.warnings: list[str] = []
        self.short_names: dict[str, str] = {}

    def read(self, piece: int) -> Iterator[Batch]:
        return sources.batches_of(self._data, self._config)


Input = FileInput | MemoryInput
