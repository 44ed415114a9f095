"""A draft, and samples of the input as the draft reads it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfpipe.config.messages import validate
from rbfpipe.config.schema import InputConfig
from rbfpipe.init.render import Draft
from rbfpipe.init.sample import Sample, take_sample
from rbfpipe.sources import NO_TIME, Catalog, SourceFile, catalog, list_files
from rbfpipe.sources.cells.numbers import limit_in
from rbfpipe.sources.model import BadCell

MOST_WORDS = 4  # for a missing cell in one column; with more it is a column of text
_WORD = re.compile(r"\D{1,24}")


class Trial:
    """A draft, with what its samples have shown about cells that are not plain numbers.

    `codes` holds the words and numbers that mark a missing cell, for each column that has any. `has_limits`
    says whether a cell such as <0.5 was found.
    """

    catalog: Catalog

    def __init__(self, path: str) -> None:
        self.draft = Draft()
        self.codes: dict[str, list[float | str]] = {}
        self.has_limits = False
        self.floored: list[str] = []  # the values that are 0 on land and below the sea floor
        self._last: tuple[InputConfig, Sample] | None = None
        self._probe = InputConfig.model_construct(path=[path], coords=[], values=[])
        self.files: list[SourceFile] = self.files_at(path)

    def __getitem__(self, key: str) -> Any:
        return self.draft.settings.get(f"input.{key}")

    def files_at(self, path: str) -> list[SourceFile]:
        return list_files(self._probe.model_copy(update={"path": [path]}))

    def catalog_of(self, file: SourceFile, **settings: Any) -> Catalog:
        return catalog(file, self._probe.model_copy(update=settings))

    def unused_columns(self) -> list[str]:
        """Return the columns that the draft does not read, and that would add no dimension to its rows."""
        config, dims = self.config(), self.catalog.dims
        used = [*config.parts(config.coords), *config.values, *config.time_columns, *(config.over or ())]
        known = {dim for name in used for dim in dims.get(name, ())}
        names = [*self.catalog.numeric, *self.catalog.other]
        return [name for name in names if name not in used and known.issuperset(dims.get(name, ()))]

    def config(self, **changes: Any) -> InputConfig:
        learnt = {"nodata": dict(self.codes), "below_detection": "half" if self.has_limits else "error"}
        return validate(InputConfig, self.draft.section("input") | learnt | changes)

    def sample(self, **changes: Any) -> Sample:
        """The rows that have a position and a time."""
        while self._last is None or self._last[0] != self.config(**changes):
            config = self.config(**changes)
            classes = [name for name in config.values if name in self.catalog.other]
            try:
                sample = take_sample(config, self.files, classes)
            except BadCell as fault:
                self._learn(fault)
                continue
            rows = np.isfinite(sample.coords).all(axis=1) & (sample.time != NO_TIME)
            self._last = config, sample.only(rows)
        return self._last[1]

    def add_codes(self, column: str, codes: Sequence[float | str]) -> None:
        """Take these cells of a column for missing values.

        A column with no codes gets no entry, because any change in the config has the sample read again.
        """
        if codes:
            self.codes.setdefault(column, []).extend(codes)

    def _learn(self, fault: BadCell) -> None:
        text, known = fault.text, self.codes.get(fault.column, [])
        if limit_in(text) and not self.has_limits:
            self.has_limits = True
        elif (
            fault.key in ("input.coords", "input.values")
            and _WORD.fullmatch(text)
            and text not in known
            and len(known) < MOST_WORDS
        ):
            self.add_codes(fault.column, [text])
        else:
            raise fault
