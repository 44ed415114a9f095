"""Every setting of a job, with its type, default and meaning."""

import os
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, JsonValue, StrictBool, StrictFloat, StrictInt, model_validator

from rbfpipe.config import fields
from rbfpipe.config.fields import (
    Auto,
    Count,
    Location,
    Names,
    NonNegative,
    Positive,
    Range,
    Section,
    Several,
    Text,
)
from rbfpipe.config.method import MethodConfig
from rbfpipe.config.secrets import PRIVATE_KEYS, redact_all

Kept = Several[StrictBool | StrictInt | StrictFloat | str]
ZarrFormat = Annotated[Literal[3, 2], BeforeValidator(lambda v: int(v) if v in ("2", "3") else v)]


class Reduce(Section):
    """One point per block, in place of all the points in it."""

    spacing: Positive | Several[Positive] = Field(
        description="Size of a block in the grid's units: one number, or one per coordinate."
    )
    statistic: Literal["median", "mean"] = Field(
        default="median", description="What stands for a block's values."
    )


class InputConfig(Section):
    """The points to read."""

    path: Several[Location] = Field(description="A file, folder, glob or fsspec URL, or a list of them.")
    format: Literal["auto", "text", "parquet", "netcdf", "zarr", "las", "vector", "raster", "workbook"] = (
        Field(default="auto", description="The kind of file.")
    )
    sheet: Text | None = Field(default=None, description="The sheet to read, if a workbook has several.")
    layer: Text | None = Field(default=None, description="The layer to read, if a GeoPackage has several.")
    mesh: Location | None = Field(
        default=None, description="A netCDF file or Zarr store with the coordinates that the input lacks."
    )
    select: dict[Text, Annotated[int, fields.NotBool]] = Field(
        default={},
        description="For netCDF and Zarr, the one index to read along a dimension. 0 is the first.",
    )
    columns: Names | None = Field(
        default=None, description="Names for a text file's columns, when it has no header or an awkward one."
    )
    coords: Names = Field(description="The coordinate columns: east, north, then any further axes.")
    values: Names = Field(description="The columns to grid.")
    covariates: Names | None = Field(
        default=None,
        description="Quantities that the values may follow, such as elevation. Each is a column, or else is "
        "sampled from its raster in `grid.covariates`.",
    )
    degrees: dict[Text, Names] = Field(
        default={},
        description="For a coordinate that is split up, its columns of degrees, minutes, seconds and "
        "hemisphere. Any but the first may be left out.",
    )
    units: dict[Text, Text] = Field(
        default={},
        description="States or corrects a column's unit, such as `km`, `radians`, `unix` or `spreadsheet`. "
        "Coordinates are converted to the unit of their CRS, and values never.",
    )
    crs: fields.Crs | None = Field(
        default=None,
        description="CRS of the coordinates: an EPSG code, PROJ string or WKT. Left out: the file's own, "
        "else plain Cartesian.",
    )
    sigma: dict[Text, Text] = Field(
        default={},
        description="For each value, the column of its standard error σ. A point's smoothing is λ·σ².",
    )
    time: Text | Names | None = Field(
        default=None,
        description="The time column, or several such as `[year, month, day]` or `[date, time]`. Each "
        "distinct time gets its own fit.",
    )
    time_step: fields.TimeStep | None = Field(
        default=None,
        description="Bins times onto a regular axis: a fixed duration such as `15min`, `6h` or `1D`, or "
        "months or years such as `1MS`, `3MS` or `1YS`.",
    )
    time_window: fields.Duration | None = Field(
        default=None,
        description="Fits each step, at its own time, to all the points this near to it, with time as one "
        "more axis. A duration such as `6h` or `1D`.",
    )
    over: Names | None = Field(
        default=None,
        description="Dimensions or columns, such as levels and members. Each slice is fitted alone, and the "
        "store keeps them with their labels.",
    )
    nodata: fields.MissingCodes | dict[Text, fields.MissingCodes] = Field(
        default=[],
        description="Numbers or words that mark a missing cell. A list holds for coordinates and values "
        "alike; `{temp: [-99, M]}` holds for one column.",
    )
    below_detection: Literal["error", "missing", "zero", "half", "limit"] = Field(
        default="error", description="What a cell such as `<0.5` stands for."
    )
    where: dict[Text, Kept | Range] = Field(
        default={}, description="Keeps only the rows whose columns hold a listed value or lie in a range."
    )
    duplicates: Literal["mean", "median", "last", "error"] = Field(
        default="mean",
        description="What becomes of points within `merge_distance` of each other. `last` goes by the files "
        "in their listed order, and then by the rows.",
    )
    merge_distance: NonNegative | Auto = Field(
        default="auto",
        description="Points closer than this are one point. `auto` is about 0.01% of the local spacing, "
        "or 1% where many points are near repeats; 0 merges exact repeats only.",
    )
    reduce: Reduce | None = Field(default=None, description="Takes a block median or mean before fitting.")
    line: Text | None = Field(
        default=None,
        description="The column that names a point's line, cruise or survey. Each one's constant offset is "
        "found where they meet, and taken off.",
    )
    group: Text | None = Field(
        default=None,
        description="The column that names a point's cast, drill hole or track. Cross-validation hides a "
        "whole one at a time. The default is `line`.",
    )
    outliers: Literal["warn", "drop", "keep"] = Field(
        default="warn",
        description="What becomes of values that their neighbours contradict. `warn` reports them and "
        "keeps them from swaying the tuning. `drop` also leaves them out of the fit. `keep` does not look.",
    )
    delimiter: fields.Delimiter = Field(
        default="auto",
        description="What separates a text file's columns: one character, `tab` or `whitespace`.",
    )
    decimal: Literal["auto", ".", ","] = Field(default="auto", description="A text file's decimal mark.")
    date_order: Literal["auto", "dmy", "mdy", "ymd"] = Field(
        default="auto", description="The order of day, month and year in dates such as 01/02/2024."
    )
    encoding: fields.Encoding = Field(default="auto", description="A text file's encoding, such as `cp1252`.")
    storage_options: dict[str, Any] = Field(
        default={}, repr=False, description="Passed to fsspec to open the input. Never logged or stored."
    )

    @property
    def time_columns(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time or []

    @property
    def axes(self) -> int:
        """The coordinates, and time if it is one more."""
        return len(self.coords) + bool(self.time_window)

    def parts(self, names: Iterable[str]) -> list[str]:
        """The columns of the file behind these names."""
        return [part for name in names for part in self.degrees.get(name, [name])]

    def missing_numbers(self, name: str) -> list[float]:
        return [code for code in self._codes(name) if not isinstance(code, str)]

    def missing_words(self, name: str) -> frozenset[str]:
        return frozenset(code.casefold() for code in self._codes(name) if isinstance(code, str))

    def _codes(self, name: str) -> list[float | str]:
        return self.nodata.get(name, []) if isinstance(self.nodata, dict) else self.nodata


class GridConfig(Section):
    """The targets. Give exactly one of `spacing`, `shape`, `like` and `points`."""

    spacing: Positive | Several[Positive] | None = Field(
        default=None,
        description="The step between nodes in the grid's units: one number, or one per coordinate.",
    )
    shape: Several[Count] | None = Field(
        default=None, description="The number of nodes along each coordinate."
    )
    bounds: fields.Bounds | None = Field(
        default=None,
        description="`[low, high]` for each coordinate, in the grid's CRS. Left out: the data's, snapped "
        "outward to the spacing.",
    )
    registration: Literal["node", "cell"] = Field(
        default="node", description="`node`: nodes lie on the bounds. `cell`: they lie half a step inside."
    )
    crs: fields.Crs | None = Field(
        default=None,
        description="CRS of the grid; a geographic one is fitted on the sphere. Left out: the input's.",
    )
    like: Location | None = Field(
        default=None,
        description="A Zarr, netCDF or GeoTIFF grid whose nodes and CRS to copy; curvilinear too.",
    )
    points: Location | None = Field(
        default=None,
        description="A file of rows to evaluate at, in order, with the input's coordinates and CRS.",
    )
    max_distance: Positive | None = Field(
        default=None, description="Targets farther than this from every point are NaN. Metres on the sphere."
    )
    hull: bool = Field(default=False, description="Targets outside the data's convex hull are NaN.")
    keep_missing: bool = Field(
        default=False,
        description="A target is NaN if the nearest input position has no value in its slice and step, as on "
        "land or under cloud; or if it lies off the faces of a mesh.",
    )
    mask: Location | None = Field(
        default=None,
        description="Targets outside the polygons of this GeoJSON, GeoPackage or shapefile are NaN. "
        "So are those where this GeoTIFF, netCDF file or Zarr store is 0 or missing.",
    )
    covariates: dict[Text, Location] | None = Field(
        default=None,
        description="For each of `input.covariates`, a GeoTIFF, netCDF file or Zarr store in any CRS. "
        "The last two may vary in time. A column of that name in `grid.points` comes first.",
    )
    sampling: Literal["point", "mean"] = Field(
        default="point",
        description="`point`: the surface at each node. `mean`: its mean over the cell around it.",
    )


class OutputConfig(Section):
    """The store to write."""

    path: Location = Field(description="The Zarr store: a path or an fsspec URL.")
    mode: Literal["replace", "append"] = Field(
        default="replace", description="`append` adds new time steps to the store and refreshes changed ones."
    )
    layers: Annotated[
        fields.AnyNumberOf[Literal["std", "surface_std", "distance", "gradient"]], fields.Distinct
    ] = Field(
        default=[],
        description="Further variables for each value: its error against a new measurement, the error of "
        "the surface itself, the distance to data, and its slopes.",
    )
    dtype: Literal["float32", "float64"] = Field(
        default="float32", description="The stored type. Arithmetic is always float64."
    )
    chunks: Several[Count] | Auto = Field(
        default="auto", description="The chunk size along each coordinate, or one size with `grid.points`."
    )
    shards: Several[Count] | Auto | None = Field(
        default=None,
        description="Packs chunks into larger files: `auto`, or their size along each coordinate, which is "
        "rounded up to whole chunks.",
    )
    zarr_format: ZarrFormat = Field(
        default=3, description="The Zarr format. Choose 2 for GDAL, which opens 3 only from release 3.11."
    )
    attrs: dict[Text, dict[Text, JsonValue]] = Field(
        default={}, description="For each value, attributes of its variable, such as `units`."
    )
    max_rmse: dict[Text, Positive] = Field(
        default={},
        description="For each value, the cross-validated error above which nothing is published. It holds "
        "for every time step.",
    )
    outliers: Location | None = Field(
        default=None, description="A CSV file that lists every suspect value. With it, every point is tested."
    )
    storage_options: dict[str, Any] = Field(
        default={}, repr=False, description="Passed to fsspec to write the store. Never logged or stored."
    )


class ClusterConfig(Section):
    """Where the work runs."""

    kind: Literal["local", "scheduler", "slurm", "pbs", "sge", "lsf"] = Field(
        default="local",
        description="The kind of Dask cluster. Left out: `scheduler` if `address` or the variable "
        "`DASK_SCHEDULER_ADDRESS` is set.",
    )
    workers: Count | Auto = Field(default="auto", description="The number of workers.")
    threads: Count | Auto = Field(default="auto", description="Threads per worker.")
    processes: bool = Field(default=False, description="Runs local workers as processes.")
    memory: fields.Bytes | Auto = Field(
        default="auto", description="The memory budget per worker, such as `2GB`."
    )
    address: Location | None = Field(
        default=None, description="A running scheduler: `tcp://host:8786`, or the path of its scheduler file."
    )
    scratch: Location = Field(
        default="auto",
        description="A folder or URL for work in progress that all workers see. `auto`: by the output.",
    )
    timeout: Positive | Auto = Field(
        default="auto", description="Seconds to wait for a scheduler or for workers."
    )
    dashboard: bool | Annotated[int, Field(ge=2, le=65535)] = Field(
        default=False,
        description="Serves Dask's dashboard on 127.0.0.1, at port 8787 or this one, and prints its link.",
    )
    options: dict[str, Any] = Field(
        default={}, repr=False, description="Passed to the cluster's constructor. Never logged or stored."
    )

    @model_validator(mode="before")
    @classmethod
    def _default_kind(cls, settings: Any) -> Any:
        if isinstance(settings, dict) and (settings.get("address") or os.getenv("DASK_SCHEDULER_ADDRESS")):
            return {"kind": "scheduler", **settings}
        return settings


class Config(Section):
    """An rbfpipe job."""

    input: InputConfig = Field(description="The points to read.")
    grid: GridConfig = Field(description="The targets.")
    method: MethodConfig = Field(default_factory=MethodConfig, description="How the surface is fitted.")
    output: OutputConfig = Field(description="The store to write.")
    cluster: ClusterConfig = Field(default_factory=ClusterConfig, description="Where the work runs.")

    def public(self) -> dict[str, Any]:
        """The settings as JSON-ready data that is safe to publish.

        Two jobs that differ only in a secret or a query string look the same here.
        """
        return redact_all(self.model_dump(mode="json", exclude=PRIVATE_KEYS, exclude_none=True))


def json_schema() -> dict[str, Any]:
    """What a config file may hold, as a JSON Schema for editors."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Config.model_json_schema()}
