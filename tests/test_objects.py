"""`to_grid` with objects in place of files."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import CRS

from rbfpipe import InputError, to_grid

X, Y = np.random.default_rng(0).uniform(0, 1000, (2, 60))
FRAME = pd.DataFrame({"x": X, "y": Y, "z": X + 2 * Y})
NODES = xr.Dataset(coords={"x": [200.0, 500, 900], "y": [300.0, 700]})


def test_a_data_array_onto_the_nodes_of_another_in_kilometres():
    data = xr.DataArray(X + 2 * Y, coords={"x": ("n", X), "y": ("n", Y)}, dims="n")
    axes = {name: (name, NODES[name].values / 1000, {"units": "km"}) for name in "yx"}
    like = xr.DataArray(np.zeros((2, 3)), axes, ["y", "x"]).assign_coords(utm=((), 0, CRS(32633).to_cf()))
    grid = to_grid(data, ["x", "y"], like=like, kernel="cubic")
    assert_allclose(grid["values"], 2 * NODES.y + NODES.x, rtol=1e-6)
    assert CRS.from_cf(grid.spatial_ref.attrs).to_epsg() == 32633


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pd.DataFrame, lambda table: pd.DataFrame(table).to_xarray()])
def test_a_dask_frame_onto_points(kind):
    points = kind({"x": [500.0, 100], "y": [20.0, 800], "name": ["a", "b"]})
    data = dask.dataframe.from_pandas(FRAME.assign(other=1), npartitions=3)
    assert_allclose(to_grid(data, ["x", "y"], ["z"], points=points, kernel="cubic").z, [540, 1700], rtol=1e-6)


@pytest.mark.slow
def test_a_covariate_as_a_data_array():
    axis = np.arange(0.0, 1001, 50)
    height = xr.DataArray(np.random.default_rng(1).random((21, 21)), {"y": axis, "x": axis})
    data = (5 - 3 * height).rename("z").to_dataframe().reset_index().sample(150, random_state=0)
    grid = to_grid(data, ["x", "y"], ["z"], like=NODES, covariates={"height": height}, kernel="linear")
    assert_allclose(grid.z, 5 - 3 * height.sel(x=NODES.x, y=NODES.y), atol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "key", "message"),
    [
        ({"spacing": -1}, "grid.spacing", "^spacing: "),
        ({"spacing": 9, "grid_crs": 4326}, "grid.crs", '^grid_crs: .*Set `crs="EPSG:4326"` .* `grid_crs`'),
        ({"like": FRAME.to_xarray()}, "grid.like", "^like: .*Use `points`"),
    ],
)
def test_errors_name_arguments_and_keep_their_keys(keywords, key, message):
    with pytest.raises(InputError, match=message) as caught:
        to_grid(FRAME, ["x", "y"], ["z"], **keywords)
    assert caught.value.key == key


def test_an_array_of_flags_as_the_mask():
    is_kept = (NODES.y < 500) | (NODES.x < 300)
    grid = to_grid(FRAME, ["x", "y"], ["z"], like=NODES, mask=is_kept, kernel="cubic")
    assert_allclose(grid.z, (2 * NODES.y + NODES.x).where(is_kept), rtol=1e-6)
