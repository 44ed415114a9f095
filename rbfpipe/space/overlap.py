"""A grid that misses the data altogether is a mistake, and usually one of a few."""

from collections.abc import Sequence

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.space.extent import Extent
from rbfpipe.space.space import Space
from rbfpipe.space.sphere import POLE, TURN
from rbfpipe.space.targets import PointList, RegularGrid, Targets

Box = Sequence[tuple[float, float]]
NEAR = 0.1  # a grid within this share of the data's width is a modest extrapolation, not a miss


def check_overlap(targets: Targets, extent: Extent, space: Space, key: str = "grid") -> None:
    """Raise an InputError with the likely cause if the grid lies away from the data."""
    if isinstance(targets, PointList) or not extent.count:
        return
    data, grid = extent.bounds(), _box(targets, space)
    steps = targets.steps if isinstance(targets, RegularGrid) else [0.0] * space.dim
    margins = [max(step, NEAR * (high - low)) for step, (low, high) in zip(steps, data, strict=True)]
    if not _meet(grid, data, margins, space.sphere):
        raise InputError(
            f"the grid ({_show(grid, space)}) misses the data ({_show(data, space)}). "
            + _likely_cause(grid, data, space),
            key,
        )


def _box(targets: Targets, space: Space) -> Box:
    box = [(float(np.nanmin(array)), float(np.nanmax(array))) for array in targets.arrays]
    if not isinstance(targets, RegularGrid):
        box[:2] = Extent.of([array.ravel() for array in targets.arrays[:2]], space.sphere).bounds()
    return box


def _meet(grid: Box, data: Box, margins: Sequence[float], circular: bool) -> bool:
    for axis, ((low, high), (least, most), margin) in enumerate(zip(grid, data, margins, strict=False)):
        apart = (low + high) / 2 - (least + most) / 2
        if circular and axis == 0:
            apart = (apart + TURN / 2) % TURN - TURN / 2
        if abs(apart) > (high - low) / 2 + (most - least) / 2 + margin and (low > most or high < least):
            return False
    return True


def _likely_cause(grid: Box, data: Box, space: Space) -> str:
    def meets(horizontal: Box, circular: bool = space.sphere) -> bool:
        return _meet(horizontal, data, (0, 0), circular)

    if space.dim == 1:
        return "Check grid.bounds and its unit"
    east, north = grid[:2]
    if meets([east, north]):
        return "They differ on a further axis: check its unit and sign, such as depth against height"
    if meets([north, east]):
        return "East and north look swapped: input.coords and grid.bounds both list east first"
    if not space.sphere and _could_be_degrees(grid) != _could_be_degrees(data):
        if _could_be_degrees(grid):
            return f"The grid looks like degrees, but must be in {space.unit or 'the unit of the data'}"
        return "The data looks like degrees, and the grid does not. Set input.crs: EPSG:4326 and grid.crs"
    if not space.crs_wkt and _could_be_degrees(data) and meets([east, north], circular=True):
        return "They look like longitudes 360° apart. Set input.crs: EPSG:4326"
    if meets([(-east[1], -east[0]), north]) or meets([east, (-north[1], -north[0])]):
        return "A sign looks wrong: west and south are negative"
    return "Check the bounds, written [[x_low, x_high], [y_low, y_high]] in the grid's CRS, and input.crs"


def _could_be_degrees(box: Box) -> bool:
    return max(map(abs, box[0])) <= TURN and max(map(abs, box[1])) <= POLE


def _show(box: Box, space: Space) -> str:
    return ", ".join(
        f"{name} {low:.8g} to {high:.8g}" for name, (low, high) in zip(space.axis_names, box, strict=True)
    )
