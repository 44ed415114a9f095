"""What the readers take and give."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.space.calendars import NO_TIME as NO_TIME
from rbfpipe.space.calendars import ORDINARY, Calendar

Attrs = dict[str, dict[str, str]]
Column = Any  # a 1-D NumPy array of numbers or datetimes, or an Arrow array of any type

MOST_LINES = 200_000  # their names and offsets are held by the driver, and published
MOST_SLICES = 100_000  # of one value at one time step
MOST_CLASSES = 10_000  # that are given as words
# How messages and the summary name the two rules that can make a cell missing.
NODATA = "input.nodata"
VALID_RANGE = "the valid range"
KEPT_ATTRS = ("units", "long_name", "standard_name", "positive", "cell_methods")


@dataclass(frozen=True)
class SourceFile:
    """A file or Zarr store. `stamp` changes when its contents do. Show `name`: `url` may hold a secret."""

    url: str = field(repr=False)
    size: int
    stamp: str
    is_store: bool = False
    companions: tuple["SourceFile", ...] = ()  # such as a shapefile's table

    @property
    def name(self) -> str:
        return redact(self.url)


@dataclass(frozen=True)
class Piece:
    """A part of a file that one task reads. `rows` is an estimate; only the reader understands `part`.

    `factors` bring coordinates to the unit of their CRS.
    """

    file: SourceFile
    rows: int
    format: str
    part: Any
    factors: dict[str, float] = field(default_factory=dict)


class Heights(NamedTuple):
    """What a file says of its heights."""

    datum: str | None = None
    unit: str | None = None


class SliceAxis(NamedTuple):
    """A dimension of `input.over`."""

    labels: list[str]
    cells: np.ndarray  # its coordinate: numbers, dates, durations, or text as objects


class Timing(NamedTuple):
    """What a file says of its times."""

    source: str
    calendar: Calendar = ORDINARY  # of its batches
    spans: NDArray[np.int64] | None = None  # (steps, 3): each time, with the bounds that it stands for


@dataclass
class Survey:
    """What is known about the input before it is read. `attrs` is keyed by the config's column names."""

    pieces: list[Piece]
    crs: str | None = None
    attrs: Attrs = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    heights: Heights = field(default_factory=Heights)
    short_names: dict[str, str] = field(default_factory=dict)  # of variables, without their groups
    slice_axes: dict[str, SliceAxis] = field(default_factory=dict)  # as the files state them
    timings: list[Timing] = field(default_factory=list)  # one for each file
    global_attrs: dict[str, Any] = field(default_factory=dict)  # those that stay true of a grid

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece in self.pieces)


def may_be_class(mark: str) -> bool:
    """Whether this text, which means "missing" among numbers, is a class among words. Na is sodium, say."""
    return mark == "Na" or mark.lower() in ("none", "nil", "nd")


class Labels(NamedTuple):
    """A column of names. A missing one is empty."""

    names: list[str]
    codes: NDArray[np.integer]  # each row's place among them


class Blanked(NamedTuple):
    """Cells that hold something, but that a rule has made missing."""

    column: str
    rule: str  # as a message names it
    rows: Flags


@dataclass
class Batch:
    """Points that passed `where`, as contiguous float64 arrays with NaN for whatever is missing.

    `time` is in the ticks of `calendar`, or `NO_TIME`. `read` counts the rows before `where`.
    `locate` says where a row is in its file. A value whose cells are all words is in `words`, and is NaN in
    `values`.
    """

    coords: list[Floats]
    values: list[Floats]
    sigma: dict[str, Floats]
    time: NDArray[np.int64] | None
    read: int
    locate: Callable[[int], str]
    lines: Labels | None = None
    groups: Labels | None = None
    over: list[Labels | None] = field(default_factory=list)  # None for a dimension that these rows lack
    elsewhere: Collection[str] = ()  # the values that have other dimensions, and so other rows
    frames: int = 0  # if above 0, the columns are laid out as `frames` describes
    covariates: dict[str, Floats] = field(default_factory=dict)
    words: dict[str, Labels] = field(default_factory=dict)
    filtered_by: dict[str, int] = field(default_factory=dict)  # each row under the first rule that it failed
    blanked: list[Blanked] = field(default_factory=list)
    calendar: Calendar = ORDINARY

    @property
    def filtered(self) -> int:
        return sum(self.filtered_by.values())


@dataclass(frozen=True)
class Spelling:
    """How numbers and dates are written in text. `grouped`: 1,234 is known to be a thousand and more."""

    decimal: str = "."
    grouped: bool = False
    date_order: str | None = None
    time_units: str | None = None  # such as "days since 2000-01-01"
    missing: frozenset[str] = frozenset()  # further words for a missing cell, case-folded
    below_detection: str = "error"
    hemispheres: str = ""  # "EW" or "NS", where a cell may hold degrees, minutes and seconds


@dataclass
class Block:
    """Rows as a reader found them, keyed by the config's column names. `locate` says where a row is.

    `left_out` has the rows that a rule of the format removes, by the name of that rule. They count as
    filtered. If `calendar` is not the ordinary one, the column of `input.time` holds its ticks, typed as
    datetimes.
    """

    columns: dict[str, Column]
    locate: Callable[[int], str]
    spelling: Spelling = Spelling()
    left_out: dict[str, Flags] = field(default_factory=dict)
    blanked: list[Blanked] = field(default_factory=list)
    # The columns that it lacks, because they have other dimensions of `input.over` than its rows.
    elsewhere: Collection[str] = ()
    frames: int = 0  # as in a `Batch`
    calendar: Calendar = ORDINARY


@dataclass
class Catalog:
    """The columns that a file offers. `named` is false for text with no header, whose names are made up."""

    format: str
    numeric: list[str]
    other: list[str]
    attrs: Attrs = field(default_factory=dict)
    named: bool = True
    position: list[str] = field(default_factory=list)  # east and north, if the format says which they are
    dated: list[str] = field(default_factory=list)  # the columns whose cells are dates
    cells: "Cells | None" = None
    # The rest is for netCDF and Zarr variables.
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)  # of the dimensions
    ragged: set[str] = field(default_factory=set)  # the dimensions along which samples of a ragged array lie
    coordinates: dict[str, list[str]] = field(default_factory=dict)  # those that a variable names as its own
    flags: dict[str, dict[float, str]] = field(default_factory=dict)  # the meanings of a variable's numbers
    scalars: Attrs = field(default_factory=dict)  # the coordinates that have a single cell
    structural: set[str] = field(default_factory=set)  # such as the corners of a mesh's faces
    has_features: bool = False  # whether the file says that it holds stations, profiles or tracks


class Cells(NamedTuple):
    """The grid of a raster whose rows run east."""

    spacing: list[float]
    bounds: list[list[float]]


class CellError(Exception):
    """A cell that cannot be converted. Whoever knows the file and the column turns it into a `BadCell`."""

    def __init__(self, row: int, reason: str, text: str = "") -> None:
        super().__init__(reason)
        self.row, self.reason, self.text = row, reason, text


class BadCell(InputError):
    """Has what `init` needs to mend the config."""

    column = text = ""


class NoColumn(InputError):
    """A file lacks a column that the config names."""


class SeveralTables(InputError):
    """A file holds several sheets or layers, and the setting `key` must name one of the `choices`."""

    choices: Sequence[str] = ()
