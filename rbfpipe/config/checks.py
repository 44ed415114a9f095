"""Settings that are valid one by one must also agree with each other."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from rbfpipe.config.messages import check_length, validate
from rbfpipe.config.method import check_can_be_shifted, check_method, stated_slopes
from rbfpipe.config.schema import ClusterConfig, Config, GridConfig, InputConfig
from rbfpipe.config.units import months_in
from rbfpipe.errors import InputError, suggest
from rbfpipe.rbf.kernels import MOST_BARRIER_DIMENSIONS, MOST_COVARIATES

# Readers act on these, so a user's own would change or hide the stored numbers.
RESERVED_ATTRS = ("scale_factor", "add_offset", "missing_value", "grid_mapping", "coordinates", "dtype")


def parse_config(settings: Mapping[str, Any]) -> Config:
    """Validate settings as they stand, with no `${NAME}` or path resolved."""
    config = validate(Config, settings)
    _check_agreement(config)
    return config


def _check_agreement(config: Config) -> None:
    """Raise an InputError for the first two settings that disagree."""
    dim = len(config.input.coords)
    _check_input(config.input, dim)
    _check_column_names(config.input)
    _check_sizing(config.grid)
    _check_axes(config.grid, dim)
    _check_value_names(config.method.per_value, config, "method.per_value")
    _check_slice_methods(config)
    check_length(config.method.stated_scale(dim), dim, "method.axis_scale")
    check_method(config.method, config.input.axes)
    _check_window(config)
    _check_maps(config)
    _check_output(config, dim)
    _check_attrs(config)
    _check_cluster(config.cluster)
    _check_value_names(config.input.sigma, config, "input.sigma")
    _check_kinds_of_value(config)
    _check_covariates(config)


def _check_kinds_of_value(config: Config) -> None:
    """Classes and angles cannot be added or averaged as plain numbers can."""
    for name in config.input.values:
        method = config.method.for_value(name)
        check_can_be_shifted(
            method, f'"{name}"', bool(config.input.line), bool(config.input.covariates), prefix="input."
        )
        if config.grid.sampling == "mean" and not method.kind.has_mean:
            raise InputError(
                f'"{name}" has kernel: nearest, and a mean of classes is no class. Use input.reduce, '
                "which takes the commonest class of each block",
                "grid.sampling",
            )


def _check_slice_methods(config: Config) -> None:
    for own in config.method.per_slice or ():
        if not config.input.over:
            raise InputError("needs input.over, which makes the slices", "method.per_slice")
        _check_value_names([own.value] if own.value else [], config, "method.per_slice")


def _check_window(config: Config) -> None:
    source = config.input
    if source.time_window and not source.time:
        raise InputError("needs input.time, the column of times", "input.time_window")
    if source.time_window and months_in(source.time_step or ""):
        raise InputError(
            "needs steps of one length, and months and years vary. Remove it to fit each step to its own "
            "points, or give input.time_step a fixed duration such as 30D",
            "input.time_window",
        )
    if source.time_window and source.line:
        raise InputError(
            "would take change within input.time_window for offsets. Remove one of the two",
            "input.line",
        )
    if source.time_window and config.grid.keep_missing:
        raise InputError(
            "would keep the gaps that input.time_window fills from other times. Remove one of the two",
            "grid.keep_missing",
        )
    if config.method.time_scale and not source.time_window:
        raise InputError("needs input.time_window, which makes time an axis", "method.time_scale")


def _check_maps(config: Config) -> None:
    maps = {
        "method.barriers": config.method.barriers,
        "grid.mask": config.grid.mask,
        "grid.covariates": config.grid.covariates,
    }
    for key, given in maps.items():
        if given and len(config.input.coords) == 1:
            raise InputError("needs two coordinates, east and north, but input.coords has one", key)
    if config.method.barriers and config.input.axes > MOST_BARRIER_DIMENSIONS:
        raise InputError(
            f"takes at most {MOST_BARRIER_DIMENSIONS} coordinates; a time window counts as one",
            "method.barriers",
        )


def _check_covariates(config: Config) -> None:
    names, rasters = config.input.covariates or [], config.grid.covariates or {}
    if len(names) > MOST_COVARIATES:
        raise InputError(f"lists {len(names)}, and the limit is {MOST_COVARIATES}", "input.covariates")
    for name in sorted(rasters.keys() - set(names)):
        hint = suggest(name, names) or " List it there"
        raise InputError(f'"{name}" is not one of input.covariates.{hint}', f"grid.covariates.{name}")
    for name in names:
        if name in (*config.input.values, *config.input.coords, *config.input.time_columns):
            raise InputError(
                f'"{name}" is also a coordinate, a value or the time. List it only once', "input.covariates"
            )
        if name not in rasters and not config.grid.points:
            raise InputError(
                f'"{name}" must be known at the targets too. Give its raster, as in grid.covariates: '
                f"{{{name}: {name}.tif}}",
                "input.covariates",
            )
    stated_slopes(config.method, names, "method.slopes")
    for name, method in config.method.per_value.items():
        stated_slopes(method, names, f"method.per_value.{name}.slopes")


def _check_value_names(names: Iterable[str], config: Config, key: str) -> None:
    values = config.input.values
    for name in names:
        if name not in values:
            hint = suggest(name, values) or f" They are: {', '.join(values)}"
            raise InputError(f'"{name}" is not one of input.values.{hint}', f"{key}.{name}")


def _check_input(source: InputConfig, dim: int) -> None:
    for name in source.values:
        if name in source.coords:
            raise InputError(f'"{name}" is also in input.coords. List it in only one', "input.values")
    for name in set(source.time_columns) & set(source.coords):
        raise InputError(
            f'"{name}" is also a coordinate. Remove it from input.coords. '
            "To fit across time as well, set input.time_window",
            "input.time",
        )
    for name in set(source.time_columns) & set(source.values):
        raise InputError(f'"{name}" is also a value. List it only once', "input.time")
    if source.line in (*source.coords, *source.values, *source.sigma.values()):
        raise InputError(f'"{source.line}" is also a coordinate or value. List it only once', "input.line")
    if [source.line] == source.time_columns:
        raise InputError(
            "is also input.time, so each step would hold a single line. Remove one", "input.line"
        )
    for name in source.over or ():
        if name in (*source.coords, *source.values, *source.time_columns, *source.sigma.values()):
            raise InputError(
                f'"{name}" is also a coordinate, a value or the time. List it once', "input.over"
            )
        if name in source.select:
            raise InputError(f'"{name}" is also in input.select. Remove one of the two', "input.over")
    if source.time_step and not source.time:
        raise InputError("needs input.time, the column to bin", "input.time_step")
    if source.duplicates == "last" and (source.reduce or source.line):
        raise InputError(
            f"cannot be last, since input.{'reduce' if source.reduce else 'line'} would use the replaced "
            "points too. Remove one of the two",
            "input.duplicates",
        )
    if source.decimal == source.delimiter == ".":
        raise InputError("cannot be the decimal mark too", "input.delimiter")
    if source.reduce and isinstance(source.reduce.spacing, list):
        check_length(source.reduce.spacing, dim, "input.reduce.spacing")


def _check_column_names(source: InputConfig) -> None:
    """A setting for a column that is not read would be ignored, as after a slip in its name."""
    read = [*source.coords, *source.values, *source.sigma.values(), *source.time_columns, *source.where]
    read += [*source.parts(source.coords), *(source.covariates or ()), *(source.over or ())]
    by_column: dict[str, tuple[Iterable[str], list[str]]] = {
        "degrees": (source.degrees, source.coords[:2]),
        "units": (source.units, read),
        "nodata": (source.nodata if isinstance(source.nodata, dict) else {}, read),
    }
    for key, (names, allowed) in by_column.items():
        for name in sorted(set(names) - set(allowed)):
            hint = suggest(name, allowed) or f" Those are: {', '.join(dict.fromkeys(allowed))}"
            raise InputError(f'"{name}" is no column that this applies to.{hint}', f"input.{key}.{name}")


def _check_sizing(grid: GridConfig) -> None:
    given = [key for key in ("spacing", "shape", "like", "points") if getattr(grid, key) is not None]
    if not given:
        raise InputError("needs one of spacing, shape, like or points", "grid")
    if len(given) > 1:
        raise InputError(f"conflicts with grid.{given[0]}. Keep one of the two", f"grid.{given[1]}")
    if grid.points and grid.sampling == "mean":
        raise InputError("needs a grid of cells, and grid.points has none. Remove it", "grid.sampling")
    if given[0] in ("like", "points"):
        for key, stated in (
            ("bounds", grid.bounds is not None),
            ("registration", grid.registration != "node"),
        ):
            if stated:
                raise InputError(f"conflicts with grid.{given[0]}, which fixes every target", f"grid.{key}")


def _check_axes(grid: GridConfig, dim: int) -> None:
    if isinstance(grid.spacing, list):
        check_length(grid.spacing, dim, "grid.spacing")
    check_length(grid.shape, dim, "grid.shape")
    if grid.bounds is not None and len(grid.bounds) != dim:
        raise InputError(
            f"needs one [low, high] pair per coordinate: {dim}, not {len(grid.bounds)}", "grid.bounds"
        )
    # The first pair may run backwards across the date line; only the CRS can tell.
    for low, high in (grid.bounds or [])[1:]:
        if low > high:
            raise InputError(
                f"[{low:.12g}, {high:.12g}] runs backwards. Write [[x_low, x_high], [y_low, y_high]]",
                "grid.bounds",
            )


def _check_output(config: Config, dim: int) -> None:
    source, output = config.input, config.output
    if output.mode == "append" and not source.time:
        raise InputError("append adds time steps, so it needs input.time", "output.mode")
    for key, sizes in ("output.chunks", output.chunks), ("output.shards", output.shards):
        if isinstance(sizes, list) and config.grid.points is None:
            check_length(sizes, dim, key)
        elif isinstance(sizes, list) and len(sizes) != 1:
            raise InputError("needs a single size with grid.points, which has one dimension", key)
    if output.shards and output.zarr_format == 2:
        raise InputError("needs zarr_format: 3, since format 2 has no shards. Remove one", "output.shards")
    if output.outliers and source.outliers == "keep":
        raise InputError(
            "lists suspects, but input.outliers: keep looks for none. Remove one", "output.outliers"
        )
    if output.outliers and not output.outliers.lower().endswith(".csv"):
        raise InputError("must name a file that ends in .csv", "output.outliers")
    _check_value_names(output.max_rmse, config, "output.max_rmse")
    suffixes: list[str] = [layer for layer in output.layers if layer != "gradient"]
    suffixes += [f"d{axis}" for axis in source.coords if "gradient" in output.layers]
    taken = {*source.values, *source.coords}
    for layer in (f"{name}_{suffix}" for name in source.values for suffix in suffixes):
        if layer in taken:
            raise InputError(f'the layer "{layer}" has the name of a column. Drop either', "output.layers")


def _check_attrs(config: Config) -> None:
    _check_value_names(config.output.attrs, config, "output.attrs")
    for name, attrs in config.output.attrs.items():
        for attr, setting in attrs.items():
            key = f"output.attrs.{name}.{attr}"
            if attr in RESERVED_ATTRS or attr.startswith("_"):
                raise InputError("would change how readers decode the store. Remove it", key)
            try:
                json.dumps(setting, allow_nan=False)
            except ValueError:
                raise InputError("must be finite, since Zarr keeps attributes as JSON", key) from None


def _check_cluster(cluster: ClusterConfig) -> None:
    if cluster.address and cluster.kind != "scheduler":
        raise InputError(f"is only for cluster.kind: scheduler, not {cluster.kind}", "cluster.address")
