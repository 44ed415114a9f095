"""The input of a job, from files or from memory, as numbered pieces."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rbfpipe import sources
from rbfpipe.config.schema import Config, InputConfig
from rbfpipe.sources import Batch, SourceFile


def _with_own_covariates(config: Config, look: Callable[[InputConfig], object]) -> InputConfig:
    """Less the covariates that the input lacks and a raster has. `look` raises for a missing column."""
    own = list(config.input.covariates or ())
    for name in config.grid.covariates or ():
        try:
            look(config.input.model_copy(update={"covariates": [name]}))
        except sources.NoColumn as error:
            if error.key != "input.covariates":
                raise
            own.remove(name)
    return config.input.model_copy(update={"covariates": own})


class FileInput:
    def __init__(self, config: Config, files: Sequence[SourceFile]) -> None:
        self._config = _with_own_covariates(config, lambda own: sources.survey(own, files[:1]))
        survey = sources.survey(self._config, files)
        self._pieces = survey.pieces
        self.crs, self.attrs = survey.crs, survey.attrs
        self.short_names = survey.short_names
        self.rows, self.warnings = survey.rows, survey.warnings
        self.names = [piece.file.name for piece in survey.pieces]  # of each piece's file

    def read(self, piece: int) -> Iterator[Batch]:
        return sources.read(self._pieces[piece], self._config)


class MemoryInput:
    """A DataFrame or a Dataset, as one piece."""

    def __init__(self, config: Config, data: Any) -> None:
        self._config, self._data = _with_own_covariates(config, lambda own: sources.describe(data, own)), data
        self.crs, self.attrs = sources.describe(data, self._config)
        self.rows, self.names = 0, [f"the {type(data).__name__}"]
        self.warnings: list[str] = []
        self.short_names: dict[str, str] = {}

    def read(self, piece: int) -> Iterator[Batch]:
        return sources.batches_of(self._data, self._config)


Input = FileInput | MemoryInput
