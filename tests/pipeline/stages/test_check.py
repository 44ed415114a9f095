"""Every time step is checked, and no few steps decide the method."""

import re

import numpy as np
import pandas as pd
import pytest

from examples.surveys import waves
from rbfpipe import QualityError
from tests.cli.invoke import invoke
from tests.pipeline.jobs import Job, summary, table, warned

START = pd.Timestamp(2024, 6, 1)


def days(count, in_fahrenheit=(), dry=(), fixed=False):
    """On bad days a third of the stations use another unit. Unless `fixed`, stations come and go."""
    random = np.random.default_rng(0)
    points, frames = random.random((200, 2)), []
    for day in range(count):
        z = 15 + 2 * waves(day, 1.5, 0.7)(*points.T) + random.normal(0, 0.2, 200)
        z[::3] = z[::3] * 1.8 + 32 if day in in_fahrenheit else z[::3]
        frame = table(points, 0.0 if day in dry else z, t=START + pd.Timedelta(days=day))
        frames.append(frame[random.random(200) > 0.05 * (not fixed)])
    return pd.concat(frames)


def job_for(folder, frame, **output):
    return Job(
        folder, frame, input={"time": "t"}, grid={"spacing": 0.1}, method={"kernel": None}, output=output
    )


def dates(numbers):
    return {str((START + pd.Timedelta(days=day)).date()) for day in numbers}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "bad", "fixed"),
    [
        (9, (1, 2, 3, 5, 6, 7), False),
        (120, (77,), False),
        (70, (41,), True),
    ],
)
def test_max_rmse_names_every_bad_step(tmp_path, count, bad, fixed):
    job = job_for(tmp_path, days(count, bad, fixed=fixed), max_rmse={"z": 1})
    result = invoke("run", job.file())
    assert result.status == 3 and not job.store.exists()
    assert set(re.findall(r"\d{4}-\d\d-\d\d", result.err.partition("is above 1 at")[2])) == dates(bad)


@pytest.mark.slow
def test_clean_steps_pass_a_tight_limit(tmp_path):
    errors = summary(job_for(tmp_path, days(30), max_rmse={"z": 0.3}).run())["values"]["z"]["validation"]
    assert 0.2 < errors["rmse"] < 0.27 and len(errors["worst_steps"]) == 10


@pytest.mark.slow
def test_a_bad_step_gets_a_warning_with_a_stated_method(tmp_path):
    grid = job_for(tmp_path, days(12, (4,))).run(method={"kernel": "linear"}, output={"layers": ["std"]})
    assert warned(grid, "far higher at 2024-06-05")


@pytest.mark.slow
def test_with_no_limit_a_bad_step_gets_a_warning_and_sways_no_other(tmp_path):
    grid, clean = (job_for(tmp_path / str(len(bad)), days(12, bad)).run() for bad in ((4,), ()))
    assert warned(grid, "far higher at 2024-06-05") and not warned(clean, "far higher")
    assert summary(grid)["values"]["z"]["validation"]["worst_steps"][0]["time"] == "2024-06-05"
    truth = 15 + 2 * waves(0, 1.5, 0.7)(*np.meshgrid(grid.x, grid.y))
    assert (grid.z[0] - truth).std() < 1.15 * (clean.z[0] - truth).std()


@pytest.mark.slow
def test_dry_days_do_not_decide(tmp_path):
    grid = job_for(tmp_path, days(60, dry=set(range(60)) - {7, 31})).run()
    assert summary(grid)["method"]["smoothing"] > 0 and not warned(grid, "far higher")


@pytest.mark.slow
def test_an_append_checks_its_new_step(tmp_path):
    frame = days(4, (3,))
    job = job_for(tmp_path, frame[frame.t < "2024-06-04"], max_rmse={"z": 1}, mode="append")
    job.run()
    job.write(frame[frame.t == "2024-06-04"], "late.parquet")
    with pytest.raises(QualityError, match="2024-06-04"):
        job.run()
