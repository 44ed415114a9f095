from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe.errors import InputError
from rbfpipe.space import needs_extent

UTM_SURVEY = ([4e5, 4.5e5, 5e5], [3e6, 3.05e6, 3.1e6])
SMALL_SURVEY = ([4e5, 4.01e5, 4.02e5], [3e6, 3.001e6, 3.002e6])
BAJA = ([245, 250, 255], [20, 25, 30])
GLOBAL = (np.arange(-179.9, 180, 0.5), np.linspace(-90, 90, 720))


def test_nodes_lie_on_the_bounds_and_cells_inside(job):
    bounds = [[0, 10], [0, 2]]
    assert_array_equal(job(spacing=1, bounds=bounds).axes()[0], np.arange(11))
    assert_array_equal(job(spacing=1, bounds=bounds, registration="cell").axes()[0], np.arange(10) + 0.5)
    assert_array_equal(job(shape=[11, 1], bounds=bounds).axes()[0], np.arange(11))
    assert_array_equal(job(shape=[11, 1], bounds=bounds).axes()[1], [1])
    assert_array_equal(job(shape=[10, 2], bounds=bounds, registration="cell").axes()[1], [0.5, 1.5])


@given(
    st.sampled_from(["0.1", "0.3", "0.07", "0.001", "12.5"]),
    st.integers(-(10**7), 10**7),
    st.integers(1, 300),
)
def test_decimal_steps_give_decimal_nodes_however_cropped(job, step, first, count):
    expected = [float(Decimal(step) * (first + i)) for i in range(count + 1)]
    stated = job(coords=["x"], spacing=float(step), bounds=[expected[0], expected[-1]])
    assert stated.axes()[0].tolist() == expected
    assert job(coords=["x"], spacing=float(step)).axes(expected)[0].tolist() == expected
    assert not stated.warnings


@pytest.mark.parametrize("step", [1 / 12, 0.0833333333, 0.0833333334])
def test_a_rounded_step_neither_loses_nor_gains_a_node(job, step):
    lon, lat = job(4326, spacing=step, bounds=[[0, 360], [-90, 90]]).axes()
    assert_array_equal(lon, np.arange(4321) / 12)
    assert_array_equal(lat, np.arange(-1080, 1081) / 12)
    lon, lat = job(4326, spacing=step).axes(*GLOBAL)
    assert (len(lon), len(lat)) == (4320, 2161) and np.abs(lat).max() <= 90


def test_bounds_that_are_no_multiple_move_outward_with_a_message(job):
    made = job(spacing=3, bounds=[[1, 11], [0, 9]])
    assert made.axes()[0].tolist() == [1, 4, 7, 10, 13]
    assert len(made.warnings) == 1 and "moves to 13" in made.warnings[0]


def test_the_datas_bounds_snap_outward(job):
    made = job(spacing=[10, 0.5])
    assert needs_extent(made.config) and not needs_extent(job(spacing=1, bounds=[[0, 1], [0, 1]]).config)
    assert [axis.tolist() for axis in made.axes([-3, 12], [0.5, 1.1])] == [[-10, 0, 10, 20], [0.5, 1, 1.5]]
    assert_allclose(job(shape=[3, 2]).axes([np.pi, 7.1], [0, 1])[0], np.linspace(np.pi, 7.1, 3), rtol=1e-15)


def test_a_grid_crosses_the_date_line(job):
    expected = [170, 175, 180, 185, 190]
    assert job(4326, spacing=5).axes([171, -171], [0, 9])[0].tolist() == expected
    for lon in ([170, -170], [170, 190]):
        assert job(4326, spacing=5, bounds=[lon, [0, 5]]).axes([-175], [2])[0].tolist() == expected
    backwards = job(4326, spacing=5, bounds=[[-105, -115], [0, 5]])
    assert backwards.axes()[0][-1] == 245 and "long way round" in backwards.warnings[0]


@pytest.mark.parametrize(
    ("grid", "shape"),
    [
        ({"spacing": 0.5}, (361, 720)),
        ({"spacing": 0.5, "registration": "cell"}, (360, 720)),
        ({"spacing": 7}, (25, 52)),
        ({"shape": [72, 37]}, (37, 72)),
        ({"spacing": 7, "bounds": [[-180, 180], [-90, 90]]}, (26, 52)),
    ],
)
def test_a_global_grid_repeats_no_meridian_and_stops_at_the_poles(job, grid, shape):
    lon, lat = job(4326, **grid).axes(*GLOBAL)
    assert (len(lat), len(lon)) == shape
    assert lon[-1] - lon[0] < 360 and np.abs(lat).max() <= 90


