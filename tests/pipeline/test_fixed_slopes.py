"""`method.slopes`: covariates whose slopes are stated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator

from rbfpipe import InputError, Interpolator
from tests.pipeline.jobs import Job, flat, nodes, scatter, summary, table, warned, wave
from tests.pipeline.test_covariates import LAPSE, as_dataset, terrain
from tests.pipeline.test_trends import SUMMIT, inversion, slopes, summit_job, weather

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")


def guess(x, y):
    return 3 * np.sin(61 * x) * np.sin(43 * y + 1)


def test_the_surface_is_the_guess_plus_scipys_fit_of_the_departures():
    points, targets = scatter(60), scatter(40, seed=1)
    values = wave(*points.T) + 0.7 * guess(*points.T)
    far_beyond = 10 * guess(*targets.T)
    expected = RBFInterpolator(points, values - guess(*points.T))(targets) + far_beyond

    surface = Interpolator(points, values, covariates=guess(*points.T), slopes={0: 1})
    named = Interpolator(points, values, covariates=pd.DataFrame({"g": guess(*points.T)}), slopes={"g": 1})
    again = Interpolator(points, values, covariates=guess(*points.T), **surface.method)
    for one in surface, named, again, pickle.loads(pickle.dumps(named)):
        np.testing.assert_allclose(one(targets, far_beyond), expected, atol=1e-8)
        assert one.slopes.tolist() == [1]


def test_the_other_covariates_are_fitted_to_what_it_leaves():
    x, y = (points := scatter(300)).T
    forecast = guess(x, y) + LAPSE / 2 * terrain(x, y)  # it knows half of the lapse rate
    values = wave(x, y) + guess(x, y) + LAPSE * terrain(x, y)
    surface = Interpolator(points, values, covariates=np.c_[terrain(x, y), forecast], slopes={1: 1})
    np.testing.assert_allclose(surface.slopes, [LAPSE / 2, 1], rtol=0.02)


def test_a_fixed_slope_never_bends_and_holds_beyond_the_range_in_an_append_too(tmp_path):
    job = summit_job(tmp_path, weather([inversion] * 3, noise=0.1))
    sections = {"method": {"slopes": {"height": 0.005}}, "output": {"mode": "append"}}
    assert summary(job.run(**sections))["method"]["slopes"] == {"height": 0.005}
    job.write(weather([0.0], noise=0, first_day=3).head(2), "later.parquet")  # two points with one value
    grid = job.run(**sections)
    np.testing.assert_allclose(slopes(grid), [0.005] * 4)
    assert terrain(*scatter(50).T).max() < SUMMIT and not warned(grid, "beyond the range")
    with pytest.raises(InputError, match=r"method\.slopes: cannot append"):
        job.run(output={"mode": "append"})


@pytest.mark.slow
def test_each_value_has_its_own_and_a_harmful_one_is_warned_of(tmp_path):
    x, y = (points := scatter(200)).T
    z = wave(x, y) + guess(x, y)
    as_dataset(guess, name="guess").to_netcdf(tmp_path / "guess.nc")
    grid = Job(tmp_path, table(points, z, tenth=z / 10, free=z / 10)).run(
        input={"values": ["z", "tenth", "free"], "covariates": ["guess"]},
        grid={"covariates": {"guess": str(tmp_path / "guess.nc")}},
        method={"slopes": {"guess": 1}, "per_value": {"free": {"slopes": {}}}},
    )
    truth = wave(*nodes(grid).T) + guess(*nodes(grid).T)
    assert np.std(flat(grid) - truth) < 0.02 and np.std(10 * flat(grid, "free") - truth) < 0.03
    assert [message.split(":")[0] for message in warned(grid, "method.slopes")] == ['"tenth"']


def test_a_slope_of_no_covariate_is_refused(tmp_path):
    job = summit_job(tmp_path, None)
    with pytest.raises(InputError, match=r'method\.slopes\.hieght: .*Did you mean "height"'):
        job.run(method={"slopes": {"hieght": 1}})
    with pytest.raises(InputError, match=r'slopes\.1: "1" is not one of the covariates'):
        Interpolator(scatter(9), np.ones(9), covariates=np.arange(9), slopes={1: 1})
