"""CF's ragged arrays with room to spare, and `select` among their instances."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rbfpipe import InputError

X = np.array([10.0, 20.0, 30.0, np.nan])  # the last station is room to spare
OWNERS = np.array([0, 0, 1, 2, 2, 2])
Z = np.arange(6.0)


def write(path, is_indexed, fill):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("station", 4)
        file.createDimension("obs", 8)
        for name in "xy":
            file.createVariable(name, "f8", "station")[:] = X
        file.createVariable("z", "f8", "obs")[:6] = Z
        link = file.createVariable("link", "i4", "obs" if is_indexed else "station", fill_value=fill)
        if is_indexed:
            link.instance_dimension = "station"
            link[:6] = OWNERS
        else:
            link.valid_max = 1  # stale
            link.sample_dimension = "obs"
            link[:3] = np.bincount(OWNERS)
    return path


@pytest.mark.parametrize("fill", [None, -1, 9999])
@pytest.mark.parametrize("is_indexed", [True, False])
def test_room_to_spare_is_left_out(tmp_path, load, is_indexed, fill):
    found = load(write(tmp_path / "a.nc", is_indexed, fill))
    assert_array_equal(found.table, np.column_stack([X[OWNERS], X[OWNERS], Z]))
    assert found.batches[0].filtered_by == {"CF's rule for spare room": 2}


@pytest.mark.parametrize("station", [2, -3])
@pytest.mark.parametrize("is_indexed", [True, False])
def test_select_keeps_the_samples_of_one_instance(tmp_path, load, is_indexed, station):
    found = load(write(tmp_path / "a.nc", is_indexed, -1), select={"station": station})
    assert_array_equal(found.table[:, 2], Z[station % 4 == OWNERS])
    assert (found.table[:, 0] == X[station]).all()


def test_select_among_the_samples_is_refused(tmp_path, load):
    with pytest.raises(InputError, match=r"input.select.obs: .*ragged"):
        load(write(tmp_path / "a.nc", True, -1), select={"obs": 1})
