"""The features that the sweep combines, and the pairs of them that do not combine.

To add one, write a function that changes a `Case` so that the job goes wrong without the feature's key, and
mark it with `@feature`. Features are applied in the order of this file, so put it under the heading that
fits. A feature that makes the field harder to fit multiplies the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr

from tests.pairs import checks
from tests.pairs.case import NOISE, START, Frame, Scale, Value
from tests.pairs.scales import Classes, Direction, Exponential, Square


@dataclass(frozen=True)
class Feature:
    apply: Callable
    key: str  # the config key without which the case must fail
    in_interpolator: bool  # whether `Interpolator` has the feature too


FEATURES = {}


def feature(key, in_interpolator=False):
    """Add the decorated function to the sweep, under its own name."""

    def register(function):
        FEATURES[function.__name__] = Feature(function, key, in_interpolator)
        return function

    return register


# Where the square lies.


@feature("input.crs")
def sphere(case):
    """The square lies across the date line at 60° north, and the input's longitudes jump there."""
    case.frame = Frame(
        origin=(179.0, 59.5),
        unit=(0.02, 0.01),
        length=1112.0,
        crs="EPSG:4326",
        grid_axes=("lon", "lat"),
        input_axes=("lon", "lat"),
        grid_to_input=lambda lon, lat: ((lon + 180) % 360 - 180, lat),
    )
    case.set("input.crs", "EPSG:4326")


@feature("grid.crs")
def projection(case):
    """The input is in degrees, and the grid in the metres of a UTM zone."""
    case.frame = Frame(
        origin=(600_000.0, 5_000_000.0),
        unit=(1000.0, 1000.0),
        length=1000.0,
        crs="EPSG:32632",
        input_axes=("lon", "lat"),
        grid_to_input=pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True).transform,
    )
    case.set("input.crs", "EPSG:4326")
    case.set("grid.crs", "EPSG:32632")


# Where and when the points are measured.


@feature("input.time")
def time_steps(case):
    """Three days, each with stations of its own, over which a wave moves through the field."""
    if case.days > 1:
        return
    case.days = 3
    case.rows["hours"] = 24.0 * case.repeat_rows(case.days)
    case.rows[["east", "north"]] = case.rng.uniform(0, 100, (len(case.rows), 2))
    case.terms.append(lambda places: 0.5 + 0.5 * np.sin(places.hours / 25 + places.east / 60))
    case.columns["time"] = lambda rows: START + pd.to_timedelta(rows.hours, unit="h")
    case.set("input.time", "time")


@feature("input.time_window")
def time_window(case):
    """Stations report at any hour, so the points of one day disagree unless time is an axis."""
    time_steps(case)
    case.rows["hours"] += case.rng.integers(0, 24, len(case.rows))
    case.set("input.time_step", "1D")
    case.set("input.time_window", "1D")


