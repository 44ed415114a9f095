"""Grids that cannot be meant: too large to write, or spaced in the wrong unit."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal

from rbfpipe.config.schema import Config, GridConfig
from rbfpipe.config.units import show_bytes
from rbfpipe.errors import InputError
from rbfpipe.space.axes import Axis
from rbfpipe.space.extent import Extent
from rbfpipe.space.space import Space
from rbfpipe.space.sphere import TURN

MOST_NODES = 10**12
MOST_COORDINATES = 10**8  # in one coordinate variable, which is held in memory whole
COARSEST = 10  # a step this many times the whole area is in the wrong unit
FEWEST_TO_JUDGE = 3  # fewer points have no meaningful extent
# A grid this large, with this many nodes for each point, is more likely a slip than a wish.
SUSPECT_NODES = 10**9
SUSPECT_NODES_PER_POINT = 10**4
LEAST_ULPS = 4  # a step of fewer float64 increments would give uneven or repeated nodes
METRES_PER_DEGREE = 111_195


def check_size(counts: Sequence[int], config: Config, key: str, remedy: str) -> None:
    """Refuse a grid that is too large, given its number of nodes along each axis."""
    nodes = math.prod(counts)
    if nodes > MOST_NODES:
        limit = f"The limit is {MOST_NODES:.0e} nodes"
    elif max(counts) > MOST_COORDINATES:
        limit = f"The limit is {MOST_COORDINATES:.0e} nodes along one axis"
    else:
        return
    raise InputError(f"{_cost(counts, config)}. {limit}. {remedy}", key)


def check_fineness(
    axes: list[Axis], config: Config, space: Space, extent: Extent | None, warn: Callable[[str], None]
) -> None:
    """Refuse, or question, axes with far too many nodes."""
    grid, counts = config.grid, [axis.count for axis in axes]
    key = "grid.shape" if grid.shape else "grid.spacing"
    remedy = "Ask for fewer nodes" if grid.shape else f"Is the spacing in the wrong unit? {_unit_hint(space)}"
    check_size(counts, config, key, remedy)
    for name, axis in zip(space.axis_names, axes, strict=True):
        reach = float(max(abs(axis.first), abs(axis.last)))
        if axis.count > 1 and axis.step < LEAST_ULPS * math.ulp(reach):
            raise InputError(f"float64 cannot tell nodes this close apart at {name} = {reach:g}", key)
    if grid.bounds or grid.shape or extent is None:
        return
    if math.prod(counts) > max(SUSPECT_NODES, SUSPECT_NODES_PER_POINT * extent.count):
        doubt = f"{_cost(counts, config)}, from {extent.count:,} points. {remedy}"
        if space.crs_wkt and not space.sphere and axes[0].step < 1 and grid.max_distance is None:
            raise InputError(f"{doubt}. If it is meant, state grid.bounds", key)
        warn(f"{key}: {doubt}")


def check_coarseness(
    steps: Sequence[float],
    widths: Sequence[float],
    grid: GridConfig,
    space: Space,
    extent: Extent | None,
    warn: Callable[[str], None],
) -> None:
    """Refuse, or question, a spacing that is wider than what it should divide."""
    if space.sphere and (steps[0] > TURN or steps[1] > TURN / 2):
        step = max(steps[:2])
        raise InputError(
            f"{step:g} is in the wrong unit: a geographic grid is spaced in degrees. For {step:g} m write "
            f"{step / METRES_PER_DEGREE:.2g}, or set a projected grid.crs",
            "grid.spacing",
        )
    judged = [(step / width, step, width) for step, width in zip(steps[:2], widths, strict=False) if width]
    if not judged or (grid.bounds is None and extent and extent.count < FEWEST_TO_JUDGE):
        return
    ratio, step, width = min(judged)
    area = "grid.bounds, which span" if grid.bounds else "the data, which spans"
    doubt = f"{step:g} is wider than {area} {width:g}. Is one in the wrong unit? {_unit_hint(space)}"
    if ratio > COARSEST:
        raise InputError(doubt, "grid.spacing")
    if ratio > 1:
        warn(f"grid.spacing: {doubt}")


def _unit_hint(space: Space) -> str:
    if space.sphere:
        return "This grid is in degrees; for metres, set a projected grid.crs"
    if space.unit:
        return f"This grid is in {space.unit}, not degrees"
    return (
        "With no CRS the grid is in the coordinates' own unit; to grid degrees in metres, set input.crs and "
        "a projected grid.crs"
    )


def _cost(counts: Sequence[int], config: Config) -> str:
    nodes = math.prod(counts)
    layers = sum(len(counts) if layer == "gradient" else 1 for layer in config.output.layers)
    size = nodes * len(config.input.values) * (1 + layers) * (8 if config.output.dtype == "float64" else 4)
    shape = " × ".join(_large(count) for count in counts)
    return f"the grid would have {shape} nodes, and take {show_bytes(size, with_count=True)} uncompressed"


def _large(count: int) -> str:
    return f"{count:,}" if count < MOST_NODES else f"{Decimal(count):.2g}"  # it may be too large for a float
