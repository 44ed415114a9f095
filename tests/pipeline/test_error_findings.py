"""What a run says of its own error: overshoots, gaps, bias, and a grid no better than the mean."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import cKDTree

from rbfpipe.cli.text import run_text
from rbfpipe.report.page import render_report
from rbfpipe.report.remarks import doubts, error_by_gap
from tests.pipeline.jobs import Job, flat, nodes, scatter, shrink, summary, table, warned, wave

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
OVERSHOOT = "No point supports that"
slow = pytest.mark.slow


def valley(**more):
    """Contours from 110 to 350 m, on either side of a floor that is a fifth of the map wide."""
    x, level, side = (a.ravel() for a in np.meshgrid(np.linspace(0, 1, 90), np.arange(25), [-1, 1]))
    y = 0.5 + 0.02 * np.sin(9 * x) + side * (0.1 + level / 64)
    return table(np.column_stack([x, y]), 110.0 + 10 * level, **more)


def test_a_valley_that_is_dug_too_deep_is_named(tmp_path):
    job = Job(tmp_path, valley(), method={"kernel": "cubic"})
    grid = job.run()
    found = summary(grid)["values"]["z"]["overshoot"]
    assert found["value"] == pytest.approx(float(grid.z.min()), rel=1e-5) and found["value"] < 85
    assert float(grid.z.sel(found["position"], method="nearest")) == float(grid.z.min())
    assert found["data_low"] == 110 < found["data_high"] < 250
    assert "from 110 to" in warned(grid, OVERSHOOT)[0]
    assert not warned(job.run(method={"clip": {"min": 100}}), OVERSHOOT)


@slow
def test_an_allowance_is_stated_and_goes_to_the_gaps(tmp_path):
    job = Job(tmp_path, valley(), method={"kernel": "cubic"})
    result = job.execute()
    errors = result["values"]["z"]["validation"]
    assert errors["rmse_near_data"] < errors["allowance"] < errors["rmse"] < errors["rmse_in_gaps"]
    said = f"an allowance of {errors['allowance']:.3g}"
    assert said in run_text(result, "") and said in render_report(str(job.store))


@slow
def test_an_overshoot_is_found_out_of_core_at_its_own_step(tmp_path, monkeypatch):
    shrink(monkeypatch)
    days = [valley(t=pd.Timestamp(2024, 1, 1)).eval("z = 100 * y"), valley(t=pd.Timestamp(2024, 1, 2))]
    job = Job(tmp_path, pd.concat(days), input={"time": "t"}, method={"kernel": "cubic"})
    assert "2024-01-02" in warned(job.run(), OVERSHOOT)[0]


@slow
def test_a_spike_well_inside_the_whole_range_is_found(tmp_path):
    points = np.vstack([scatter(2000), [[0.508, 0.5], [0.5085, 0.5]]])
    z = 10 * points[:, 0]
    z[-1] += 0.2  # a close twin that disagrees throws an exact cubic far up and down
    grid = Job(tmp_path, table(points, z), grid={"spacing": 0.005}, method={"kernel": "quintic"}).run()
    found = summary(grid)["values"]["z"]["overshoot"]
    assert np.hypot(found["position"]["x"] - 0.5, found["position"]["y"] - 0.5) < 0.05


@pytest.mark.parametrize(
    ("field", "count", "margin", "method"),
    [
        pytest.param(lambda x, y: x + 2 * y, 2000, 0.2, {}, id="plane"),
        pytest.param(lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2, 30, 0, {}, id="bowl", marks=slow),
        pytest.param(wave, 60, 0.05, {}, id="wave", marks=slow),
        pytest.param(lambda x, y: 7 + 0 * x, 60, 1, {}, id="constant", marks=slow),
        pytest.param(lambda x, y: 720 * x % 360, 300, 0.1, {"transform": "angle"}, id="angle", marks=slow),
        pytest.param(lambda x, y: np.exp(9 * x), 300, 0.05, {"transform": "log"}, id="log", marks=slow),
    ],
)
def test_a_right_surface_gets_no_warning(tmp_path, field, count, margin, method):
    points = scatter(count, count)
    bounds = {"bounds": [[-margin, 1 + margin]] * 2}
    job = Job(tmp_path, table(points, field(*points.T)), grid=bounds, method={"kernel": "cubic"} | method)
    assert not warned(job.run(), OVERSHOOT)


@slow
def test_a_plane_that_is_carried_very_far_gets_one(tmp_path):
    points = scatter(200)
    job = Job(tmp_path, table(points, points[:, 0]), grid={"bounds": [[0, 4], [0, 1]]})
    assert summary(job.run())["values"]["z"]["overshoot"]["value"] == pytest.approx(4)


def test_the_errors_near_the_data_and_in_gaps_are_about_the_true_ones(tmp_path):
    def field(x, y):
        return np.sin(40 * x) * np.cos(37 * y)

    points = scatter(4000)
    points = points[np.hypot(*(points % 0.5 - 0.25).T) > 0.14]
    grid = Job(tmp_path, table(points, field(*points.T)), method={"kernel": "linear"}).run()
    stated, errors = summary(grid)["values"]["z"]["validation"], flat(grid) - field(*nodes(grid).T)
    is_in_gap = cKDTree(points).query(nodes(grid))[0] > stated["gap_from"]
    for key, own in ("rmse_near_data", errors[~is_in_gap]), ("rmse_in_gaps", errors[is_in_gap]):
        assert 0.6 < stated[key] / np.sqrt(np.mean(own**2)) < 1.6
    assert not doubts(summary(grid)["values"]["z"])


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ({}, ["hardly better"]),
        pytest.param({"clip": {"min": 0.5}}, ["hardly better", "too high"], marks=slow),
    ],
)
def test_the_terminal_says_what_the_report_says(tmp_path, method, said):
    frame = table(scatter(500), np.random.default_rng(1).normal(size=500))
    job = Job(tmp_path, frame, method={"smoothing": 100} | method)
    result = job.execute()
    value, text, page = result["values"]["z"], run_text(result, ""), render_report(str(job.store))
    assert all(words in doubt for words, doubt in zip(said, doubts(value), strict=True))
    for sentence in [*doubts(value), error_by_gap(value["validation"])]:
        assert sentence in text and sentence in page
