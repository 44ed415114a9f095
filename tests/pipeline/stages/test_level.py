"""Line offsets, against those that were added."""

import numpy as np
import pandas as pd
import pytest

from examples.surveys import flight_lines
from rbfpipe import InputError
from rbfpipe.pipeline.stages import scan
from tests.pipeline.jobs import Job, scatter, shrink, summary, table, warned

SECTIONS = {"input": {"line": "line"}, "grid": {"spacing": 100, "bounds": [[0, 3800]] * 2}}


def survey(seed=0):
    """The lines with no offsets and with them, and those offsets less their median."""
    clean = flight_lines(seed, offset=0)[0].rename(columns={"mag": "z"}).reset_index(drop=True)
    names = clean.line.unique()
    offsets = pd.Series(np.random.default_rng(seed).normal(0, 8, len(names)), names)
    offsets -= offsets.median()
    return clean, clean.assign(z=clean.z + clean.line.map(offsets)), offsets


def reported(grid, name="z"):
    return pd.DataFrame(summary(grid)["values"][name]["lines"]["offsets"]).set_index("line")


def assert_found(found, offsets, tolerance=0.5):
    np.testing.assert_allclose(found.offset[offsets.index], offsets, atol=tolerance)


@pytest.mark.parametrize("out_of_core", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_offsets_are_found_and_taken_off(tmp_path, monkeypatch, out_of_core):
    _, frame, offsets = survey()
    if out_of_core:
        shrink(monkeypatch, 60_000)
    job = Job(tmp_path / "a", **SECTIONS)
    for part in range(3):  # each line lies in all the files
        job.write(frame[part::3], f"{part}.{'csv' if part else 'parquet'}")
    grid = job.run()
    assert (job.stages["level"][1] > 1) == out_of_core and not summary(grid)["warnings"]
    assert_found(found := reported(grid), offsets)
    by_hand = frame.assign(z=frame.z - frame.line.map(found.offset))
    expected = Job(tmp_path / "b", by_hand, grid=SECTIONS["grid"]).run()
    np.testing.assert_allclose(grid.z, expected.z, atol=1e-3)
    lines = summary(grid)["values"]["z"]["lines"]
    assert lines["step_after"] < 0.3 and lines["step_before"] > 5


def test_a_spoilt_crossing_does_not_move_its_lines(tmp_path):
    _, frame, offsets = survey()
    frame.loc[(frame.line == "L7") & frame.x.between(1800, 2000), "z"] += 300
    assert_found(reported(Job(tmp_path, frame, **SECTIONS).run()), offsets, 0.6)


@pytest.mark.slow
def test_on_the_sphere_with_steps_and_two_values(tmp_path):
    days = [survey(day) for day in (1, 2)]
    frame = pd.concat(own.assign(t=pd.Timestamp(2024, 1, 1 + day)) for day, (_, own, _) in enumerate(days))
    frame = frame.assign(x=(359.98 + frame.x / 1e5) % 360 - 180, y=frame.y / 1e5, w=-2 * frame.z)
    source = {"line": "line", "crs": "EPSG:4326", "time": "t", "values": ["z", "w"]}
    grid = Job(tmp_path, frame, input=source, grid={"spacing": 0.002, "bounds": None}).run()
    for day, (_, _, offsets) in enumerate(days):
        for name, factor in (("z", 1), ("w", -2)):
            found = reported(grid, name).query(f"time == '2024-01-0{day + 1}'")
            assert_found(found, factor * offsets, 0.5 * abs(factor))


def test_lines_that_meet_no_other_are_named_and_left_alone(tmp_path):
    frame = survey()[1].query("line.str.startswith('L')")
    job = Job(tmp_path, frame, **SECTIONS)
    grid = job.run()
    assert warned(grid, "20 line(s) meet no other, and are left as they are: L0, L1, L2")
    np.testing.assert_array_equal(grid.z, job.run(input={"line": None}).z)


def test_surveys_that_overlap_and_rows_with_no_name(tmp_path):
    frame = table(scatter(6000))
    frame["line"] = np.select([frame.x + scatter(6000, 1)[:, 0] / 5 < 0.6, frame.y < 0.9], ["old", "new"], "")
    frame.loc[frame.line == "new", "z"] += 2
    found = reported(Job(tmp_path, frame, input={"line": "line"}).run())
    assert_found(found, pd.Series({"old": -1, "new": 1}), 0.01)
    assert len(found) == 2


def test_with_log_an_offset_is_a_gain(tmp_path):
    clean, _, offsets = survey()
    frame = clean.assign(z=np.exp(clean.z / 50 + clean.line.map(offsets) / 50))
    assert_found(
        reported(Job(tmp_path, frame, method={"transform": "log"}, **SECTIONS).run()), offsets / 50, 0.01
    )


def test_a_column_with_too_many_names_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "MOST_LINES", 100)
    with pytest.raises(InputError, match="constant along a line"):
        Job(tmp_path, table(scatter(200), line=range(200)), input={"line": "line"}).run()
