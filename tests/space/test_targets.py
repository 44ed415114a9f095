import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe.errors import InputError
from rbfpipe.space import CurvilinearGrid

NAMES = ("x", "y", "z")


@pytest.fixture(params=["regular", "curvilinear", "points"])
def targets(request, job):
    rng = np.random.default_rng(0)
    if request.param == "regular":
        return job(coords=NAMES, shape=[7, 13, 4], bounds=[[0, 1], [2, 3], [-5, 0]]).targets()
    if request.param == "points":
        return job(coords=NAMES, points="a.csv").targets(points=list(rng.random((3, 9))))
    arrays = (*rng.random((2, 13, 7)), np.arange(4.0))
    return CurvilinearGrid(NAMES, job(coords=NAMES).space.axis_attrs(), arrays, ("j", "i"))


def test_columns_match_xarrays_broadcast(targets):
    cube = xr.DataArray(np.zeros(targets.shape), dims=targets.dims).assign_coords(targets.coordinates())
    expected = [cube[name].broadcast_like(cube).transpose(*targets.dims).values.ravel() for name in NAMES]
    assert_array_equal(targets.columns(), expected)
    picks = np.array([0, targets.size - 1, 5, 5])
    assert_array_equal(targets.take(picks), np.array(expected)[:, picks])


def test_a_window_holds_the_same_bits(targets):
    region = (slice(1, 3), slice(5, 99), slice(2, 3))[: len(targets.shape)]
    window = pickle.loads(pickle.dumps(targets.window(region)))
    expected = [column.reshape(targets.shape)[region] for column in targets.columns()]
    assert (type(window), window.dims, window.shape) == (type(targets), targets.dims, expected[0].shape)
    assert_array_equal(window.columns(), [column.ravel() for column in expected])


def test_a_window_of_a_large_grid_is_small(job):
    grid = job(spacing=1, bounds=[[0, 10**5], [0, 2 * 10**5]]).targets()
    assert (grid.dims, grid.shape) == (("y", "x"), (200_001, 100_001))
    assert grid.describe() == "100,001 × 200,001 nodes (x 0 to 100000 by 1, y 0 to 200000 by 1)"
    assert len(pickle.dumps(grid.window((slice(10, 20), slice(30, 40))))) < 2000


def test_listed_points_are_projected_and_keep_their_rows(job):
    made = job(4326, grid_crs=32612, points="a.csv")
    targets = made.targets([0], [80], points=[np.array([-111, np.nan, 249]), np.zeros(3)])
    assert (targets.dims, targets.shape) == (("point",), (3,))
    assert_allclose(targets.columns()[0], [5e5, np.nan, 5e5])
    assert "1 of 3 rows" in made.warnings[0]


@pytest.mark.parametrize(("lat", "words"), [([], "no row"), ([np.nan], "no row"), ([120.0], "swapped")])
def test_unusable_lists_blame_grid_points(job, lat, words):
    with pytest.raises(InputError, match=words) as caught:
        job(4326, points="a.csv").targets(points=[np.zeros(len(lat)), np.array(lat)])
    assert caught.value.key == "grid.points"
