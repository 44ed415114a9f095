"""Trends that are pooled over time steps, that bend, and that meet targets beyond the covariate's range."""

import pickle

import numpy as np
import pandas as pd
import pytest

from rbfpipe import Interpolator
from tests.pipeline.jobs import Job, flat, nodes, scatter, shrink, summary, table, warned
from tests.pipeline.test_covariates import as_dataset, terrain

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
slow = pytest.mark.slow
LAPSE, SUMMIT, DAYS = -0.005, 3000.0, 40
SMOOTH = {"kernel": "linear", "smoothing": 3}


def inversion(height):
    return np.interp(height, [400, 1200, 3000], [-8, 2, -10])


def weather(profiles, noise, site=0.0, present=1.0, first_day=0):
    """Fifty stations. Each day has a slope or a function of height, and a station's `site` error recurs."""
    network, rng = np.random.default_rng(0), np.random.default_rng(first_day + 1)
    points, bias, useless = network.random((50, 2)), site * network.normal(size=50), network.normal(size=50)
    height, days = terrain(*points.T), []
    for day, profile in enumerate(profiles, first_day):
        z = (profile(height) if callable(profile) else profile * height) + bias + rng.normal(0, noise, 50)
        time = pd.Timestamp(2024, 1, 1) + pd.Timedelta(days=day)
        days.append(table(points, z, height=height, useless=useless, t=time)[rng.random(50) < present])
    return pd.concat(days)


def summit_job(folder, frame, covariates=("height",)):
    """Its two targets share a position, and are at the stations' middle height and far above them all."""
    source = {"time": "t", "covariates": list(covariates), "outliers": "keep"}
    grid = {"points": str(folder / "targets.csv"), "spacing": None, "bounds": None}
    job = Job(folder, frame, input=source, grid=grid, method=SMOOTH)
    pd.DataFrame({"x": 0.5, "y": 0.5, "height": [1000, SUMMIT], "useless": 0}).to_csv(grid["points"])
    return job


def slopes(grid, name="z"):
    return np.diff(grid[name].values, axis=1)[:, 0] / (SUMMIT - 1000)


def test_a_steady_slope_does_not_flicker_and_an_append_keeps_it(tmp_path):
    job = summit_job(tmp_path, weather([LAPSE] * DAYS, noise=3))
    grid = job.run(output={"mode": "append"})
    np.testing.assert_allclose(slopes(grid), LAPSE, rtol=0.2)  # one day alone is off by half of it
    assert summary(grid)["values"]["z"]["beyond_covariates"] == DAYS and warned(grid, "beyond the range")
    job.write(weather([LAPSE] * 2, noise=3, present=0.15, first_day=DAYS), "later.parquet")
    np.testing.assert_allclose(
        slopes(job.run(output={"mode": "append"}))[-2:], slopes(grid).mean(), rtol=0.05
    )


@slow
@pytest.mark.parametrize(
    ("true", "options", "most"),
    [
        (LAPSE + 0.003 * np.sin(np.arange(DAYS) / 6), {"noise": 0.5}, 0.0018),
        (0.003 * np.sin(np.arange(DAYS) / 6), {"noise": 0.5}, 0.0018),
        (np.where(np.arange(DAYS) == 9, 0.005, LAPSE), {"noise": 1}, 0.0018),
        (np.where(np.arange(DAYS) % 4, LAPSE, 0), {"noise": 0}, 1e-9),
        (np.full(DAYS, LAPSE), {"noise": 1, "present": 0.15}, 0.0015),
    ],
    ids=["seasons", "changing sign", "one odd day", "dry days", "few stations"],
)
def test_a_step_departs_as_far_as_its_data_shows(tmp_path, true, options, most):
    grid = summit_job(tmp_path, weather(true, **options), ["height", "useless"]).run()
    np.testing.assert_allclose(slopes(grid), true, atol=most)
    assert not summary(grid)["values"]["z"]["covariates"]["useless"]["used"]


@slow
def test_errors_that_recur_are_no_new_evidence(tmp_path):
    frame = weather([0.0] * DAYS, noise=0.1, site=1).eval(f"steep = z + {LAPSE} * height")
    values = summary(summit_job(tmp_path, frame).run(input={"values": ["z", "steep"]}))["values"]
    assert not values["z"]["covariates"]["height"]["used"]
    of_one_day = 1 / frame.height.std() / 50**0.5
    assert 0.8 * of_one_day < values["steep"]["covariates"]["height"]["standard_error"] < 2 * of_one_day


@slow
def test_a_day_with_an_inversion_bends_alone(tmp_path):
    found = slopes(summit_job(tmp_path, weather([LAPSE] * 9 + [inversion], noise=0.2)).run())
    np.testing.assert_allclose(found[:9], LAPSE, rtol=0.1)
    assert -0.004 < found[9] < 0.001  # its slope among most stations is 0.0125


