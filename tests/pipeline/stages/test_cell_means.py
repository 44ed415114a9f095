"""Grids coarser than the data."""

import numpy as np
import pytest

from tests.pipeline.jobs import Job, scatter, shrink, table, warned

MEAN = {"sampling": "mean"}


def slope(x, y):
    return 3 * np.sin(2 * x) * np.cos(2.5 * y)


def ripples(count=15_000):
    """A little shorter than a cell of 0.05."""
    x, y = scatter(count).T
    return table(np.column_stack([x, y]), slope(x, y) + 1.5 * np.sin(2 * np.pi * (x + 0.1 * y) / 0.0475))


@pytest.mark.parametrize("registration", ["node", "cell"])
def test_the_mean_of_a_parabola_has_a_closed_form(tmp_path, registration):
    frame = table(1.4 * scatter(150) - 0.2).assign(z=lambda f: f.x**2 + 3 * f.y**2)
    box = MEAN | {"spacing": [0.1, 0.2], "registration": registration}
    grid = Job(tmp_path, frame, grid=box, method={"kernel": "quintic"}, output={"layers": ["gradient"]}).run()
    x, y = np.meshgrid(grid.x, grid.y)
    np.testing.assert_allclose(grid.z, x**2 + 3 * y**2 + (0.1**2 + 3 * 0.2**2) / 12, atol=1e-8)
    np.testing.assert_allclose(grid.z_dy, 6 * y, atol=1e-7)


def test_on_the_sphere_the_mean_goes_by_area(tmp_path):
    x, y, z = np.random.default_rng(0).normal(size=(3, 3000))
    height = z / np.sqrt(x * x + y * y + z * z)
    frame = table(np.degrees([np.arctan2(y, x), np.arcsin(height)]).T, height)
    box = MEAN | {"spacing": 30, "bounds": [[-180, 180], [-90, 90]], "registration": "cell"}
    grid = Job(tmp_path, frame, input={"crs": "EPSG:4326"}, grid=box).run()
    borders = np.sin(np.radians(np.arange(-90, 91, 30)))
    np.testing.assert_allclose(grid.z.T, np.tile((borders[1:] + borders[:-1]) / 2, (12, 1)), atol=2e-3)


@pytest.mark.parametrize("count", [15_000, pytest.param(200_000, marks=pytest.mark.slow)])
def test_aliasing_is_announced_and_a_mean_removes_it(tmp_path, count):
    job = Job(tmp_path, ripples(count), grid={"spacing": 0.05})
    point, mean = job.run(), job.run(grid=MEAN)
    truth = slope(*np.meshgrid(point.x, point.y))
    assert warned(point, "grid.sampling: mean") and (point.z - truth).std() > 0.9
    assert not warned(mean, "aliasing") and (mean.z - truth).std() < 0.15


def test_smooth_or_noisy_dense_data_gets_no_warning(tmp_path):
    frame = table(scatter(15_000)).assign(w=lambda f: f.z + np.random.default_rng(0).normal(0, 0.3, len(f)))
    grid = Job(tmp_path, frame, input={"values": ["z", "w"]}, grid={"spacing": 0.05}).run()
    assert not warned(grid, "aliasing")


@pytest.mark.slow
def test_means_do_not_depend_on_tiles_or_memory(tmp_path, monkeypatch):
    job = Job(tmp_path, ripples(), grid=MEAN | {"spacing": 0.1}, output={"layers": ["std"]})
    whole = job.run()
    shrink(monkeypatch, 60_000)
    pieces = job.run(output={"chunks": [3, 4]})
    np.testing.assert_allclose(pieces.z, whole.z, atol=1e-9)
    assert pieces.z_std.notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("sections", [{"input": {"reduce": {"spacing": 0.1}}}, {"grid": MEAN}])
def test_masks_go_by_the_measured_points(tmp_path, sections):
    frame = table(scatter(20_000)).query("x < 0.52")
    job = Job(tmp_path, frame, grid={"spacing": 0.1, "max_distance": 0.03}, output={"layers": ["distance"]})
    plain, coarse = job.run(), job.run(**sections)
    assert coarse.z.notnull().all("y").values.tolist() == [True] * 6 + [False] * 5
    np.testing.assert_array_equal(coarse.z_distance, plain.z_distance)
