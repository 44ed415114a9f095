"""The test for outliers where blunders are many, and in showery rain."""

import numpy as np
import pandas as pd
import pytest

from rbfpipe import Interpolator, RbfpipeWarning
from rbfpipe.model.stages import outliers
from rbfpipe.rbf.cleaning.outliers import OutlierTest, places_among
from rbfpipe.rbf.points.index import index_in_memory
from tests.pipeline.jobs import Job, scatter, summary, table, warned, wave

NOISE = 0.05
BLUNDERS = {
    "any value": lambda random, values: random.uniform(-8, 8, len(values)),
    "too high": lambda random, values: values + random.uniform(1, 5, len(values)),
    "one offset": lambda random, values: values + 1,
    "all sizes": lambda random, values: (
        values + random.choice([-1, 1], len(values)) * 10 ** random.uniform(0, 6, len(values))
    ),
    "code": lambda random, values: np.full(len(values), -999.0),
    "huge code": lambda random, values: np.full(len(values), 1e30),
}


def spoilt(points, share, kind="any value", seed=0):
    """Noisy values with blunders, and which those are."""
    random = np.random.default_rng(seed)
    values = wave(*points.T) + random.normal(0, NOISE, len(points))
    is_bad = random.random(len(points)) < share
    return np.where(is_bad, BLUNDERS[kind](random, values), values), is_bad


def suspects_of(points, values):
    """The suspects' places among the points, and what their neighbours predict."""
    rows = np.column_stack([points, np.ones(len(points)), values])
    index = index_in_memory(rows, 2, merge_distance=0.0)
    test = OutlierTest(index, 0.0, [np.arange(1)])
    found = test.suspects_among(index.rows(0, index.count), test.limits())
    return places_among(found.rows, rows, index.lattice), found.predicted_rows[:, -1]


def showers(points, seed):
    """Dry at three points in four. The showers are little wider than the points' spacing, and very skewed."""
    random = np.random.default_rng(seed)
    waves = np.cos(points @ random.normal(0, 50, (2, 40)) + random.uniform(0, 7, 40)).sum(axis=1) / 4.5
    wetness = np.maximum(waves - np.quantile(waves, 0.75), 0)
    return np.round(6 * wetness * random.lognormal(0, 0.6, len(points)), 1)


@pytest.mark.parametrize("kind", BLUNDERS)
@pytest.mark.parametrize(("count", "share"), [(400, 0.2), (3000, 0.03), (3000, 0.1), (3000, 0.2)])
def test_blunders_that_hide_one_another_are_found(count, share, kind):
    points = scatter(count, 2)
    values, is_bad = spoilt(points, share, kind)
    found, predicted = suspects_of(points, values)
    missed = np.setdiff1d(np.flatnonzero(is_bad), found)
    is_large = np.abs(values - wave(*points.T))[missed] > (0.4 if count > 400 else 0.8)
    # A few with one offset lie side by side, and look like a feature.
    assert is_large.sum() <= (0.03 * is_bad.sum() if kind == "one offset" else 0)
    assert np.count_nonzero(~is_bad[found]) <= 0.01 * count
    if kind != "huge code":  # the prediction is lost in its rounding
        assert np.quantile(np.abs(predicted - wave(*points[found].T)), 0.9) < 4 * NOISE


@pytest.mark.slow
@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_dropping_a_fifth_is_nearly_as_good_as_never_having_them(tmp_path, monkeypatch, crs):
    frame = table(points := scatter(4000))
    frame["z"], is_bad = spoilt(points, 0.2)

    def run(name, rows):
        return Job(
            tmp_path / name, rows, input={"outliers": "drop", "crs": crs}, method={"kernel": None}
        ).run()

    def error(grid):
        return float(((grid.z - wave(grid.x, grid.y)) ** 2).mean()) ** 0.5

    dropped = run("whole", frame)
    assert error(dropped) < 1.3 * error(run("clean", frame[~is_bad]))
    assert not warned(dropped, "overwhelmed")
    monkeypatch.setattr(outliers, "_SPAN_NUMBERS", 2000)
    np.testing.assert_allclose(run("pieces", frame).z, dropped.z, atol=1e-12)


@pytest.mark.parametrize("count", [20, 40, 60, 120])
def test_a_small_clean_survey_is_not_taken_for_a_spoilt_one(count):
    def basin(x, y):
        return -12 * np.exp(-16 * ((x - 0.7) ** 2 + (y - 0.35) ** 2))

    for seed in range(10):
        points, noise = scatter(count, seed), np.random.default_rng(seed).normal(0, NOISE, count)
        assert len(suspects_of(points, wave(*points.T) + noise)[0]) <= 1
        assert len(suspects_of(points, basin(*points.T) + noise)[0]) <= 4


def test_a_cliff_outlasts_many_blunders():
    points = scatter(3000, 3)
    values, is_bad = spoilt(points, 0.2, "code")
    found, _ = suspects_of(points, np.where(is_bad, values, values + 5 * (points[:, 0] > 0.4)))
    assert np.count_nonzero(is_bad[found]) == is_bad.sum() and np.count_nonzero(~is_bad[found]) <= 5


@pytest.mark.parametrize(
    ("share", "kind"), [(0.35, "any value"), (0.5, "too high"), (0.35, "code"), (0.5, "code")]
)
def test_an_overwhelmed_test_says_so(share, kind):
    values, _ = spoilt(points := scatter(1500), share, kind)
    with pytest.warns(RbfpipeWarning, match="overwhelmed"):
        Interpolator(points, values, outliers="drop")


def test_a_run_names_the_step_that_overwhelms_the_test(tmp_path):
    frame = table(points := scatter(600))
    days = [
        frame.assign(z=spoilt(points, share)[0], t=pd.Timestamp(2024, 1, day))
        for day, share in ((1, 0.1), (2, 0.4))
    ]
    grid = Job(tmp_path, pd.concat(days), input={"time": "t", "outliers": "drop"}).run()
    (message,) = warned(grid, "overwhelmed")
    assert "2024-01-02" in message and "2024-01-01" not in message and "input.where" in message
    assert summary(grid)["rows"]["outliers"] > 200


@pytest.mark.parametrize("seed", range(3))
def test_showers_are_no_suspects_but_blunders_among_them_are(seed):
    rain = showers(points := scatter(3000, seed), seed)
    assert len(suspects_of(points, rain)[0]) <= 2
    rain[[10, 20, 30]] = 4 * rain.max(), 9999, -9.9
    found, _ = suspects_of(points, rain)
    assert {10, 20, 30} <= set(found) and len(found) <= 5


def test_many_codes_in_rain_are_found():
    rain = showers(points := scatter(3000), 0)
    rain[::10] = 999
    found, _ = suspects_of(points, rain)
    assert set(range(0, 3000, 10)) <= set(found) and len(found) <= 302


def test_a_blunder_on_a_dry_day_is_found():
    rain = np.zeros(300)
    rain[[7, 70]] = 999
    assert sorted(suspects_of(scatter(300), rain)[0]) == [7, 70]
