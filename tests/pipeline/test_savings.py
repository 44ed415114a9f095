"""Tuning saves time where that costs nothing, and only there; and scratch holds no more than it must."""

import numpy as np
import pytest

from tests.pipeline.jobs import Job, assert_same_bits, flat, nodes, scatter, shrink, summary, table, wave


def ridges(x, y):
    return np.abs(wave(9 * x, 11 * y))


def noisy_job(folder, points):
    z = ridges(*points.T) + np.random.default_rng(1).normal(0, 0.3, len(points))
    return Job(folder, table(points, z), method={"kernel": None}, grid={"spacing": 0.02})


def cover_of(grid):
    method = summary(grid)["method"]
    return method["overlap"], method["gap_growth"]


def test_even_rough_points_get_the_cheaper_cover_at_no_cost(tmp_path):
    job = noisy_job(tmp_path, scatter(3000))
    tuned = job.run()
    usual = job.run(method=summary(tuned)["method"] | {"overlap": 1.5, "gap_growth": 2.5})
    assert (cover_of(tuned), cover_of(usual)) == ((1.3, 1), (1.5, 2.5))
    ours, theirs = (np.std(flat(grid) - ridges(*nodes(grid).T)) for grid in (tuned, usual))
    assert ours < 1.01 * theirs
    assert_same_bits(tuned, job.run(method=summary(tuned)["method"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sections", "expected"),
    [
        ({"grid": {"spacing": 0.004}}, (1.5, 1)),
        ({"output": {"layers": ["gradient"]}}, (1.5, 1)),
        ({"grid": {"bounds": [[-0.2, 1], [0, 1]]}}, (1.5, 2.5)),
        ({"method": {"overlap": 1.4, "gap_growth": 2}}, (1.4, 2)),
        ({"method": {"kernel": "linear"}}, (1.5, 2.5)),
    ],
    ids=["fine grid", "gradient", "targets outside", "stated", "not tuned"],
)
def test_the_output_or_the_config_can_rule_it_out(tmp_path, sections, expected):
    assert cover_of(noisy_job(tmp_path, scatter(3000)).run(**sections)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("grid", [{}, {"max_distance": 0.03}], ids=["filled", "masked"])
def test_one_gap_rules_it_out(tmp_path, grid):
    points = scatter(3000)
    job = noisy_job(tmp_path, points[np.linalg.norm(points - 0.4, axis=1) > 0.1])
    assert cover_of(job.run(grid=grid)) == (1.5, 2.5)


@pytest.mark.slow
def test_patches_still_grow_if_the_sample_could_have_missed_a_gap(tmp_path):
    assert cover_of(noisy_job(tmp_path, scatter(40_000)).run(method={"pooling": 0}))[1] == 2.5


@pytest.mark.slow
def test_a_smooth_field_keeps_its_overlap(tmp_path):
    job = Job(tmp_path, table(scatter(3000)), method={"kernel": None})
    assert cover_of(job.run())[0] == 1.5


@pytest.mark.slow
def test_idle_threads_change_no_bit(tmp_path):
    job = noisy_job(tmp_path, scatter(3000))
    one, three = (
        job.run(cluster={"threads": n}, output={"path": str(tmp_path / f"{n}.zarr"), "layers": ["std"]})
        for n in (1, 3)
    )
    assert_same_bits(one, three)
    assert summary(one)["values"] == summary(three)["values"]


def test_scratch_holds_three_copies_of_the_inputs_numbers(tmp_path, monkeypatch):
    shrink(monkeypatch, bucket_bytes=32_000)
    job, sizes = Job(tmp_path, table(scatter(2900))), []
    job.execute(lambda *_: sizes.append(sum(f.stat().st_size for f in job.work.glob("**/points/*"))))
    assert "sort 1" in job.stages and max(sizes) == 3 * 2900 * 3 * 8
