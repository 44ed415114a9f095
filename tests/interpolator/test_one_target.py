"""Calls with one target keep their fits, and give what one call with all the targets does."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator

from rbfpipe import Interpolator, RbfpipeWarning
from rbfpipe.rbf import estimator, kept


def one_by_one(function, *tables):
    return np.concatenate([function(*(row[None] for row in rows)) for rows in zip(*tables, strict=True)])


def uneven_points(random, dim):
    """With a gap, and a cluster so dense that regions are halved."""
    points = random.random((900, dim))
    return np.vstack([points[np.abs(points[:, 0] - 0.7) > 0.15], 0.3 + 0.01 * random.random((6000, dim))])


@given(
    dim=st.integers(1, 4),
    width=st.sampled_from([1, 2, 9]),
    settings=st.sampled_from(
        [
            {},
            {"kernel": "cubic", "degree": 2},
            {"kernel": "linear", "smoothing": 0.01, "local_anisotropy": 2},
            {"kernel": "linear", "transform": "log", "clip": {"max": 1.8}},
            {"kernel": "linear", "transform": "angle"},
            {"kernel": "nearest"},
        ]
    ),
    offset=st.sampled_from([0.0, -5e6]),
)
@pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
def test_the_bits_are_those_of_one_call(dim, width, settings, offset):
    random = np.random.default_rng(dim + width)
    points = uneven_points(random, dim)
    values = 1 + random.random((len(points), width))
    values[::7, 1:2] = np.nan
    surface = Interpolator(points + offset, values, **settings)
    targets = offset + np.vstack([random.uniform(-1, 2, (12, dim)), 0.3 + 0.01 * random.random((8, dim))])
    for function in surface, surface, surface.gradient:
        np.testing.assert_array_equal(one_by_one(function, targets), function(targets))


def test_a_global_fit_is_scipys_and_needs_no_search(monkeypatch):
    points, targets = np.random.default_rng(0).random((2, 300, 2))
    surface = Interpolator(points, values := np.sin(5 * points[:, 0]), neighbors=np.inf)
    monkeypatch.delattr(estimator, "evaluate")
    np.testing.assert_allclose(
        one_by_one(surface, targets), RBFInterpolator(points, values)(targets), atol=1e-8
    )


@pytest.mark.slow
def test_covariates_and_a_method_for_each_column():
    random = np.random.default_rng(0)
    points, heights = random.random((600, 2)), random.random(600)
    values = np.column_stack([np.sin(3 * points[:, 0]), random.normal(0, 0.1, 600)]) + 4 * heights[:, None]
    surface = Interpolator(points, values, kernel="auto", covariates=heights, outliers="keep")
    assert isinstance(surface.method, list) and surface.slopes.all()
    arguments = random.random((20, 2)), random.random((20, 1))
    for function in surface, surface.gradient, surface.std:
        np.testing.assert_allclose(one_by_one(function, *arguments), function(*arguments), rtol=1e-13)


def test_each_call_gives_its_warnings():
    along = np.linspace(0, 1, 50)
    surface = Interpolator(np.column_stack([along, along]), along)
    for _ in range(2):
        with pytest.warns(RbfpipeWarning, match="reduced polynomial"):
            assert surface([[0.5, 0.5]]) == pytest.approx(0.5)
    for far in 1e11, 1e300:
        with pytest.warns(RbfpipeWarning, match="too far"):
            assert np.isnan(surface([[far, 0.5]])).all()
    assert np.isnan(surface([[np.nan, 0.5]])).all()


def test_threads_share_it_and_neither_memory_nor_the_pickle_grows(monkeypatch):
    monkeypatch.setattr(kept, "_MOST_BYTES", 1 << 20)
    points = np.random.default_rng(0).random((20_000, 2))
    surface, targets = Interpolator(points, points[:, 0] * points[:, 1]), points[:200] + 1e-3
    expected, saved = surface(targets), pickle.dumps(surface)
    tracemalloc.start()
    try:
        with ThreadPoolExecutor(4) as pool:
            found = np.concatenate(list(pool.map(surface, targets[:, None])))
        one_by_one(surface, targets)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, expected)
    assert held < 4 << 20 and pickle.dumps(surface) == saved
