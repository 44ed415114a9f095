import numpy as np
import pyproj
import pytest

from rbfpipe.space.datums import missing_shift

UTM_32 = "+proj=utm +zone=32 "


def missing(grid, other, *places):
    """`places` are longitudes and latitudes on the grid's datum."""
    grid, other = pyproj.CRS(grid), pyproj.CRS(other)
    project = pyproj.Transformer.from_crs(grid.geodetic_crs, grid, always_xy=True).transform
    return missing_shift(grid.to_wkt(), other.to_wkt(), np.array([project(*place) for place in places]))


@pytest.mark.parametrize(
    ("grid", "other", "place"),
    [
        (UTM_32 + "+ellps=intl", 4326, (9, 50)),  # an old ellipsoid, with nothing to tie it to WGS 84
        (4326, "+proj=longlat +ellps=bessel", (9, 50)),  # PROJ has nothing at all to do here
        (4490, 4121, (23, 38)),  # GGRS87 has the ellipsoid of GRS 80, but lies 300 m from it
        ("+proj=longlat +R=6371229", 4230, (9, 50)),
    ],
)
def test_a_missing_shift_is_found(grid, other, place):
    assert missing(grid, other, place)


def test_a_shift_is_missing_only_outside_its_region():
    assert missing(4326, 4230, (9, 50)) is None
    found = missing(4326, 4230, (9, 50), (100, 0))
    assert (found.other_datum, found.east, found.north) == ("European Datum 1950", 100, 0)


@pytest.mark.parametrize(
    ("grid", "other", "place"),
    [
        (32632, 4326, (9, 50)),
        pytest.param("EPSG:25832+7837", 4326, (9, 50), marks=pytest.mark.slow),
        pytest.param(27700, 4326, (-1, 52), marks=pytest.mark.slow),  # a true shift
        pytest.param(27572, 4275, (2, 50), marks=pytest.mark.slow),  # another prime meridian
        pytest.param(6318, 4269, (-100, 40), marks=pytest.mark.slow),  # two releases of NAD83
        (4490, 4326, (110, 30)),
        (UTM_32 + "+ellps=GRS80", 4326, (9, 50)),
        (UTM_32 + "+ellps=intl", 4230, (9, 50)),
        pytest.param(UTM_32 + "+ellps=intl +towgs84=-87,-98,-121", 4258, (9, 50), marks=pytest.mark.slow),
        ("+proj=sinu +R=6371007.181", 4326, (9, 50)),
    ],
)
def test_no_shift_is_missed_where_one_is_applied_or_none_is_due(grid, other, place):
    assert missing(grid, other, place) is None
