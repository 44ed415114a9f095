"""The axes that `grid.spacing` or `grid.shape` asks for, within stated bounds or the data's."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from rbfpipe.config.schema import Config, GridConfig
from rbfpipe.errors import InputError
from rbfpipe.space import limits, sphere
from rbfpipe.space.axes import Axis, by_count, by_step, exact, in_steps, snap
from rbfpipe.space.extent import Extent
from rbfpipe.space.space import Space

Warn = Callable[[str], None]
Span = tuple[Fraction, Fraction]
TURN, POLE = Fraction(sphere.TURN), Fraction(sphere.POLE)


def lay_out(config: Config, space: Space, extent: Extent | None, warn: Warn) -> list[Axis]:
    """One axis per coordinate, checked for size."""
    grid = config.grid
    if grid.bounds is not None:
        spans = _stated_spans(grid.bounds, space, warn)
    elif extent is not None and extent.count:
        spans = [(exact(low), exact(high)) for low, high in extent.bounds()]
    else:
        raise InputError("there is no usable point to take the bounds from", "grid.bounds")
    if grid.spacing is None:
        axes = _from_shape(grid, spans, space, warn)
    else:
        steps = grid.spacing if isinstance(grid.spacing, list) else [grid.spacing] * space.dim
        limits.check_coarseness(steps, [float(high - low) for low, high in spans], grid, space, extent, warn)
        axes = _from_spacing(grid, spans, [exact(step) for step in steps], space, warn)
    limits.check_fineness(axes, config, space, extent, warn)
    return axes


def _stated_spans(bounds: list[list[float]], space: Space, warn: Warn) -> list[Span]:
    spans = [(exact(low), exact(high)) for low, high in bounds]
    if space.sphere:
        spans[0] = _stated_longitudes(bounds, warn)
    if spans[0][0] > spans[0][1]:
        hint = " To cross the date line, set a geographic input.crs" * (space.crs_wkt is None)
        raise InputError(
            f"{_show(spans[0])} runs backwards. Write [[x_low, x_high], [y_low, y_high]].{hint}",
            "grid.bounds",
        )
    if not all(math.isfinite(high - low) for low, high in bounds):
        raise InputError("are farther apart than a float can hold", "grid.bounds")
    return spans


def _stated_longitudes(bounds: list[list[float]], warn: Warn) -> Span:
    (west, east), (south, north) = ((exact(low), exact(high)) for low, high in bounds[:2])
    if max(-south, north) > POLE or max(abs(west), abs(east)) > sphere.FARTHEST_LONGITUDE:
        raise InputError(
            f"{_show((west, east))}, {_show((south, north))} are not longitudes and latitudes. A geographic "
            "grid takes [[west, east], [south, north]] in degrees; for metres, set a projected grid.crs",
            "grid.bounds",
        )
    if east - west > TURN:
        raise InputError(f"the longitudes {_show((west, east))} span more than 360°", "grid.bounds")
    if 0 < west - east < TURN:
        east += TURN
        if east - west > TURN / 2:
            warn(
                f"grid.bounds: west is above east, so the grid runs the long way round: {_show((west, east))}"
            )
    return west, east


def _from_spacing(
    grid: GridConfig, spans: list[Span], steps: list[Fraction], space: Space, warn: Warn
) -> list[Axis]:
    cell, stated, axes = grid.registration == "cell", grid.bounds is not None, []
    for index, ((low, high), step) in enumerate(zip(spans, steps, strict=True)):
        longitude, latitude = (space.sphere and index == which for which in (0, 1))
        if not stated and not (longitude and high - low == TURN):
            low, high = snap(low, high, step, cell)
        axis = by_step(low, high, step, cell)
        whole = in_steps(high - low, step).denominator == 1
        if latitude:
            axis = axis.within(-POLE, POLE)
        elif longitude and not (stated and whole):  # stated bounds may ask for one meridian twice
            axis = replace(axis, count=min(axis.count, math.ceil(in_steps(TURN, step))))
        if stated and not whole:
            warn(
                f"grid.bounds: {space.axis_names[index]} {_show((low, high))} is no multiple of the spacing "
                f"{float(step):.10g}, so the upper bound moves to {_upper_bound(axis, cell):.12g}"
            )
        axes.append(axis)
    return axes


def _upper_bound(axis: Axis, cell: bool) -> float:
    return float(axis.last + cell * axis.step / 2)


def _from_shape(grid: GridConfig, spans: list[Span], space: Space, warn: Warn) -> list[Axis]:
    cell, stated, axes = grid.registration == "cell", grid.bounds is not None, []
    for index, ((low, high), count) in enumerate(zip(spans, grid.shape or [], strict=True)):
        name = space.axis_names[index]
        if low == high and count > 1:
            if stated:
                raise InputError(
                    f"{name} has no length, so it cannot hold {count} nodes. Widen it, or make its shape 1",
                    "grid.bounds",
                )
            low, high = _widened(index, spans, space)
            warn(f"every point has the same {name}, so the grid spans {_show((low, high))}. Set grid.bounds")
        if space.sphere and index == 0 and high - low == TURN and not stated and not cell:
            axes.append(Axis(low, TURN / count, count))  # the last meridian would repeat the first
        else:
            axes.append(by_count(low, high, count, cell))
    return axes


def _widened(index: int, spans: list[Span], space: Space) -> Span:
    """Room for an axis on which the data has no length: as much as its longest axis has, or one unit."""
    peers = spans[:2] if index < 2 else []
    half = (max((high - low for low, high in peers), default=None) or Fraction(1)) / 2
    low, high = spans[index][0] - half, spans[index][0] + half
    return (max(low, -POLE), min(high, POLE)) if space.sphere and index == 1 else (low, high)


def _show(span: Span) -> str:
    return f"[{float(span[0]):.12g}, {float(span[1]):.12g}]"
