"""Values that are not plain numbers: positive ones, angles and classes."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

import rbfpipe
from rbfpipe import InputError, Interpolator
from tests.pipeline.jobs import Job, flat, nodes, scatter, shrink, summary, table, warned, wave

POINTS = scatter(150)
WAVE = wave(*POINTS.T)
VALUES = {"log": np.exp(3 * WAVE), "sqrt": np.maximum(WAVE, 0) ** 2, "angle": 100 * WAVE % 360}


def oracle(transform, targets):
    def fit(values):
        return RBFInterpolator(POINTS, values)(targets)

    values = VALUES[transform]
    if transform == "angle":
        return np.angle(fit(np.exp(1j * np.radians(values))), deg=True) % 360
    return np.exp(fit(np.log(values))) if transform == "log" else np.maximum(fit(np.sqrt(values)), 0) ** 2


def turned(difference):
    return (difference + 180) % 360 - 180


@pytest.mark.parametrize("transform", VALUES)
def test_values_and_gradients_are_in_the_users_units(tmp_path, transform):
    frame = table(POINTS, VALUES[transform], plain=WAVE)
    sections = {"input": {"values": ["plain", "z"]}, "method": {"per_value": {"z": {"transform": transform}}}}
    grid = Job(tmp_path, frame, output={"layers": ["gradient"]}, **sections).run()
    targets, step = nodes(grid), [1e-6, 0]
    np.testing.assert_allclose(flat(grid), oracle(transform, targets), atol=1e-7)
    np.testing.assert_allclose(flat(grid, "plain"), RBFInterpolator(POINTS, WAVE)(targets), atol=1e-9)
    slopes = turned(oracle(transform, targets + step) - oracle(transform, targets - step)) / 2e-6
    np.testing.assert_allclose(flat(grid, "z_dx"), slopes, atol=1e-3, rtol=1e-4)
    surface = Interpolator(POINTS, VALUES[transform], transform=transform)
    np.testing.assert_allclose(surface(targets), flat(grid), atol=1e-7)
    np.testing.assert_allclose(surface.gradient(targets)[:, 0], flat(grid, "z_dx"), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("transform", VALUES)
def test_the_stated_errors_hold_for_new_measurements(tmp_path, transform):
    def measured(points, seed):
        noisy = wave(*points.T) + np.random.default_rng(seed).normal(0, 0.1, len(points))
        return {"log": 100 * np.exp(noisy), "sqrt": 100 * (noisy + 2) ** 2, "angle": 50 * noisy % 360}[
            transform
        ]

    method = {"kernel": None, "transform": transform}
    frame = table(points := scatter(1500), measured(points, 0))
    grid = Job(tmp_path, frame, method=method, output={"layers": ["std"]}).run()
    errors = flat(grid) - measured(nodes(grid), 1)
    errors = turned(errors) if transform == "angle" else errors
    assert summary(grid)["values"]["z"]["validation"]["rmse"] == pytest.approx(errors.std(), rel=0.2)
    assert 0.91 < np.mean(abs(errors) < 1.96 * flat(grid, "z_std")) < 0.98


def test_with_log_a_sigma_counts_relative_to_its_value(tmp_path):
    frame = table(POINTS, VALUES["log"], s=VALUES["log"] * np.linspace(0.05, 0.5, 150))
    method = {"transform": "log", "smoothing": 1}
    grid = Job(tmp_path, frame, input={"sigma": {"z": "s"}}, method=method).run()
    expected = RBFInterpolator(POINTS, np.log(frame.z), smoothing=(frame.s / frame.z) ** 2)(nodes(grid))
    np.testing.assert_allclose(flat(grid), np.exp(expected), rtol=1e-8)


@pytest.mark.parametrize(("transform", "number"), [("log", 0), ("log", -2), ("sqrt", -0.5)])
@pytest.mark.parametrize(("name", "place"), [("a.csv", "line 43"), ("a.parquet", "row 42")])
def test_a_value_that_the_transform_cannot_take(tmp_path, transform, number, name, place):
    frame = table(POINTS, VALUES["log"])
    frame.loc[5, "z"], frame.loc[41, "z"] = np.nan, number
    job = Job(tmp_path, method={"transform": transform})
    job.write(frame, name)
    with pytest.raises(InputError, match=f'{name}, {place}, column "z": it holds {number}, but'):
        job.run()
    assert job.run(input={"nodata": [number]}).z.min() > 0
    with pytest.raises(InputError, match="41"):
        Interpolator(POINTS, frame.z, transform=transform)


def test_repeated_directions_merge_the_short_way_round():
    frame = table(np.repeat(POINTS, 2, axis=0), np.tile([350, 20], 150))
    grid = rbfpipe.to_grid(frame, ["x", "y"], ["z"], spacing=0.25, transform="angle", kernel="linear")
    np.testing.assert_allclose(grid.z, 5, atol=1e-4)


def test_a_negative_grid_of_positive_data_gets_a_warning(tmp_path):
    job = Job(tmp_path, table(POINTS, VALUES["sqrt"]))
    (message,) = warned(job.run(), "never negative")
    assert "transform: sqrt" in message and "clip" in message
    for method in ({"transform": "sqrt"}, {"clip": {"min": 0}}):
        assert not warned(job.run(method=method), "negative")


@pytest.mark.parametrize("out_of_core", [False, True])
def test_nearest_copies_the_nearest_point(tmp_path, monkeypatch, out_of_core):
    if out_of_core:
        shrink(monkeypatch)
    points = scatter(4000)
    frame = table(points, np.array([11, 42, 90])[np.digitize(wave(*points.T), [0.2, 0.8])])
    grid = Job(tmp_path, frame, method={"kernel": "nearest"}, output={"layers": ["std", "gradient"]}).run()
    expected = frame.z.values[KDTree(points).query(nodes(grid))[1]]
    np.testing.assert_array_equal(flat(grid), expected)
    np.testing.assert_array_equal(Interpolator(points, frame.z, kernel="nearest")(nodes(grid)), expected)
    assert not grid.z_dx.any() and not summary(grid)["warnings"]
    assert 0 < summary(grid)["values"]["z"]["validation"]["wrong"] < 0.06


@pytest.mark.parametrize("source", [{}, {"reduce": {"spacing": 0.5, "statistic": "mean"}}])
def test_merged_classes_take_the_commonest(tmp_path, source):
    frame = pd.concat(table(POINTS, code, w=float(code)) for code in (90, 11, 90))
    method = {"per_value": {"z": {"kernel": "nearest"}}}
    grid = Job(tmp_path, frame, input=source | {"values": ["w", "z"]}, method=method).run()
    assert (grid.z == 90).all()
    np.testing.assert_allclose(grid.w, 191 / 3)


@pytest.mark.parametrize(
    ("sections", "key"),
    [
        ({"method": {"kernel": "nearest", "transform": "log"}}, "method.transform"),
        ({"method": {"kernel": "nearest"}, "grid": {"sampling": "mean"}}, "grid.sampling"),
        ({"method": {"kernel": "nearest"}, "input": {"line": "k"}}, "input.line"),
        ({"method": {"transform": "angle"}, "input": {"line": "k"}}, "input.line"),
        ({"input": {"outliers": "keep"}, "output": {"outliers": "a.csv"}}, "output.outliers"),
    ],
)
def test_keys_that_cannot_combine(tmp_path, sections, key):
    with pytest.raises(InputError) as caught:
        Job(tmp_path, table(POINTS, k=1)).run(**sections)
    assert caught.value.key == key
