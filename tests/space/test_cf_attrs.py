import math

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from rbfpipe.space.cf_attrs import grid_mapping_attrs, vertical_attrs

# CF's appendix F, in PROJ's words.
PROJECTIONS = {
    "lambert_conformal_conic": "lcc",
    "polar_stereographic": "stere",
    "transverse_mercator": "tmerc",
    "mercator": "merc",
    "oblique_mercator": "omerc",
    "albers_conical_equal_area": "aea",
}
PARAMETERS = {
    "latitude_of_projection_origin": "lat_0",
    "longitude_of_central_meridian": "lon_0",
    "longitude_of_projection_origin": "lon_0",
    "straight_vertical_longitude_from_pole": "lon_0",
    "scale_factor_at_central_meridian": "k_0",
    "scale_factor_at_projection_origin": "k_0",
    "azimuth_of_central_line": "alpha",
    "semi_major_axis": "a",
    "semi_minor_axis": "b",
    "earth_radius": "R",
    "longitude_of_prime_meridian": "pm",
}


def projection_by_cf(attrs, metres):
    """What a reader that ignores the WKT takes the projection to be. Its axes have a unit of `metres`."""
    settings = {word: attrs[key] for key, word in PARAMETERS.items() if key in attrs}
    settings["proj"] = PROJECTIONS[attrs["grid_mapping_name"]]
    settings |= {"x_0": attrs["false_easting"] * metres, "y_0": attrs["false_northing"] * metres}
    words = ("lat_1", "lat_2") if settings["proj"] in ("lcc", "aea") else ("lat_ts",)
    settings |= dict(zip(words, np.ravel(attrs.get("standard_parallel", [])).tolist(), strict=False))
    if settings["proj"] == "omerc":
        settings["lonc"] = settings.pop("lon_0")
    return pyproj.Proj(**settings, to_meter=metres)


@pytest.mark.parametrize(
    ("code", "lon", "lat"),
    [
        (27572, 5, 44),  # grads, the Paris meridian, and a scale factor
        (26191, -6, 33),  # grads
        (24200, -77, 18),  # a cone that touches at one parallel
        (2263, -73, 41),  # feet
        (3031, 100, -75),
        (3413, -40, 70),
        (32661, 30, 85),
        (3395, 10, 50),
        (3857, 10, 50),
        (5070, -100, 40),
        (31281, 10, 47),  # the Ferro meridian
        (2056, 8, 47),
        ("+proj=lcc +lat_1=-30 +lat_0=-30 +lon_0=20 +k_0=0.999 +ellps=GRS80 +towgs84=0,0,0", 22, -33),
        ("+proj=tmerc +lon_0=9 +x_0=300000 +units=ft +ellps=GRS80", 10, 50),
    ],
)
def test_cf_parameters_alone_give_the_same_positions(code, lon, lat):
    crs = pyproj.CRS(code)
    attrs = grid_mapping_attrs(crs.to_wkt())
    by_cf = projection_by_cf(attrs, crs.axis_info[0].unit_conversion_factor)
    assert_allclose(by_cf(lon, lat), pyproj.Proj(crs)(lon, lat), rtol=0, atol=1e-3)
    if attrs["grid_mapping_name"] == "mercator":
        assert ("standard_parallel" in attrs) != ("scale_factor_at_projection_origin" in attrs)
    else:
        assert math.isfinite(attrs["latitude_of_projection_origin"])


@pytest.mark.parametrize(
    "code", [28992, 29873, "+proj=lcc +lat_1=45 +lat_0=45 +k_0=1.0002 +ellps=GRS80", "ESRI:54009"]
)
def test_a_projection_that_cf_cannot_describe_has_no_cf_name(code):
    attrs = grid_mapping_attrs(pyproj.CRS(code).to_wkt())
    assert "grid_mapping_name" not in attrs
    assert pyproj.CRS.from_cf(attrs) == pyproj.CRS(pyproj.CRS(code).to_wkt())


def test_a_datum_shift_keeps_its_own_units():
    crs = pyproj.CRS("+proj=utm +zone=32 +ellps=intl +towgs84=1,2,3,4,5,6,7")
    assert_allclose(grid_mapping_attrs(crs.to_wkt())["towgs84"], [1, 2, 3, 4, 5, 6, 7])


@pytest.mark.parametrize(
    ("name", "numbers", "given", "added"),
    [
        ("depth", [0, 9], {}, {"positive": "down", "axis": "Z", "standard_name": "depth"}),
        ("z", [-9, 0], {"standard_name": "depth"}, {"positive": "down", "axis": "Z"}),
        ("z", [0, 9], {"standard_name": "height_above_mean_sea_level"}, {"positive": "up", "axis": "Z"}),
        ("depth", [-9, 0], {"positive": "UP"}, {"positive": "up", "axis": "Z"}),
        ("depth", [0, 9], {"units": "dbar"}, {"positive": "down", "axis": "Z"}),
        ("Elevation", [-9, 0], {}, {"positive": "up", "axis": "Z"}),
        ("depth", [-9, 0], {}, {}),
        ("depth", [0, 9], {"axis": "Y"}, {}),
        ("depth_ratio", [0, 9], {}, {}),
        ("z", [0, 9], {"units": "m"}, {}),
    ],
)
def test_a_coordinate_is_marked_as_vertical_only_if_its_direction_is_known(name, numbers, given, added):
    assert vertical_attrs(name, (name,), np.array(numbers), given) == given | added