@slow
def test_a_day_without_its_high_stations_has_the_pooled_bend_and_its_own_slope(tmp_path):
    frame = weather([inversion] * 9 + [lambda height: 1.5 * inversion(height)], noise=0.1)
    frame = frame[(frame.t < frame.t.max()) | (frame.height < 1100)]
    job = summit_job(tmp_path, frame)
    pd.DataFrame({"x": 0.5, "y": 0.5, "height": [800, 900, 1300, 1400]}).to_csv(tmp_path / "targets.csv")
    low, _, high = np.diff(job.run().z.values[-1]) / 100
    assert low == pytest.approx(1.5 * 0.0125, rel=0.1) and high < 0.5 * low


@slow
def test_time_windows_pool_too(tmp_path):
    job = summit_job(tmp_path, weather([LAPSE] * 20, noise=3))
    grid = job.run(input={"time_window": "1D"}, method={"time_scale": 0.01})
    np.testing.assert_allclose(slopes(grid), LAPSE, rtol=0.3)


def valley_stations(profile, seed, count=150):
    """None is above 1,500 m, and the targets go up to 2,400 m."""
    points, targets = scatter(count, seed), scatter(1000, 99)
    heights, rng = 400 + 1100 * scatter(count, seed + 50)[:, 0], np.random.default_rng(seed)
    z = profile(heights) + points[:, 0] + rng.normal(0, 0.3, count)
    above = 400 + 2000 * rng.random(1000)
    return points, z, heights, targets, above, profile(above) + targets[:, 0]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 5))])
@pytest.mark.parametrize("powers", [[1], [1, 2]], ids=["height", "and its square"])
@pytest.mark.parametrize(
    ("profile", "most"),
    [(inversion, 0.8), (lambda h: 5 * np.tanh((h - 700) / 300), 0.3), (lambda h: LAPSE * h, 0.1)],
    ids=["inversion", "saturation", "lapse"],
)
def test_a_trend_helps_beyond_the_range_too(profile, most, powers, seed):
    points, z, heights, targets, above, true = valley_stations(profile, seed)
    plain = Interpolator(points, z, outliers="keep", **SMOOTH)(targets)
    surface = Interpolator(points, z, covariates=heights[:, None] ** powers, outliers="keep", **SMOOTH)
    found = surface(targets, above[:, None] ** powers)
    assert np.linalg.norm(found - true) < most * np.linalg.norm(plain - true)


def test_a_bent_trend_is_continuous_and_its_std_and_pickle_agree():
    points, z, heights, *_ = valley_stations(inversion, 0)
    surface = Interpolator(points, z, covariates=heights, **SMOOTH)
    above = np.arange(0.0, 3000)
    place = np.full((len(above), 2), 0.5)
    found = surface(place, above)
    assert np.abs(np.diff(found)).max() < 0.015 and np.ptp(found[2000:]) < 1e-9
    assert (np.abs(found - 0.5 - inversion(above)) < 2.5 * surface.std(place, above))[400:].all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(surface))(place, above), found)


@slow
def test_a_bent_trend_out_of_core_with_its_gradient(tmp_path, monkeypatch):
    shrink(monkeypatch)
    points = scatter(4000)
    points = points[(terrain(*points.T) < 1450) & (np.hypot(*(points - 0.5).T) > 0.2)]  # a gap needs anchors
    frame = table(points, inversion(terrain(*points.T)) + points[:, 0], height=terrain(*points.T))
    as_dataset().to_netcdf(tmp_path / "dem.nc")
    rasters = {"covariates": {"height": str(tmp_path / "dem.nc")}}
    job = Job(
        tmp_path, frame, input={"covariates": ["height"]}, grid=rasters, output={"layers": ["gradient"]}
    )
    grid = job.run()
    entry, targets = summary(grid)["values"]["z"], nodes(grid)
    assert min(abs(knot - 1200) for knot in entry["covariates"]["height"]["bends"]) < 60
    height = terrain(*targets.T)
    assert entry["beyond_covariates"] == ((height > frame.height.max()) | (height < frame.height.min())).sum()
    assert not warned(grid, "No point supports")

    surface = Interpolator(points, frame.z, covariates=frame.height)
    np.testing.assert_allclose(flat(grid), surface(targets, height), atol=1e-4)
    east = targets + np.array([1e-7, 0])
    differences = (surface(east, terrain(*east.T)) - surface(targets, height)) / 1e-7
    np.testing.assert_allclose(flat(grid, "z_dx"), differences, atol=0.02 * np.abs(differences).max())
