"""The stated error holds at the real targets, even where the holes are unlike those."""

from collections.abc import Callable
from typing import NamedTuple

import contourpy
import numpy as np
import pandas as pd
import pytest

import rbfpipe
from tests.pipeline.jobs import shrink, summary

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")

SEEDS = range(5)
PLAIN_KERNELS = "linear", "thin_plate_spline", "cubic"


class Result(NamedTuple):
    stated: float
    true: float
    covered: float  # the share of the nodes that are within 1.96 `std`
    method: dict


class Survey(NamedTuple):
    table: pd.DataFrame
    coords: list[str]
    truth: Callable
    keys: dict

    def grid(self, **keys):
        keys = self.keys | {"layers": ["std"], "dtype": "float64"} | keys
        return rbfpipe.to_grid(self.table, self.coords, ["v"], **keys)

    def result(self, **keys):
        grid = self.grid(**keys).transpose(..., *self.coords)
        filled = np.nonzero(np.isfinite(grid.v.values))
        places = filled[-len(self.coords) :]
        truth = self.truth(*(grid[axis].values[own] for axis, own in zip(self.coords, places, strict=True)))
        errors, found = grid.v.values[filled] - truth, summary(grid)
        return Result(
            stated=found["values"]["v"]["validation"]["rmse"],
            true=np.sqrt(np.mean(errors**2)),
            covered=np.mean(np.abs(errors) < 1.96 * grid.v_std.values[filled]),
            method=found["method"],
        )


def waves(seed, length, count=40):
    """A smooth random function of two coordinates, with a spread of about 1."""
    random = np.random.default_rng(seed)
    numbers, phases = random.normal(size=(count, 2)) / length, random.uniform(0, 2 * np.pi, count)
    return lambda x, y: (
        np.sqrt(2 / count)
        * sum(np.cos(a * x + b * y + phase) for (a, b), phase in zip(numbers, phases, strict=True))
    )


def casts(seed, count=400):
    """Ocean temperatures at standard depths. Each cast is a little off, most at the surface."""
    random, eddies = np.random.default_rng(seed), waves(seed, 2.2)
    depths = np.r_[5:200:5, 200:1001:25.0]

    def truth(lon, lat, depth):
        return 3 + (27.5 - 0.35 * lat) * np.exp(-depth / (450 + 60 * eddies(lon, lat)))

    lon, lat, offset = np.repeat(
        [random.uniform(-60, -20, count), random.uniform(10, 50, count), random.normal(0, 0.3, count)],
        len(depths),
        axis=1,
    )
    depth = np.tile(depths, count)
    measured = truth(lon, lat, depth) + offset * np.exp(-depth / 600)
    table = pd.DataFrame({"lon": lon, "lat": lat, "depth": depth, "v": measured})
    keys = {"crs": 4326, "spacing": [2, 2, 200], "bounds": [[-58, -22], [12, 48], [100, 900]]}
    return Survey(table, ["lon", "lat", "depth"], truth, keys | {"axis_scale": "auto"})


def valley(seed, step=15.0):
    """Contours every 10 m, on the walls of a valley whose flat floor lies 5 m below the lowest."""
    spurs = waves(seed, 210)

    def truth(x, y):
        return 105 + 0.3 * np.maximum(np.abs(y - 1500 - 200 * np.sin(x / 400)) - 300 + 40 * spurs(x, y), 0)

    axis = np.arange(0, 3001, step)
    contours = contourpy.contour_generator(axis, axis, truth(*np.meshgrid(axis, axis)))
    table = pd.concat(
        pd.DataFrame({"x": line[:, 0], "y": line[:, 1], "v": height})
        for height in np.arange(110.0, 600, 10)
        for line in contours.lines(height)
    )
    return Survey(table, ["x", "y"], truth, {"spacing": step, "bounds": [[0, 3000]] * 2})


def corridor(seed):
    """A winding road of 12 km, with seven points across it every 10 m, rounded to millimetres."""
    hills = waves(seed, 120)

    def truth(x, y):
        return 200 + 5 * hills(x, y)

    heading = 0.7 + 0.5 * np.sin(np.arange(1200) / 150)
    across = np.arange(-30, 31, 10.0)[:, None]
    x = (10 * np.cumsum(np.cos(heading)) - across * np.sin(heading)).ravel()
    y = (10 * np.cumsum(np.sin(heading)) + across * np.cos(heading)).ravel()
    table = pd.DataFrame({"x": x, "y": y, "v": truth(x, y)}).round(3)
    return Survey(table, ["x", "y"], truth, {"spacing": 4, "max_distance": 10})


