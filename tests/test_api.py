import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rbfpipe
from tests.pipeline.jobs import Job, assert_same_bits, flat, interpolated, nodes, scatter, summary, table

CUBIC = {"coords": ["x", "y"], "values": ["z"], "kernel": "cubic", "dtype": "float64"}


def test_to_grid_equals_run(tmp_path):
    frame = table(scatter(300) * 3 + [10, 50], t=pd.to_datetime(["2024-01-01", "2024-01-02"] * 150))
    source, masks = {"crs": "EPSG:4326", "time": "t"}, {"spacing": 8000, "max_distance": 15_000}
    method, layers = {"kernel": "cubic", "smoothing": "auto"}, ["std", "distance", "gradient"]
    place = masks | {"crs": "EPSG:32632", "bounds": None}
    job = Job(tmp_path, frame, input=source, grid=place, method=method, output={"layers": layers})
    stored = rbfpipe.run(job.file())
    settings = CUBIC | source | masks | method | {"grid_crs": "EPSG:32632", "layers": layers}
    for data in frame, xr.Dataset.from_dataframe(frame):
        grid = rbfpipe.to_grid(data, **settings)
        assert_same_bits(grid, stored)
        assert summary(grid)["method"] == summary(stored)["method"]


def test_to_grid_takes_arrays_and_paths_and_can_be_saved(tmp_path):
    frame = table(scatter(100))
    before = frame.copy()
    bounds, method = np.array([[0, 1], [0, 0.5]]), {"smoothing": np.float32(0.5)}
    grid = rbfpipe.to_grid(frame, **CUBIC, shape=(np.int64(7), 13), bounds=bounds, method=method)
    np.testing.assert_array_equal(flat(grid), interpolated(frame, nodes(grid), kernel="cubic", smoothing=0.5))
    pd.testing.assert_frame_equal(frame, before)
    grid.to_netcdf(tmp_path / "grid.nc")
    assert_same_bits(rbfpipe.to_grid(frame, **CUBIC, like=tmp_path / "grid.nc", smoothing=0.5), grid)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (table(scatter(9)), {"spaceing": 1}, 'no keyword "spaceing". Did you mean "spacing"'),
        (table(scatter(9)), {}, "spacing"),
        (table(scatter(9)), {"spacing": 1, "values": ["zz"]}, 'no column "zz"'),
        (table(scatter(0)), {"spacing": 1}, "0 usable points"),
        (scatter(9), {"spacing": 1}, "DataFrame or an xarray Dataset"),
    ],
)
def test_to_grid_mistakes(data, settings, message):
    with pytest.raises(rbfpipe.InputError, match=message):
        rbfpipe.to_grid(data, **CUBIC | settings)


def test_run_warns_once_at_the_callers_line(tmp_path, recwarn):
    config = Job(tmp_path, table(scatter(2))).config()
    for _ in range(2):
        assert rbfpipe.run(config).z.notnull().all()
    assert [w.filename for w in recwarn if w.category is rbfpipe.RbfpipeWarning] == [__file__]


def test_run_names_the_configs_line(tmp_path):
    job = Job(tmp_path, table(scatter(9)), input={"values": ["zz"]})
    with pytest.raises(rbfpipe.InputError, match=r"job.yaml:\d+: input.values: "):
        rbfpipe.run(job.file())


@pytest.mark.slow
def test_a_plain_run_imports_no_heavy_library(tmp_path):
    script = (
        "import sys; from rbfpipe.config.load import load; from rbfpipe.pipeline.run import run_job;"
        "run_job(load(sys.argv[1]).config);"
        "print(*{'pandas', 'xarray', 'pyproj', 'matplotlib'} & {*sys.modules})"
    )
    command = [sys.executable, "-c", script, Job(tmp_path, table(scatter(50))).file()]
    assert subprocess.run(command, check=True, capture_output=True, text=True).stdout.split() == []
