"""Signs that a file was misunderstood, and names that a store cannot hold."""

import numpy as np
import pandas as pd
import pytest

from rbfpipe import InputError
from tests.cli.invoke import succeed
from tests.pipeline.jobs import Job, scatter, shrink, summary, table, warned


@pytest.mark.slow
@pytest.mark.parametrize("out_of_core", [False, True])
def test_merged_points_that_disagree(tmp_path, monkeypatch, out_of_core):
    if out_of_core:
        shrink(monkeypatch)
    frame, random = table(scatter(600)), np.random.default_rng(0)
    days = pd.concat(
        frame.assign(t=2020 + k, z=frame.z + 10 * k, w=frame.z + random.normal(0, 0.1, 600)) for k in range(3)
    )
    job = Job(tmp_path, days, input={"values": ["z", "w"]})
    (message,) = warned(job.run(), "were merged")
    assert '"z": 1,200 points' in message and "differ by about 10," in message and "input.time" in message
    assert not warned(job.run(input={"time": "t"}), "were merged")


def test_blank_positions_below_a_stations_first_row(tmp_path):
    frame = table(scatter(120))
    frame.loc[frame.index % 4 > 0, ["x", "y"]] = np.nan
    assert warned(Job(tmp_path, frame).run(), "90 of 120 rows have a value but no position")


@pytest.mark.slow
def test_names_that_a_store_cannot_hold(tmp_path):
    names = {
        "Nitrate (mg/L)": "Nitrate_mg_L_2",
        "Nitrate_mg_L": "Nitrate_mg_L",
        "% sand": "percent_sand",
        "time": "time_2",
    }
    frame = table(scatter(50), t=pd.Timestamp(2024, 1, 1)).rename(columns={"x": "x/km"})
    frame = frame.assign(**{name: float(k) for k, name in enumerate(names)})
    source = {"coords": ["x/km", "y"], "values": list(names), "time": "t"}
    job = Job(tmp_path, frame, input=source, output={"layers": ["std", "gradient"], "mode": "append"})
    job.run()
    job.write(frame.assign(t=pd.Timestamp(2024, 1, 2)), "next.csv")
    grid = job.run()
    for k, (column, name) in enumerate(names.items()):
        np.testing.assert_allclose(grid[name], np.full((2, 41, 41), k), atol=1e-9)
        assert grid[name].attrs.get("long_name", name) == column and f"{name}_dx_km" in grid
    assert summary(grid)["renamed"]["x/km"] == "x_km"
    succeed("report", job.store, "--value", "% sand")
    succeed("export", job.store, tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("source", "key"),
    [
        ({"nodata": {"zz": [-99]}}, "input.nodata.zz"),
        ({"units": {"lon": "radians"}}, "input.units.lon"),
        ({"degrees": {"z": ["a", "b"]}}, "input.degrees.z"),
        ({"sheet": "Data"}, "input.sheet"),
        ({"select": {"layer": 0}}, "input.select"),
    ],
)
def test_a_setting_that_would_be_ignored(tmp_path, source, key):
    with pytest.raises(InputError) as caught:
        Job(tmp_path, table(scatter(20)), input=source).run()
    assert caught.value.key == key