def test_data_with_no_extent_still_gets_a_grid(job):
    assert job(spacing=1).targets([2, 2], [3.5, 3.5]).shape == (2, 1)
    assert job(spacing=1, registration="cell").targets([2], [3]).shape == (1, 1)
    assert job(4326, spacing=1, registration="cell").axes([0], [90])[1].tolist() == [90]
    line = job(shape=[3, 3])
    assert line.axes([0, 4], [1, 1])[1].tolist() == [-1, 1, 3]
    assert "same y" in line.warnings[0]


def test_more_than_two_to_the_31_nodes_cost_only_their_axes(job):
    made = job(32612, spacing=0.5, max_distance=5)
    targets = made.targets(*UTM_SURVEY)
    assert targets.size == 200_001**2 and "wrong unit" in made.warnings[0]
    assert_array_equal(targets.take(np.array([targets.size - 1])), [[5e5], [3.1e6]])


@pytest.mark.parametrize(
    ("settings", "data", "key", "words"),
    [
        ({"crs": 4326, "spacing": 50000}, BAJA, "grid.spacing", "degrees. For 50000 m write 0.45"),
        ({"crs": 4326, "spacing": 150}, BAJA, "grid.spacing", "wrong unit"),
        ({"spacing": 50000}, BAJA, "grid.spacing", "wrong unit.*set input.crs"),
        ({"crs": 32612, "spacing": 0.01}, UTM_SURVEY, "grid.spacing", "400.0 TB.*in m, not degrees"),
        (
            {"crs": 32612, "spacing": 0.01},
            SMALL_SURVEY,
            "grid.spacing",
            "in m, not degrees.*state grid.bounds",
        ),
        ({"spacing": 1e-300, "bounds": [[0, 1], [0, 1]]}, (), "grid.spacing", r"4.0e\+600 bytes"),
        ({"shape": [10**7, 10**7], "bounds": [[0, 1], [0, 1]]}, (), "grid.shape", r"4.0e\+14 bytes"),
        ({"shape": [10**10, 2], "bounds": [[0, 1], [0, 1]]}, (), "grid.shape", "along one axis"),
        ({"shape": [1000, 2], "bounds": [[1e15, 1e15 + 1], [0, 1]]}, (), "grid.shape", "float64"),
        ({"shape": [2, 2], "bounds": [[0, 1], [1, 1]]}, (), "grid.bounds", "y has no length"),
        ({"spacing": 1, "bounds": [[170, -170], [0, 1]]}, (), "grid.bounds", "backwards"),
        ({"crs": 4326, "spacing": 1, "bounds": [[20, 30], [-115, -105]]}, (), "grid.bounds", "west, east"),
        ({"crs": 4326, "spacing": 1, "bounds": [[-180, 360], [0, 1]]}, (), "grid.bounds", "more than 360"),
        ({"spacing": 1}, ([np.nan], [1]), "grid.bounds", "no usable point"),
    ],
)
def test_grids_that_cannot_be_meant_are_refused(job, settings, data, key, words):
    with pytest.raises(InputError, match=words) as caught:
        job(**settings).targets(*data)
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("settings", "data", "cause"),
    [
        ({"bounds": UTM_SURVEY[::-1]}, UTM_SURVEY, "swapped"),
        ({"crs": 4326, "grid_crs": 32612, "bounds": [[-115, -105], [20, 30]]}, BAJA, "must be in m"),
        ({"bounds": UTM_SURVEY}, BAJA, "data looks like degrees"),
        ({"bounds": [[-115, -105], [20, 30]]}, BAJA, "360° apart"),
        ({"crs": 4326, "bounds": [[105, 115], [20, 30]]}, BAJA, "sign"),
        ({"coords": ["x", "y", "z"], "bounds": [*BAJA, [-90, -50]]}, (*BAJA, [50, 60, 90]), "further axis"),
        ({"bounds": [[0, 10], [50, 60]]}, BAJA, "Check the bounds"),
        ({"coords": ["x"], "bounds": [[0, 10]]}, BAJA[:1], "Check grid.bounds"),
    ],
)
def test_a_grid_that_misses_the_data_names_the_likely_cause(job, settings, data, cause):
    bounds = [[axis[0], axis[-1]] for axis in settings["bounds"]]
    with pytest.raises(InputError, match=f"misses the data.*{cause}"):
        job(**settings | {"bounds": bounds, "shape": [50] * len(bounds)}).targets(*data)


@pytest.mark.parametrize(
    "bounds", [[[-115, -105], [20, 30]], [[255.5, 260], [20, 30]], [[0, 360], [-90, 90]]]
)
def test_a_grid_on_or_beside_the_data_is_accepted(job, bounds):
    assert job(4326, shape=[50, 50], bounds=bounds).targets(*BAJA).size == 2500
