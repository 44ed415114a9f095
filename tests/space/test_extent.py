import pickle
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpipe.space import Extent


def on_equator(lon):
    return Extent.of([np.array(lon, float), np.zeros(len(lon))], sphere=True)


def test_rows_with_a_missing_coordinate_are_left_out():
    extent = Extent.of([np.array([1, 2, 50, np.inf]), np.array([4, 3, np.nan, 60])], sphere=False)
    assert (extent.count, extent.bounds()) == (2, [(1, 2), (3, 4)])


@pytest.mark.parametrize(
    ("lon", "expected"),
    [
        ([245, 255], (245, 255)),
        ([-115, -105], (-115, -105)),
        ([170, 179.5, -179.5, -170], (170, 190)),
        ([350, 359, 1, 10], (-10, 10)),
        ([-110, 251], (-110, -109)),
        ([180, -180], (-180, -180)),
        ([720], (720, 720)),
        (range(-179, 180, 5), (-180, 180)),
        (range(1, 360, 5), (0, 360)),
        (range(20, 381, 5), (0, 360)),
    ],
)
def test_longitudes_get_the_tightest_range(lon, expected):
    assert on_equator(lon).bounds()[0] == expected


@given(st.lists(st.integers(-2880, 2880), min_size=1, max_size=9), st.integers(1, 12))
def test_any_split_gives_the_brute_force_width(quarters, pieces):
    lon = np.array(quarters) / 4
    parts = [pickle.loads(pickle.dumps(on_equator(part))) for part in np.array_split(lon[::-1], pieces)]
    west, east = reduce(Extent.union, parts).bounds()[0]
    assert (west, east) == on_equator(lon).bounds()[0]
    assert east - west == min(((lon - start) % 360).max() for start in lon)
    assert ((lon - west) % 360 <= east - west).all()
