"""Seeded random shapes through the checked mode. `make check-bounds` runs these."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpipe import Interpolator
from rbfpipe.rbf import evaluation
from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import CHECK_BOUNDS, entry
from rbfpipe.rbf.compiled.simd import fetch, flat, full, lane, load, splat, store
from rbfpipe.rbf.fit.patch import new_patch
from tests.pipeline.jobs import Job, shrink, table

pytestmark = [
    pytest.mark.skipif(not CHECK_BOUNDS, reason="run by make check-bounds"),
    pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning"),
]


def around_multiples(most):
    return st.builds(lambda k, off: max(LANES * k + off, 1), st.integers(0, most), st.integers(-2, 2))


def arranged(random, count, dim, arrangement):
    points = random.random((count, 1 if arrangement == "line" else dim)) * np.ones(dim)
    return 0.01 * points + random.integers(0, 2, (count, dim)) if arrangement == "clusters" else points


@settings(max_examples=300)
@given(
    dim=st.integers(1, 5),
    count=around_multiples(30),
    targets=around_multiples(3),
    columns=around_multiples(2),
    degree=st.integers(-1, 4),
    patch_points=around_multiples(6),
    local_anisotropy=st.sampled_from([1, 2]),
    arrangement=st.sampled_from(["even", "line", "clusters"]),
)
def test_random_shapes(dim, count, targets, columns, degree, patch_points, local_anisotropy, arrangement):
    random = np.random.default_rng(count)
    fitted = Interpolator(
        arranged(random, count, dim, arrangement),
        random.random((count, columns)),
        kernel="matern32" if degree < 1 else "thin_plate_spline",
        epsilon=3,
        degree=degree if dim < 4 else min(degree, 2),
        patch_points=max(patch_points, 4),
        local_anisotropy=local_anisotropy,
    )
    places = random.uniform(-0.5, 1.5, (targets, dim))
    assert np.isfinite(fitted(places)).all()
    assert np.isfinite(fitted.gradient(places)).all()
    assert fitted(places[:1]).tolist() == fitted(places[:1]).tolist() == fitted(places)[:1].tolist()
    assert fitted.std(places).shape == (targets, columns)


@settings(max_examples=100)
@given(
    dim=st.integers(1, 4),
    count=around_multiples(30),
    columns=around_multiples(2),
    arrangement=st.sampled_from(["even", "line", "clusters"]),
)
def test_random_shapes_with_outliers(dim, count, columns, arrangement):
    random = np.random.default_rng(count)
    values = random.standard_cauchy((count, columns))
    fitted = Interpolator(arranged(random, count, dim, arrangement), values, kernel="linear", outliers="drop")
    assert fitted.dropped <= count / 3 and np.isfinite(fitted(random.random((3, dim)))).all()


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_a_tuned_job_out_of_core(tmp_path, monkeypatch, crs):
    shrink(monkeypatch)
    frame = table(np.random.default_rng(0).random((3001, 2)) ** 2)
    output = {"layers": ["std", "distance", "gradient"]}
    grid = Job(tmp_path, frame, input={"crs": crs}, method={"kernel": "auto"}, output=output).run()
    assert grid.z.notnull().all()


@entry
def touch(array, at, way):
    """Use element `at`, or the vector that ends there, through a pointer into the middle of the array."""
    pointer, at = flat(array, 4), at - 4
    if way == 0:
        store(pointer, at + 1 - LANES, full(0.0))
    elif way == 1:
        pointer[at] = 0.0
    elif way == 2:
        return lane(load(pointer, at + 1 - LANES), 0)
    elif way == 3:
        return lane(splat(pointer, at), 0)
    return fetch(pointer, at) if way == 4 else pointer[at] if way == 5 else 0.0


@pytest.mark.parametrize("way", range(6))
def test_each_primitive_catches_an_off_by_one(way):
    array = np.zeros(40)[10:30]
    assert touch(array, 19, way) == 0
    for at in (20, -1):
        with pytest.raises(IndexError):
            touch(array, at, way)


def test_a_planted_off_by_one_in_a_patchs_buffer_is_caught(monkeypatch):
    def one_short(points, *sizes):
        patch = new_patch(points, *sizes)
        return patch._replace(factor=patch.factor[: 3 * LANES * LANES - 1])  # two strips of the factor

    points = np.random.default_rng(0).random((2 * LANES + 3, 2))  # three are pivots
    monkeypatch.setattr(evaluation, "new_patch", one_short)
    with pytest.raises(IndexError):
        Interpolator(points, points[:, 0] ** 2)(points)
