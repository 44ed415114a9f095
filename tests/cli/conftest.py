import numpy as np
import pandas as pd
import pytest

JOB = """\
input:
  path: a.csv
  coords: [lon, lat]
  values: [depth]
  crs: EPSG:4326
grid:
  spacing: 0.1
method:
  kernel: cubic
output:
  path: out.zarr
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A working job.yaml and its a.csv, in the current folder."""
    monkeypatch.chdir(tmp_path)
    east, north = np.random.default_rng(0).random((2, 60))
    table = {"lon": 120 + 2 * east, "lat": 30 + north, "depth": np.sin(3 * east) + north}
    days = [f"2024-01-0{1 + row % 3}" for row in range(60)]
    pd.DataFrame(table | {"ship": "Meteor", "day": days}).to_csv("a.csv", index=False)
    (tmp_path / "job.yaml").write_text(JOB)
    return tmp_path / "job.yaml"
