"""What the Interpolator accepts, returns and refuses. tests/rbf has its numerics."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator

from rbfpipe import InputError, Interpolator, RbfpipeWarning
from tests.rbf.oracles import franke, halton, uniform, wave

pytestmark = pytest.mark.filterwarnings("error")

POINTS, TARGETS = halton(120), uniform(25)
VALUES = franke(POINTS)


def layers(surface, targets=TARGETS):
    return surface(targets), surface.gradient(targets), surface.std(targets)


def read_only(array):
    return np.frombuffer(array.tobytes()).reshape(array.shape)


FORMS = {
    "read_only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "big_endian": lambda array: array.astype(">f8"),
    "float32": lambda array: array.astype(np.float32),
    "uint16": lambda array: array.astype(np.uint16),
    "objects": lambda array: array.astype(object),
    "list": lambda array: array.tolist(),
    "masked": np.ma.masked_invalid,
    "frame": pd.DataFrame,
    "nullable_frame": lambda array: pd.DataFrame(array).astype("Int64"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_an_array_changes_no_bit(form):
    points, values, targets = (np.round(1e4 * array) for array in (POINTS, uniform(120), TARGETS))
    found = Interpolator(FORMS[form](points), FORMS[form](values))(FORMS[form](targets))
    assert found.dtype == np.float64
    assert_array_equal(found, Interpolator(points, values)(targets))


def test_inputs_are_neither_changed_nor_kept():
    points, values, targets = POINTS.copy(), VALUES.copy(), TARGETS.copy()
    surface = Interpolator(points, values, axis_scale=[1, 2])
    before = surface(targets)
    for used, original in ((points, POINTS), (values, VALUES), (targets, TARGETS)):
        assert_array_equal(used, original)
        used[:] = 0
    assert_array_equal(surface(TARGETS), before)


GAPS = {
    "masked_value": (POINTS, np.ma.masked_equal([-9999, *VALUES[1:]], -9999)),
    "masked_point": (np.ma.masked_equal(POINTS, POINTS[0, 0]), VALUES),
    "none": (POINTS, [None, *VALUES[1:]]),
    "nullable_value": (POINTS, pd.Series([pd.NA, *VALUES[1:]], dtype="Float64")),
    "nullable_point": (pd.DataFrame([[pd.NA, 0.5], *POINTS[1:].tolist()], dtype="Float64"), VALUES),
}


@pytest.mark.parametrize("gap", GAPS)
def test_what_is_masked_or_missing_is_left_out(gap):
    with pytest.warns(RbfpipeWarning, match="1 values are left out") as caught:
        surface = Interpolator(*GAPS[gap])
    assert caught[0].filename == __file__
    assert_array_equal(surface(TARGETS), Interpolator(POINTS[1:], VALUES[1:])(TARGETS))


@pytest.mark.parametrize("shape", [(), (1,), (3,), (2, 3)])
@pytest.mark.parametrize("count", [0, 1, 5])
def test_results_take_the_shape_of_the_values(shape, count):
    factors = 1.0 + np.arange(np.prod(shape)).reshape(shape)
    surface = Interpolator(POINTS[:20], np.multiply.outer(VALUES[:20], factors))
    plain = Interpolator(POINTS[:20], VALUES[:20])
    for found, single in zip(layers(surface, TARGETS[:count]), layers(plain, TARGETS[:count]), strict=True):
        assert_allclose(found, np.multiply.outer(single, factors), atol=1e-9, strict=True)
    assert surface.gradient(TARGETS[:count]).shape == (count, 2, *shape)


def test_an_empty_list_of_targets():
    assert Interpolator(POINTS, VALUES)([]).shape == (0,)


def test_complex_values_are_fitted_part_by_part():
    parts = np.column_stack([VALUES, wave(POINTS)])
    value, gradient, std = layers(Interpolator(POINTS, parts @ [1, 1j]))
    part_values, part_gradients, part_stds = layers(Interpolator(POINTS, parts))
    assert_array_equal(value, part_values @ [1, 1j])
    assert_array_equal(gradient, part_gradients @ [1, 1j])
    assert_allclose(std, np.hypot(*part_stds.T), strict=True)


def test_a_complex_value_with_one_missing_part_is_left_out_whole():
    values = VALUES * (1 + 2j)
    with pytest.warns(RbfpipeWarning, match="left out"):
        surface = Interpolator(POINTS, [complex(np.nan, 50), *values[1:]])
    assert_array_equal(surface(TARGETS), Interpolator(POINTS[1:], values[1:])(TARGETS))


def test_a_target_that_is_not_finite_gives_nan_and_disturbs_no_other():
    surface, targets = Interpolator(POINTS, VALUES), np.ma.array(TARGETS, copy=True)
    targets[0, 0], targets[1, 1], targets[2, 0] = np.nan, np.inf, np.ma.masked
    for found, expected in zip(layers(surface, targets), layers(surface), strict=True):
        assert np.isnan(found[:3]).all()
        assert_array_equal(found[3:], expected[3:])
    assert np.isnan(surface(targets[:3])).all()


def test_a_target_out_of_all_reach_gives_nan_and_a_warning():
    with pytest.warns(RbfpipeWarning, match="1 targets are NaN") as caught:
        found = Interpolator(POINTS, VALUES)([[1e15, 0], POINTS[0]])
    assert caught[0].filename == __file__
    assert_allclose(found, [np.nan, VALUES[0]])


def test_clip_bounds_the_values_and_levels_the_gradient():
    free, clipped = Interpolator(POINTS, VALUES), Interpolator(POINTS, VALUES, clip={"min": 0.3})
    low = free(TARGETS) < 0.3
    assert 0 < low.sum() < len(low)
    assert_array_equal(clipped(TARGETS), np.maximum(free(TARGETS), 0.3))
    assert_array_equal(clipped.gradient(TARGETS), np.where(low[:, None], 0, free.gradient(TARGETS)))


def test_method_gives_back_keywords_for_the_same_surface():
    given = {"kernel": "exponential", "power": 1.5, "axis_scale": [1, 3], "clip": {"max": 0.5}}
    surface = Interpolator(POINTS, VALUES, np.int64(30), np.float32(0.5), epsilon=4, **given)
    assert (given | {"patch_points": 30, "smoothing": 0.5}).items() <= surface.method.items()
    assert_array_equal(Interpolator(POINTS, VALUES, **surface.method)(TARGETS), surface(TARGETS))


def test_columns_are_tuned_one_by_one():
    values = np.column_stack([wave(POINTS[:60]), uniform(60, 1)])
    surface = Interpolator(POINTS[:60], values, smoothing="auto")
    assert surface.method[0]["smoothing"] < surface.method[1]["smoothing"]
    for column, method in enumerate(surface.method):
        alone = Interpolator(POINTS[:60], values[:, column], **method)
        for found, expected in zip(layers(surface), layers(alone), strict=True):
            assert_allclose(found[..., column], expected)


def test_merge_distance():
    points, values = [0, 1, 1.01, 2], [0, 1, 3, 0]
    merged = Interpolator(points, values, merge_distance=0.1)
    assert (Interpolator(points, values).merged, merged.merged) == (0, 1)
    assert merged([1.005]) == pytest.approx(2)


@pytest.mark.parametrize("out_of_band", [False, True])
def test_pickling(out_of_band):
    surface, buffers = Interpolator(POINTS, VALUES, patch_points=30, axis_scale=[1, 2]), []
    pickled = (
        pickle.dumps(surface, 5, buffer_callback=buffers.append) if out_of_band else pickle.dumps(surface)
    )
    copy = pickle.loads(pickled, buffers=[bytes(buffer) for buffer in buffers])
    for found, expected in zip(layers(copy), layers(surface), strict=True):
        assert_array_equal(found, expected)


@pytest.mark.slow
def test_threads_get_the_same_bits():
    points, batches = halton(5000), [uniform(1000, seed=seed) for seed in range(8)]
    surface = Interpolator(points, franke(points), patch_points=30)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda targets: layers(surface, targets), batches))
    for targets, result in zip(batches, results, strict=True):
        for found, expected in zip(result, layers(surface, targets), strict=True):
            assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kernel": "qubic"}, "^kernel: .*cubic"),
        ({"kernal": "cubic"}, 'Did you mean "kernel"'),
        ({"degree": 0}, "^degree: .*at least 1"),
        ({"kernel": "quintic", "degree": 1}, "at least 2"),
        ({"kernel": "multiquadric", "degree": -1}, "at least 0"),
        ({"kernel": "polyharmonic", "power": 4, "degree": 1}, "at least 2"),
        ({"kernel": "polyharmonic"}, "^power: .*above 0"),
        ({"kernel": "exponential", "power": 2.5}, "at most 2"),
        ({"kernel": "inverse_multiquadric", "power": 0}, "^power: "),
        ({"kernel": "truncated_power", "power": 1.5}, "at least 2 in 2 dimensions"),
        ({"kernel": "cubic", "power": 3}, "takes no power"),
        ({"kernel": "gaussian", "epsilon": 0}, "^epsilon: "),
        ({"epsilon": np.nan}, "^epsilon: "),
        ({"smoothing": -1}, "^smoothing: "),
        ({"smoothing": np.inf}, "^smoothing: "),
        ({"smoothing": [1, 2]}, "^smoothing: .*120 finite"),
        ({"smoothing": -np.ones(120)}, "^smoothing: .*not negative"),
        ({"weight": "gaussian"}, "^weight: .*wendland_c2"),
        ({"overlap": 1}, "^overlap: "),
        ({"axis_scale": [1, 2, 3]}, "^axis_scale: "),
        ({"anisotropy": {"angle": 0, "ratio": 2, "dip": 5}}, "need 3 coordinates"),
        ({"neighbors": 30, "patch_points": 30}, "only one"),
        ({"per_value": {}}, "^per_value: "),
        ({"merge_distance": -1}, "^merge_distance: "),
        ({"values": VALUES * 1j, "clip": {"min": 0}}, "^clip: .*complex"),
        ({"values": VALUES[1:]}, r"120 points, not shape \(119,\)"),
        ({"values": 3.0}, "one row for each"),
        ({"values": ["high"] * 120}, "values must be numbers"),
        ({"values": pd.Series(["high"] * 120)}, "values must be an array of numbers"),
        ({"points": POINTS * 1e-200}, "points span .*Change their unit"),
        ({"points": POINTS * 1e200}, "points span .*Change their unit"),
        ({"points": POINTS.T}, "Is the array transposed"),
        ({"points": POINTS[None]}, r"points must have shape \(n, dim\)"),
        ({"points": np.empty((120, 0))}, "points must have shape"),
        ({"points": [[0, 1], [2]]}, "points must be an array of numbers"),
        ({"points": VALUES * 1j}, "points must be real"),
        ({"points": np.arange(120).astype("datetime64[D]")}, "points must be numbers"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_what_is_ruled_out_says_why(keywords, message):
    with pytest.raises(InputError, match=message):
        Interpolator(**{"points": POINTS, "values": VALUES} | keywords)


@pytest.mark.parametrize("targets", [0.5, [0.5, 0.5], np.ones((4, 3)), np.ones((2, 2, 2))])
def test_targets_of_the_wrong_shape(targets):
    with pytest.raises(InputError, match=r"targets must have shape \(n, 2\)"):
        Interpolator(POINTS, VALUES)(targets)


def test_a_call_large_enough_for_threads_equals_its_parts():
    points, targets = uniform(2000), uniform(300_000, seed=9)
    surface = Interpolator(points, franke(points))
    parts = [surface(part) for part in np.array_split(targets, 3)]
    assert np.array_equal(surface(targets), np.concatenate(parts))


@pytest.mark.parametrize("count", [3, 400])
def test_infinitely_many_neighbors_give_scipys_global_fit(count):
    points = halton(count)
    theirs = RBFInterpolator(points, franke(points), neighbors=np.inf)
    assert_allclose(
        Interpolator(points, franke(points), neighbors=np.inf)(TARGETS), theirs(TARGETS), atol=1e-8
    )
