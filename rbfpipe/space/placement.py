"""From the `grid` section to its targets."""

from collections.abc import Callable, Sequence

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError
from rbfpipe.space import sphere
from rbfpipe.space.extent import Extent
from rbfpipe.space.like import Like
from rbfpipe.space.limits import check_size
from rbfpipe.space.regular import lay_out
from rbfpipe.space.space import Space
from rbfpipe.space.targets import POINT_DIM, CurvilinearGrid, PointList, RegularGrid, Targets

SPARE_DIMS = ("row", "column")  # for a curvilinear grid whose own dimension names are taken


def needs_extent(config: Config) -> bool:
    """Whether the targets depend on the data."""
    grid = config.grid
    return grid.bounds is None and grid.like is None and grid.points is None


def make_targets(
    config: Config,
    space: Space,
    extent: Extent | None,
    like: Like | None,
    points: Sequence[np.ndarray] | None,
    warn: Callable[[str], None],
) -> Targets:
    """The job's targets. `points` are the columns of `grid.points`, in input coordinates."""
    if points is not None:
        return _listed(config, space, points, warn)
    if like is not None:
        return _copied(config, space, like)
    axes = lay_out(config, space, extent, warn)
    nodes = [axis.nodes() for axis in axes]
    if space.sphere:
        nodes[1] = np.clip(nodes[1], -sphere.POLE, sphere.POLE)  # a step such as 0.0833333334 overshoots
    steps = tuple(float(axis.step) for axis in axes)
    return RegularGrid(space.axis_names, space.axis_attrs(), tuple(nodes), steps)


def _listed(
    config: Config, space: Space, points: Sequence[np.ndarray], warn: Callable[[str], None]
) -> PointList:
    if POINT_DIM in (*space.axis_names, *config.input.values):
        raise InputError(f'"{POINT_DIM}" names both a column and the rows. Rename the column', "grid.points")
    try:
        columns = space.to_grid(points)
    except InputError as error:
        raise InputError(error.message, "grid.points") from None
    usable = np.logical_and.reduce([np.isfinite(column) for column in columns])
    if not usable.any():
        raise InputError("the file has no row with a usable position", "grid.points")
    if not usable.all():
        warn(
            f"grid.points: {np.count_nonzero(~usable):,} of {len(usable):,} rows have a position that is "
            "missing or cannot be projected; their values are NaN"
        )
        columns = [np.where(np.isfinite(column), column, np.nan) for column in columns]
    return PointList(space.axis_names, space.axis_attrs(), tuple(columns))


def _copied(config: Config, space: Space, like: Like) -> Targets:
    arrays = [like.arrays[name] for name in _match_axes(space, like)]
    if space.sphere:
        arrays[:2] = _on_sphere(arrays[0], arrays[1])
    names, attrs, targets = space.axis_names, space.axis_attrs(), tuple(arrays)
    grid: Targets
    if like.sheet_dims is None:
        steps = tuple(float(axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in arrays)
        grid = RegularGrid(names, attrs, targets, steps)
    else:
        taken = {*names, *config.input.values, "time"}.intersection(like.sheet_dims)
        grid = CurvilinearGrid(names, attrs, targets, SPARE_DIMS if taken else like.sheet_dims)
    check_size(grid.shape[::-1], config, "grid.like", "Copy a smaller grid")
    return grid


def _on_sphere(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    farthest, highest = np.nanmax(np.abs(lon)), np.nanmax(np.abs(lat))
    if farthest > sphere.FARTHEST_LONGITUDE or highest > sphere.POLE + sphere.POLE_SLACK:
        raise InputError(
            f"its coordinates reach {farthest:g} and {highest:g}, so they are not the degrees of a "
            "geographic grid. Set grid.crs to the file's CRS, or mark its fill value",
            "grid.like",
        )
    return lon, np.clip(lat, -sphere.POLE, sphere.POLE)


def _match_axes(space: Space, like: Like) -> list[str]:
    """The name in `like` of each of the job's axes."""
    found = list(like.arrays)
    if space.crs_wkt is None and like.sheet_dims is None and set(space.axis_names) <= set(found):
        return list(space.axis_names)
    if space.dim == 2 <= len(found):
        return found[:2]
    by_name = {name.lower(): name for name in found[2:]}
    further = [by_name.get(name.lower(), "") for name in space.axis_names[2:]]
    if further and all(further):
        return found[:2] + further
    if len(found) == space.dim:
        return found
    raise InputError(
        f"its axes ({', '.join(found)}) do not match the coordinates ({', '.join(space.axis_names)}). "
        "Copy a grid with one axis for each",
        "grid.like",
    )