def tracks(count=16, length=150):
    """Parallel tracks that each have an offset, which no crossing shows."""
    random, truth = np.random.default_rng(0), waves(0, 0.5)
    track = np.arange(count).repeat(length)
    x, y = random.random(len(track)), track / (count - 1)
    table = pd.DataFrame(
        {"x": x, "y": y, "v": truth(x, y) + random.normal(0, 0.3, count)[track], "track": track}
    )
    return Survey(table, ["x", "y"], truth, {"shape": [40, 40], "kernel": "linear"})


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [casts, valley, corridor])
def test_tuning_is_about_as_good_as_any_plain_kernel_and_knows_its_error(make, seed):
    survey = make(seed)
    tuned = survey.result()
    scale = {"axis_scale": [1, 1, 3000]} if make is casts else {}
    best = min(survey.result(kernel=kernel, **scale).true for kernel in PLAIN_KERNELS)
    assert tuned.true < 1.3 * best
    assert tuned.stated / 2 < tuned.true < 2 * tuned.stated


def test_a_stated_kernel_that_digs_between_contours_owns_up():
    survey = valley(0, step=60)
    found = survey.result(kernel="cubic", outliers="keep")
    assert found.stated / 2 < found.true < 2 * found.stated
    assert found.covered > 0.9


@pytest.mark.slow
def test_the_allowance_counts_for_the_limit_and_for_each_time_step():
    survey = valley(0, step=60)
    days = pd.concat(survey.table.assign(day=day) for day in pd.date_range("2020-01-01", periods=2))
    true = survey.result(kernel="cubic").true
    grid = survey._replace(table=days).grid(kernel="cubic", time="day")
    assert all(step["rmse"] > true / 3 for step in summary(grid)["values"]["v"]["validation"]["worst_steps"])
    with pytest.raises(rbfpipe.QualityError):
        survey.grid(kernel="cubic", max_rmse={"v": true / 2})


@pytest.mark.slow
def test_the_interpolator_falls_back_too():
    survey = valley(0, step=30)
    surface = rbfpipe.Interpolator(survey.table[["x", "y"]], survey.table.v, kernel="auto")
    assert surface.method["kernel"] == "linear"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slope", [0, 20])
def test_a_smooth_field_is_not_doubted_in_a_gap_or_beyond_its_edge(seed, slope):
    x, y = np.random.default_rng(seed).random((2, 3000))
    hills = waves(seed, 0.15)

    def truth(x, y):
        return hills(x, y) + slope * x

    table = pd.DataFrame({"x": x, "y": y, "v": truth(x, y)})[np.hypot(x - 0.5, y - 0.5) > 0.09]
    survey = Survey(table, ["x", "y"], truth, {"shape": [80, 80], "bounds": [[-0.04, 1.04]] * 2})
    assert survey.result().true < 0.6 * survey.result(kernel="linear").true


@pytest.mark.slow
def test_noise_is_not_taken_for_a_gap_even_with_the_targets_on_the_points():
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, 70)] * 2))
    truth = waves(0, 0.2)
    table = pd.DataFrame({"x": x, "y": y, "v": truth(x, y) + np.random.default_rng(0).normal(0, 0.5, len(x))})
    assert Survey(table, ["x", "y"], truth, {"shape": [70, 70]}).result().stated == pytest.approx(
        0.5, rel=0.1
    )


def test_the_error_of_named_tracks_includes_their_offsets():
    survey = tracks()
    alone, grouped = survey.result(), survey.result(group="track")
    assert alone.stated < alone.true == grouped.true < grouped.stated < 2 * grouped.true


@pytest.mark.slow
@pytest.mark.parametrize(
    "spell",
    [
        lambda track: "T" + track.astype(str),
        lambda track: track / 4,
        lambda track: pd.to_datetime(track, unit="D"),
    ],
    ids=["text", "fractions", "dates"],
)
def test_groups_of_any_type_and_lines_and_points_out_of_core_give_one_error(spell, monkeypatch):
    survey = tracks(length=600)
    expected = survey.result(group="track").stated
    assert survey.result(line="track").stated == expected
    shrink(monkeypatch)
    monkeypatch.setattr("rbfpipe.rbf.points.index._BLOCK_POINTS", 64)
    spelt = survey._replace(table=survey.table.assign(track=spell(survey.table.track)))
    assert spelt.result(group="track").stated == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["all the same", None])
def test_one_group_or_none_changes_nothing(name):
    survey = tracks()
    named = survey._replace(table=survey.table.assign(track=name))
    assert named.result(group="track") == survey.result()


@pytest.mark.slow
def test_profiles_show_a_slope_on_a_covariate_that_is_constant_along_each():
    random = np.random.default_rng(0)
    places, height = random.random((80, 2)).repeat(20, axis=0), random.uniform(0, 1000, 80).repeat(20)
    points = np.column_stack([places, np.tile(np.arange(20), 80) / 1000])
    values = waves(0, 0.4)(*places.T) - 0.0065 * height + random.normal(0, 0.3, len(height))
    surface = rbfpipe.Interpolator(points, values, kernel="linear", covariates=height)
    assert surface.slopes[0] == pytest.approx(-0.0065, rel=0.05)