def daily_forecast(places):
    """Its detail moves from day to day."""
    return 1 + np.sin(places.north / 2.3 + places.hours // 24 + 2 * np.sin(places.east / 17))


@feature("grid.covariates.daily")
def daily_raster(case):
    """The field follows a covariate that has a map for each day, and no column."""
    time_steps(case)
    case.terms.append(daily_forecast)
    centres, days = np.arange(-5, 105.5, 0.5), np.arange(case.days)
    day, north, east = np.meshgrid(days, centres, centres, indexing="ij")
    places = pd.DataFrame({"east": east.ravel(), "north": north.ravel(), "hours": 24 * day.ravel()})
    x, y = case.frame.in_grid(centres, centres)
    maps = xr.Dataset(
        {"daily": (("time", "y", "x"), daily_forecast(places).to_numpy().reshape(day.shape))},
        {"time": START + pd.to_timedelta(days, unit="D"), "y": y, "x": x},
    )
    if case.frame.crs:
        maps["crs"] = (), 0, pyproj.CRS(case.frame.crs).to_cf()
        maps["daily"].attrs["grid_mapping"] = "crs"
    maps.to_netcdf(case.folder / "daily.nc")
    case.set("input.covariates", [*case.settings.get("input.covariates", []), "daily"])
    case.set("grid.covariates.daily", str(case.folder / "daily.nc"))


@feature("input.line", in_interpolator=True)
def line(case):
    """The points lie on 12 by 12 crossing lines, and a third of the lines have an offset."""
    case.repeat_rows(2)  # a survey is denser along its lines than across them
    per_day = len(case.rows) // case.days
    number = case.rows.groupby(case.rows.hours // 24).cumcount().to_numpy()
    line_of_row = number % 24
    along = (number // 24 + case.rng.uniform(0.2, 0.8, len(number))) * 100 / np.ceil(per_day / 24)
    across = (line_of_row % 12 + 0.75) * 100 / 12
    runs_east = line_of_row < 12
    case.rows["east"] = np.where(runs_east, along, across)
    case.rows["north"] = np.where(runs_east, across, along)

    offsets = case.rng.permutation([-1, -0.8, -0.6, -0.4, 0.4, 0.6, 0.8, 1] + [0] * 16)
    case.rows["dirt"] += offsets[line_of_row]
    case.raise_field(1)
    case.rows["line"] = line_of_row + 1
    case.columns["line"] = lambda rows: rows.line
    case.set("input.line", "line")
    case.tolerance *= 1.25


@feature("method.axis_scale", in_interpolator=True)
def third_axis(case):
    """Each station is a profile of four depths, in a unit that is far smaller than the horizontal one."""
    level = case.repeat_rows(4)
    case.rows["depth"] = (level + case.rng.uniform(0.1, 0.9, len(level))) / 4
    case.nodes["depth"] = np.array([0.35, 0.65])
    case.terms.append(lambda places: 1 + np.sin(4 * places.depth + places.north / 50))
    case.set("method.axis_scale", "auto")


@feature("input.group", in_interpolator=True)
def group(case):
    """Each band across the square is one campaign, and a few rows do not say which."""

    def campaigns(rows):
        names = ((rows.east + rows.north) // 20).map("campaign {:.0f}".format)
        return names.where(np.arange(len(rows)) % 37 > 0)

    case.columns["campaign"] = campaigns
    case.checks.append(checks.check_groups_are_hidden)
    case.set("input.group", "campaign")


@feature("input.over")
def slices(case):
    """Each station reports for two members of an ensemble, whose fields differ."""
    case.members = 2
    case.rows["member"] = case.repeat_rows(case.members)
    case.terms.append(lambda places: places.member * (0.5 + places.east / 200))
    case.columns["member"] = lambda rows: rows.member.map("run {}".format)
    case.set("input.over", ["member"])


@feature("grid.hull")
def hull(case):
    """The survey leaves out the north of the grid. Its edge is dense, so that the hull is straight there."""
    case.rows = case.rows[case.rows.north < 76].reset_index(drop=True)
    case.rows["north"] = np.interp(case.rows.north, [0, 69, 76], [0, 69, 70.5])
    case.masks.append(lambda places: places.north > 70.5)
    case.set("grid.hull", True)


# What the field is like.


def relief(places):
    """A covariate with more detail than the points resolve."""
    return 500 + 500 * np.sin(places.north / 1.7 + 1.5 * np.sin(places.east / 15))


@feature("input.covariates", in_interpolator=True)
def covariates(case):
    """The field follows a relief that is known from a column at the points, and a raster at the targets."""
    case.terms.append(lambda places: 0.003 * relief(places))
    add_covariate(case, "relief", relief)


def forecast(places):
    """It has detail that the points do not resolve, and an error that they do."""
    return 1 + np.sin(places.east / 1.9 + np.sin(places.north / 13)) + places.north / 200


@feature("method.slopes", in_interpolator=True)
def first_guess(case):
    """The field is a forecast, less a smooth error."""
    case.terms.append(lambda places: forecast(places) - places.north / 200)
    add_covariate(case, "forecast", forecast)
    case.checks.append(checks.check_slope_is_fixed)
    case.set("method.slopes", {"forecast": 1})


def add_covariate(case, name, function):
    case.columns[name] = function
    case.set("input.covariates", [*case.settings.get("input.covariates", []), name])
    if "input.covariates" in case.settings:
        case.set(f"grid.covariates.{name}", write_raster(case, name, function))


def write_raster(case, name, function):
    """Returns its path. Targets lie on the centres of pixels, where the raster is exact."""
    pixel = 0.5
    centres = np.arange(-5, 105 + pixel, pixel)
    east, north = np.meshgrid(centres, centres[::-1])
    pixels = function(pd.DataFrame({"east": east.ravel(), "north": north.ravel()})).to_numpy()
    left, top = case.frame.in_grid(centres[0] - pixel / 2, centres[-1] + pixel / 2)
    transform = rasterio.Affine(pixel * case.frame.unit[0], 0, left, 0, -pixel * case.frame.unit[1], top)
    path = case.folder / f"{name}.tif"
    size = {"width": len(centres), "height": len(centres), "count": 1}
    with rasterio.open(path, "w", dtype="float64", crs=case.frame.crs, transform=transform, **size) as file:
        file.write(pixels.reshape(east.shape), 1)
    return str(path)


@feature("method.barriers", in_interpolator=True)
def barriers(case):
    """The field jumps at a fault, which runs between two rows of cells."""
    case.terms.append(lambda places: np.where(places.north > 50, 6.0, 0.0))
    case.set("method.barriers", case.write_geojson("fault.geojson", "LineString", [(-30, 50), (130, 50)]))


@feature("method.anisotropy", in_interpolator=True)
def anisotropy(case):
    """Narrow ridges run at 20° from east."""
    angle = np.radians(20)

    def ridges(places):
        across = places.north * np.cos(angle) - places.east * np.sin(angle)
        return 0.5 + 0.5 * np.sin(across / 2.5)

    case.terms.append(ridges)
    case.set("method.anisotropy", {"angle": 20, "ratio": 4})
    case.tolerance *= 2


@feature("grid.sampling")
def cell_means(case):
    """Each cell is as wide as a ripple of the field, whose crests lie on the nodes."""
    case.nodes["east"] = np.array([30.0, 70.0])
    case.terms.append(lambda places: 1 + np.cos(2 * np.pi * (places.east - 30) / 40))
    case.cell_means = True
    case.set("grid.sampling", "mean")
    case.tolerance *= 3


# What kind of value is measured.


@feature("method.transform", in_interpolator=True)
def log(case):
    """The value falls by orders of magnitude into a basin."""

    def basin(places):
        squared_distance = (places.east - 70) ** 2 + (places.north - 35) ** 2
        return 12 - 12 * np.exp(-squared_distance / 25**2)

    case.terms.append(basin)
    case.values["v"].scale = Exponential()
    case.set("method.transform", "log")
    case.tolerance *= 1.5


@feature("method.transform", in_interpolator=True)
def sqrt(case):
    """The value is 0 on the plain, where a fit of the value itself goes negative."""
    case.values["v"].scale = Square()
    case.set("method.transform", "sqrt")


@feature("method.transform", in_interpolator=True)
def angle(case):
    """The value is a direction that passes north."""
    case.values["v"].scale = Direction()
    case.set("method.transform", "angle")


@feature("method.kernel", in_interpolator=True)
def classes(case):
    """The value is a class, with codes whose differences mean nothing."""
    case.values["v"].scale = Classes([0, 100, 1, 101])
    case.set("method.kernel", "nearest")
    case.tolerance *= 30


@feature("method.per_value")
def second_value(case):
    """A second value is missing from a fifth of the rows, and needs another transform than the first."""
    case.rows["w_is_missing"] = case.rng.random(len(case.rows)) < 0.2
    if isinstance(case.values["v"].scale, Square):
        case.values["w"] = Value(Scale())
        case.set("method.per_value.w.transform", "none")
    else:
        case.values["w"] = Value(Square())
        case.set("method.per_value.w.transform", "sqrt")
    if isinstance(case.values["v"].scale, Classes):
        case.set("method.per_value.w.kernel", "cubic")
    case.tolerance *= 1.25


@feature("method.clip", in_interpolator=True)
def clip(case):
    """The top fifth of each value is cut off."""
    for name, value in case.values.items():
        values = value.scale.value(case.field(case.rows))
        value.ceiling = float(np.quantile(values, 4 / 5, method="lower"))
        key = "method.clip" if name == "v" else f"method.per_value.{name}.clip"
        case.set(key, {"max": value.ceiling})


@feature("method.clip", in_interpolator=True)
def local_clip(case):
    """A plain fit dips below the plain at the foot of the hills."""
    case.checks.append(checks.check_within_range)
    case.set("method.clip", "local")
    case.tolerance *= 1.5


# What is wrong with the measurements.


@feature("method.kernel", in_interpolator=True)
def tuned(case):
    """Every measurement is noisy, so an exact fit is poor."""
    case.rows["dirt"] += case.rng.normal(0, 0.1, len(case.rows))
    case.raise_field(0.4)
    case.set("method.kernel", "auto")
    case.tolerance *= 5.5


@feature("input.sigma", in_interpolator=True)
def sigma(case):
    """A fifth of the measurements are poor, and a column says so in each value's own units."""
    is_poor = case.rng.random(len(case.rows)) < 0.2
    case.rows["sigma"] = np.where(is_poor, 0.3, NOISE)
    case.rows["dirt"] += np.where(is_poor, case.rng.normal(0, 0.3, len(case.rows)), 0)
    case.raise_field(1.2)

    for name, value in case.values.items():

        def in_own_units(rows, scale=value.scale):
            return scale.sigma(case.measured_field(), rows.sigma)

        case.columns[f"{name}_sigma"] = in_own_units
        case.set(f"input.sigma.{name}", f"{name}_sigma")
    case.set("method.smoothing", "auto")
    case.tolerance *= 1.1


@feature("method.pooling", in_interpolator=True)
def pooling(case):
    """Close neighbours are fitted as their mean."""
    case.checks.append(checks.check_points_are_pooled)
    case.set("method.smoothing", "auto")
    usual_error = NOISE if "sigma" in case.rows else 1.0
    case.set("method.pooling", 3 * case.frame.length / usual_error)
    case.tolerance *= 1.5


@feature("input.outliers", in_interpolator=True)
def outliers(case):
    """One measurement in a hundred is a blunder."""
    case.rows.loc[50::100, "dirt"] += 4
    case.set("input.outliers", "drop")


@feature("input.duplicates")
def duplicates(case):
    """Each point is measured three times, and one of the three is far too high."""
    copy = case.repeat_rows(3)
    case.rows.loc[copy == 0, "dirt"] += 1
    case.set("input.duplicates", "median")


@feature("input.duplicates")
def corrections(case):
    """Each point is given three times, and only the last is right."""
    copy = case.repeat_rows(3)
    case.rows.loc[copy < 2, "dirt"] += 1
    case.set("input.duplicates", "last")
    case.tolerance *= 1.1


@feature("input.reduce")
def reduce(case):
    """Each point becomes three that lie in one block, and one of the three is far too low."""
    block = 0.5
    copy = case.repeat_rows(3)
    case.rows.loc[copy == 0, "dirt"] -= 1
    case.raise_field(1)
    for axis in "east", "north":
        centre = (case.rows[axis] // block + 0.5) * block
        case.rows[axis] += (centre - case.rows[axis]) * (0.2 + 0.15 * copy)

    spacing = [block * unit for unit in case.frame.unit]
    if "depth" in case.nodes:
        spacing.append(0.01)
    case.set("input.reduce", {"spacing": spacing})
    case.tolerance *= 1.25


@feature("grid.keep_missing")
def land(case):
    """The north is land. Its positions mirror those of the sea, so that the coast is straight."""
    sea = case.rows[case.rows.north < 80]
    mirrored = sea[sea.north > 60].assign(north=lambda rows: 160 - rows.north)
    case.rows = pd.concat([sea, mirrored], ignore_index=True)
    for name in case.values:
        case.rows[f"{name}_is_missing"] = case.rows.north > 80
    case.masks.append(lambda places: places.north > 80)
    case.set("grid.keep_missing", True)
    case.tolerance *= 1.25


# What is asked for.


@feature("grid.points", in_interpolator=True)
def listed_points(case):
    """The targets are a shuffled list of places beside the grid's nodes."""
    places = case.grid_places().sample(frac=1, random_state=case.rng).reset_index(drop=True)
    places[["east", "north"]] += case.rng.choice([-1, -0.5, 0.5, 1], (len(places), 2))
    case.listed = places
    path = case.folder / "targets.csv"
    case.positions(places).to_csv(path, index=False)
    case.set("grid.points", str(path))


@feature("grid.mask")
def mask(case):
    """A polygon leaves out the south-east of the grid."""
    corners = [(0, 0), (60, 0), (60, 30), (100, 30), (100, 100), (0, 100), (0, 0)]
    case.masks.append(lambda places: (places.east > 60) & (places.north < 30))
    case.set("grid.mask", case.write_geojson("mask.geojson", "Polygon", corners))


@feature("grid.mask")
def raster_mask(case):
    """A raster leaves out the south-west of the grid."""

    def is_outside(places):
        return (places.east < 25) & (places.north < 40)

    case.masks.append(is_outside)
    case.set("grid.mask", write_raster(case, "mask", lambda places: 1.0 - is_outside(places)))


@feature("output.layers", in_interpolator=True)
def layers(case):
    """The store also holds each value's standard errors and slopes."""
    case.checks += [checks.check_std, checks.check_gradient]
    case.set("output.layers", ["std", "surface_std", "gradient"])


@feature("output.shards")
def shards(case):
    """The store has several shards of several chunks, and the last of each is not full."""
    if case.listed is None:
        further_axes = [1] * (len(case.nodes) - 2)
        case.set("output.chunks", [6, 6, *further_axes])
        case.set("output.shards", [12, 12, *further_axes])
    else:
        case.set("output.chunks", [50])
        case.set("output.shards", [100])
    case.checks.append(checks.check_shards)


# The pairs that the docs rule out, with the key that the refusal must name.
REFUSED = {
    ("time_window", "line"): "input.line",
    ("line", "corrections"): "input.duplicates",
    ("corrections", "reduce"): "input.duplicates",
    ("time_window", "land"): "grid.keep_missing",
    ("line", "angle"): "input.line",
    ("line", "classes"): "input.line",
    ("covariates", "angle"): "input.covariates",
    ("covariates", "classes"): "input.covariates",
    ("first_guess", "angle"): "input.covariates",
    ("first_guess", "classes"): "input.covariates",
    ("daily_raster", "angle"): "input.covariates",
    ("daily_raster", "classes"): "input.covariates",
    ("cell_means", "classes"): "grid.sampling",
    ("cell_means", "listed_points"): "grid.sampling",
    ("log", "classes"): "method.transform",
    ("sqrt", "classes"): "method.transform",
    ("angle", "classes"): "method.transform",
    ("angle", "local_clip"): "method.clip",
}

# Features that combine in pairs, but not all at once.
REFUSED_TOGETHER = [
    {"time_window", "third_axis", "anisotropy"},  # a stated anisotropy takes at most three axes
]

# The pairs for which there is no job to write, or no truth to expect, with the reason.
MEANINGLESS = {
    ("sphere", "projection"): "A grid has one CRS.",
    ("log", "sqrt"): "A value has one transform. `second_value` puts two in one job.",
    ("log", "angle"): "A value has one transform.",
    ("sqrt", "angle"): "A value has one transform.",
    ("classes", "tuned"): "A value has one kernel.",
    ("classes", "pooling"): "Classes have no mean.",
    ("classes", "sigma"): "A class has no standard error.",
    ("classes", "outliers"): "The test for outliers passes over classes.",
    ("duplicates", "corrections"): "Points merge by one rule.",
    ("mask", "raster_mask"): "A grid has one mask.",
    ("clip", "local_clip"): "A value has one clip.",
    ("angle", "clip"): "Directions have no order, so none is above a bound.",
}
