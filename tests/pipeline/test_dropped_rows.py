"""A dropped row is counted under the rule that dropped it, and messages name that rule."""

import laspy
import numpy as np
import pytest
import xarray as xr

from rbfpipe import InputError
from tests.pipeline.jobs import Job, scatter, summary, table, warned


def test_each_row_is_counted_under_its_first_rule(tmp_path):
    frame = table(scatter(100), ship="A", depth=1.0).astype({"z": object})
    frame.loc[:9, "ship"] = "B"
    frame.loc[5:19, "depth"] = 9.0
    frame.loc[15:49, "x"] = -99
    frame.loc[45:54, "z"] = -99
    frame.loc[55:56, "z"] = "M"
    frame.loc[57:59, "z"] = ""
    job = Job(tmp_path, input={"where": {"ship": ["A"], "depth": {"max": 2}}, "nodata": [-99, "M"]})
    job.write(frame, "a.csv")
    grid = job.run()
    entry = summary(grid)["values"]["z"]
    assert entry["dropped_by"] == {
        'input.where on "ship"': 10,
        'input.where on "depth"': 10,
        'input.nodata of "x"': 30,
        'input.nodata of "z"': 7,
    }
    assert (entry["rows"]["filtered"], entry["rows"]["missing"], entry["rows"]["used"]) == (20, 40, 40)


def test_a_valid_range_is_named(tmp_path):
    x, y = scatter(100).T
    east, z = np.where(np.arange(100) < 40, -x, x), np.where(np.arange(100) >= 90, -1.0, y)
    z[89] = np.nan
    variables = {"x": ("n", east, {"valid_min": 0}), "y": ("n", y), "z": ("n", z, {"valid_range": [0, 1]})}
    job = Job(tmp_path)
    xr.Dataset(variables).to_netcdf(tmp_path / "in" / "a.nc")
    grid = job.run()
    assert summary(grid)["values"]["z"]["dropped_by"] == {
        'the valid range of "x"': 40,
        'the valid range of "z"': 10,
    }
    assert warned(grid, '10 of 100 rows lie outside the valid range of "z"')
    assert warned(grid, '40 through the valid range of "x"')
    assert not warned(grid, "blank cell")


def test_lidar_that_is_all_noise_does_not_blame_a_filter_that_is_not_there(tmp_path):
    las = laspy.LasData(laspy.LasHeader(point_format=6, version="1.4"))
    las.x, las.y, las.z = scatter(10, dim=3).T
    las.classification = np.full(10, 7)
    las.withheld = np.arange(10) < 3
    job = Job(tmp_path)
    las.write(tmp_path / "in" / "a.las")
    with pytest.raises(InputError, match=r"3 were removed by the withheld flag, 7 .* the classes for noise"):
        job.run()
