"""What the readers take and give."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.secrets import redact

Floats = NDArray[np.float64]
Attrs = dict[str, dict[str, str]]
Column = Any  # a 1-D NumPy array of numbers or datetimes, or an Arrow array of any type

NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT
MOST_LINES = 200_000  # their names and offsets are held by the driver, and published
KEPT_ATTRS = ("units", "long_name", "standard_name")


@dataclass(frozen=True)
class SourceFile:
    """A file or Zarr store. `stamp` changes when its contents do. Show `name`: `url` may hold a secret."""

    url: str = field(repr=False)
    size: int
    stamp: str
    is_store: bool = False

    @property
    def name(self) -> str:
        return redact(self.url)


@dataclass(frozen=True)
class Piece:
    """A part of a file that one task reads. `rows` is an estimate; only the reader understands `part`."""

    file: SourceFile
    rows: int
    format: str
    part: Any


@dataclass
class Survey:
    """What is known about the input before it is read. `attrs` is keyed by the config's column names."""

    pieces: list[Piece]
    crs: str | None = None
    attrs: Attrs = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece in self.pieces)


class Labels(NamedTuple):
    """A column of names. A missing one is empty."""

    names: list[str]
    codes: NDArray[np.integer]  # each row's place among them


@dataclass
class Batch:
    """Points that passed `where`, as contiguous float64 arrays with NaN for whatever is missing.

    `time` is in nanoseconds since 1970 UTC, or `NO_TIME`. `read` counts the rows before `where`.
    `locate` says where a row is in its file.
    """

    coords: list[Floats]
    values: list[Floats]
    sigma: dict[str, Floats]
    time: NDArray[np.int64] | None
    read: int
    filtered: int
    locate: Callable[[int], str]
    lines: Labels | None = None


@dataclass(frozen=True)
class Spelling:
    """How numbers and dates are written in text. `grouped`: 1,234 is known to be a thousand and more."""

    decimal: str = "."
    grouped: bool = False
    date_order: str | None = None
    time_units: str | None = None  # such as "days since 2000-01-01"


@dataclass
class Block:
    """Rows as a reader found them, keyed by the config's column names. `locate` says where a row is."""

    columns: dict[str, Column]
    locate: Callable[[int], str]
    spelling: Spelling = Spelling()


@dataclass
class Catalog:
    """The columns that a file offers. `named` is false for text with no header, whose names are made up."""

    format: str
    numeric: list[str]
    other: list[str]
    attrs: Attrs = field(default_factory=dict)
    named: bool = True
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of netCDF and Zarr variables


class CellError(Exception):
    """A cell that cannot be converted. Whoever knows the file and the column turns it into an InputError."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row
        self.reason = reason
