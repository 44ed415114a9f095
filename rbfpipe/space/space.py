"""The three sets of coordinates of a job, and the ways between them.

*Input* coordinates are the columns as read. *Grid* coordinates are those of the store. *Fit* coordinates
are Cartesian, and distances are taken in them.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.config.method import check_method
from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError
from rbfpipe.space import crs, sphere

if TYPE_CHECKING:
    from pyproj import CRS

BLOCK = 2**14  # points placed on the sphere at a time, so that the temporaries stay in cache
_DEGREE_DIGITS = 11  # a micrometre; further ones are rounding
# "x" and "y" are left out, since surveyors in many countries call the northing x.
_EAST_NAME = re.compile(r"(lon|long|lng|longitude|easting)(?![a-z])", re.IGNORECASE)
_NORTH_NAME = re.compile(r"(lat|latitude|northing)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Space:
    """The coordinate systems of one job. Columns are 1-D arrays in the order of `input.coords`."""

    axis_names: tuple[str, ...]
    axis_scale: tuple[float, ...]
    crs_wkt: str | None = None  # the grid's
    unit: str | None = None  # of the grid's east and north
    radius: float = 0.0  # of the sphere, in metres; 0 off it
    project_from: str | None = None  # the input's WKT, if it differs from the grid's
    input_turn: float | None = None  # the full circle, if the input is geographic
    time_scale: float | None = None  # for each hour, if time is the last fit coordinate. Targets lie at 0

    @property
    def sphere(self) -> bool:
        return self.radius > 0

    @property
    def dim(self) -> int:
        return len(self.axis_names)

    @property
    def fit_dim(self) -> int:
        return self.free_dim + self.sphere

    @property
    def free_dim(self) -> int:
        """The directions in which points can lie apart."""
        return self.dim + (self.time_scale is not None)

    def to_grid(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Input to grid coordinates, with a NaN for each point that has none.

        Longitudes that are not projected keep their convention; `embed` makes them one.
        """
        grid = [np.asarray(column, dtype=np.float64) for column in columns]
        if self.input_turn:
            grid[:2] = sphere.clean(grid[0], grid[1], self.input_turn)
        if self.project_from and self.crs_wkt:
            east = sphere.wrap(grid[0], self.input_turn) if self.input_turn else grid[0]
            grid[:2] = crs.project(self.project_from, self.crs_wkt, east, grid[1])
        return grid

    def embed(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Grid to fit coordinates, (n, fit_dim)."""
        columns = [np.asarray(column, dtype=np.float64) for column in columns]
        fit = np.zeros((len(columns[0]), self.fit_dim))
        for start in range(0, len(fit) if self.sphere else 0, BLOCK):
            rows = slice(start, start + BLOCK)
            sphere.place(columns[0][rows], columns[1][rows], self.radius, fit[rows])
        for axis in range(2 * self.sphere, self.dim):
            np.multiply(columns[axis], self.axis_scale[axis], out=fit[:, axis + self.sphere])
        return fit

    def unembed(self, positions: np.ndarray) -> list[np.ndarray]:
        """Fit to grid coordinates, with longitudes from −180 to 180."""
        grid = list((positions[:, self.sphere : self.sphere + self.dim] / np.array(self.axis_scale)).T)
        if self.sphere:
            x, y, z = positions[:, :3].T
            grid[:2] = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).round(_DEGREE_DIGITS)
        return grid

    def to_input(self, grid: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Grid to input coordinates."""
        if self.project_from and self.crs_wkt:
            return [*crs.project(self.crs_wkt, self.project_from, grid[0], grid[1]), *grid[2:]]
        return list(grid)

    def to_crs(self, grid: Sequence[np.ndarray], wkt: str | None) -> Sequence[np.ndarray]:
        """East and north in another file's CRS. One that states none is in the input's."""
        if wkt and self.crs_wkt:
            return crs.project(self.crs_wkt, wkt, grid[0], grid[1])
        return self.to_input(grid)[:2]

    def check_crs_of(self, file: str, wkt: str, key: str, warn: Callable[[str], None]) -> None:
        """For another file that states one."""
        system = crs.parse(wkt, key)
        if self.crs_wkt:
            crs.check_transform(crs.parse(self.crs_wkt, key), crs.horizontal(system), key)
        elif crs.turn(system) and not _EAST_NAME.match(self.axis_names[0]):
            raise InputError(
                f"{file} is in longitude and latitude, and the input has no CRS. Set input.crs", key
            )
        else:
            warn(f"the input has no CRS, so it is taken to be that of {file}: {system.name}")

    def fit_lengths(self, lengths: Sequence[float]) -> np.ndarray:
        """Lengths along the grid's axes, in fit units. Degrees count as they do on the equator."""
        scale = np.array(self.axis_scale)
        scale[: 2 * self.sphere] = math.radians(self.radius)
        return scale * lengths

    def onto_sphere(self, positions: np.ndarray, chosen: np.ndarray) -> None:
        """Lift the chosen positions back to the surface, since the mean of several lies underground."""
        if self.sphere:
            positions[chosen, :3] *= self.radius / np.linalg.norm(positions[chosen, :3], axis=1)[:, None]

    def show(self, position: np.ndarray) -> str:
        """A position in fit coordinates, as text in grid coordinates."""
        grid = [column[0] for column in self.unembed(position[None])]
        return ", ".join(
            f"{name} = {number:.10g}" for name, number in zip(self.axis_names, grid, strict=True)
        )

    def grid_gradient(self, columns: Sequence[np.ndarray], gradient: np.ndarray) -> np.ndarray:
        """Gradients (n, fit_dim, v) at grid coordinates `columns`, per unit of each grid axis: (n, dim, v).

        On the sphere the first two are per metre east and north.
        """
        slopes = gradient[:, self.sphere : self.sphere + self.dim] * np.array(self.axis_scale)[:, None]
        if self.sphere:
            slopes[:, 0], slopes[:, 1] = sphere.east_north(columns[0], columns[1], gradient)
        return slopes

    def to_chord(self, distance: Any) -> Any:
        """The straight distance that a distance along the sphere spans; a number or an array.

        Only further axes can take a distance past the antipode, and that part stays straight.
        """
        if not self.sphere:
            return distance
        arc = np.minimum(distance, math.pi * self.radius)
        return 2 * self.radius * np.sin(arc / (2 * self.radius)) + (distance - arc)

    def from_chord(self, distance: Any) -> Any:
        """The inverse of `to_chord`."""
        if not self.sphere:
            return distance
        chord = np.minimum(distance, 2 * self.radius)
        return 2 * self.radius * np.arcsin(chord / (2 * self.radius)) + (distance - chord)

    def axis_attrs(self) -> dict[str, dict[str, str]]:
        """CF attributes of each axis, by name."""
        attrs: dict[str, dict[str, str]] = {name: {} for name in self.axis_names}
        horizontal = crs.axis_attrs(self.crs_wkt) if self.crs_wkt else ({}, {})
        for name, letter, known in zip(self.axis_names, "XY", horizontal, strict=False):
            attrs[name] = {**known, "axis": letter}
        return attrs


def make_space(
    config: Config,
    file_crs: str | None = None,
    like_crs: str | None = None,
    stored: Mapping[str, str] | None = None,
) -> Space:
    """The job's space, given the CRSs of the input files and `grid.like`, and the columns' `stored` names."""
    names = tuple((stored or {}).get(name, name) for name in config.input.coords)
    space = Space(names, tuple(config.method.stated_scale(len(names))))
    if config.input.time_window:  # until it is tuned, time counts for nothing
        stated = config.method.time_scale
        space = replace(space, time_scale=stated if isinstance(stated, float) else 0.0)
    systems = _choose_systems(config, file_crs, like_crs)
    if systems is None:
        return space
    source, target = systems
    _check_order(names)
    crs.check_transform(source, target, "grid.crs" if config.grid.crs else "grid.like")
    space = replace(space, crs_wkt=target.to_wkt(), unit=crs.unit(target), input_turn=crs.turn(source))
    if crs.turn(target):
        space = replace(space, radius=crs.mean_radius(target))
        _check_sphere(config, space, target)
    if not crs.same(source, target):
        space = replace(space, axis_names=_renamed(config, space), project_from=source.to_wkt())
    return space


def _choose_systems(config: Config, file_crs: str | None, like_crs: str | None) -> "tuple[CRS, CRS] | None":
    """The input's CRS and the grid's, or None for plain Cartesian coordinates."""
    if len(config.input.coords) == 1:
        for key, stated in (("input.crs", config.input.crs), ("grid.crs", config.grid.crs)):
            if stated:
                raise InputError("needs two coordinates, east and north, but input.coords has one", key)
        return None
    source_text = config.input.crs or file_crs
    source = crs.parse(source_text, "input.crs") if source_text else None
    target = crs.parse(like_crs, "grid.like") if like_crs else None
    if target and target.is_compound:  # Only its nodes are copied, and they say nothing of our heights.
        target = crs.horizontal(target)
    if config.grid.crs:
        copied, target = target, crs.parse(config.grid.crs, "grid.crs")
        if source is None:
            raise InputError(
                "the input has no CRS to project from. Set input.crs: EPSG:4326 for longitude and latitude, "
                "or the same as grid.crs if the points are already in it",
                "grid.crs",
            )
        # Files often say no more than "degrees", so one geographic CRS may refine another.
        if copied and not crs.same(copied, target) and not (crs.turn(copied) and crs.turn(target)):
            raise InputError(f'differs from "{copied.name}", the CRS of grid.like. Remove it', "grid.crs")
    source, target = source or target, target or source
    if not (source and target):
        return None
    # Heights are never converted, so they keep the file's datum, unless the input's CRS states another.
    source = crs.with_heights(source, _heights_of(file_crs))
    return source, crs.with_heights(target, crs.vertical(source))


def _heights_of(file_crs: str | None) -> "CRS | None":
    try:
        return crs.vertical(crs.parse(file_crs, "input.crs")) if file_crs else None
    except InputError:  # The file's CRS is not valid, and input.crs has replaced it.
        return None


def _check_order(names: tuple[str, ...]) -> None:
    if _NORTH_NAME.match(names[0]) and _EAST_NAME.match(names[1]):
        raise InputError(
            f"the columns look swapped. East comes first, whatever the CRS: [{names[1]}, {names[0]}]",
            "input.coords",
        )


def _check_sphere(config: Config, space: Space, target: "CRS") -> None:
    if crs.turn(target) != sphere.TURN:
        raise InputError(
            f'a geographic grid must be in degrees, and "{target.name}" is not. Try EPSG:4326', "grid.crs"
        )
    if space.axis_scale[:2] != (1, 1):
        raise InputError(
            "must start with 1, 1 on the sphere, where east and north are metres. "
            "The further factors turn their axes into metres",
            "method.axis_scale",
        )
    check_method(config.method, space.free_dim, space.fit_dim)


def _renamed(config: Config, space: Space) -> tuple[str, ...]:
    horizontal, further = ("lon", "lat") if space.sphere else ("x", "y"), space.axis_names[2:]
    for key, names in (("input.coords", further), ("input.values", config.input.values)):
        for name in set(horizontal) & set(names):
            raise InputError(f'"{name}" is also the name of an axis of the grid. Rename the column', key)
    return (*horizontal, *further)
