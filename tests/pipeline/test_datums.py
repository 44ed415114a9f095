"""Heights keep their datum, and a horizontal datum is never swapped for another in silence."""

import laspy
import netCDF4
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely

import rbfpipe
from rbfpipe.config.checks import parse_config
from rbfpipe.export import export
from rbfpipe.pipeline.files import input_files
from rbfpipe.pipeline.inputs import FileInput
from rbfpipe.pipeline.job import prepare
from tests.pipeline.jobs import warned
from tests.sources.samples import LAT, LON, STATIONS, write_las

OLD_DATUM = "+proj=longlat +ellps=intl"  # PROJ can know no shift for it, whichever grids are installed
UNKNOWN_HEIGHTS = 'VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT["metre",1],AXIS["Up",UP]]'
NO_SHIFT = "no datum shift"

pytestmark = pytest.mark.filterwarnings("ignore:.*no datum shift")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def job(path, grid=None, method=None, output=None, **source):
    return {
        "input": {"path": path, "coords": ["x", "y"], "values": ["z"], "outliers": "keep", **source},
        "grid": grid or {"shape": [4, 4]},
        "method": {"kernel": "linear", **(method or {})},
        "output": {"path": "out.zarr", **(output or {})},
        "cluster": {"workers": 1, "threads": 1},
    }


def grid_crs(settings):
    config = parse_config(settings)
    return pyproj.CRS(prepare(config, FileInput(config, input_files(config)), print).space.crs_wkt)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"crs": "EPSG:26915+5703"}, "EPSG:26915+5703"),
        ({"keys": {3072: 26915, 4096: 5703}}, "EPSG:26915+5703"),
        ({"keys": {3072: 26915, 4096: 5703, 4099: 9003}}, "EPSG:26915+6360"),  # the unit key wins
        ({"keys": {3072: 26915, 4096: 5103, 4099: 9001}}, "EPSG:26915+5703"),  # the code of the datum
        ({"keys": {3072: 26915, 4096: 32767, 4098: 5103, 4099: 9003}}, "EPSG:26915+6360"),
        ({"keys": {3072: 26915, 4096: 5030, 4099: 9001}}, "EPSG:26915"),  # an ellipsoid is no vertical datum
        ({"keys": {3072: 26915, 4099: 9001}}, "EPSG:26915"),
        ({"crs": f'COMPD_CS["a",{pyproj.CRS(26915).to_wkt("WKT1_GDAL")},{UNKNOWN_HEIGHTS}]'}, "EPSG:26915"),
    ],
)
def test_a_las_file_gives_the_grid_its_vertical_datum(stated, expected):
    write_las("a.las", **stated)
    assert grid_crs(job("a.las")) == pyproj.CRS(expected)


@pytest.mark.slow
def test_the_vertical_datum_goes_with_the_heights():
    write_las("a.las", crs="EPSG:25832+7837")
    assert grid_crs(job("a.las", {"shape": [4, 4], "crs": 4258})) == pyproj.CRS("EPSG:4258+7837")
    assert grid_crs(job("a.las", crs=32632)) == pyproj.CRS("EPSG:32632+7837")
    assert grid_crs(job("a.las", crs="EPSG:25832+5783")) == pyproj.CRS("EPSG:25832+5783")
    assert grid_crs(job("a.las", values=["intensity"], where={"z": {"min": 0}})) == pyproj.CRS(25832)
    with pytest.raises(rbfpipe.InputError, match=r"grid.crs: heights are not converted"):
        grid_crs(job("a.las", {"shape": [4, 4], "crs": "EPSG:25832+3855"}))


@pytest.mark.slow
def test_a_copied_grid_does_not_lend_its_vertical_datum():
    corner = rasterio.Affine(25, 0, 451_000, 0, -25, 5_411_100)
    with rasterio.open("like.tif", "w", "GTiff", 4, 4, 1, "EPSG:25832+3855", corner, "uint8"):
        pass
    for crs in ("EPSG:25832+7837", "EPSG:25832"):
        assert grid_crs(job(write_las("a.las", crs=crs), {"like": "like.tif"})) == pyproj.CRS(crs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stated", [{"crs": "EPSG:26915+6360"}, {"keys": {3072: 26915, 4096: 5703, 4099: 9003}}]
)
def test_the_store_and_the_exports_have_the_vertical_datum(stated):
    write_las("a.las", **stated)
    found = [rbfpipe.run(job("a.las")).spatial_ref.attrs["crs_wkt"]]
    export("out.zarr", "out.nc")
    export("out.zarr", "out.tif")
    with netCDF4.Dataset("out.nc") as exported, rasterio.open("out.tif") as image:
        found += [exported[exported["z"].grid_mapping].crs_wkt, image.crs.to_wkt()]
    for wkt in found:
        assert [part.to_epsg() for part in pyproj.CRS(wkt).sub_crs_list] == [26915, 6360]


@pytest.mark.slow
def test_a_store_with_no_vertical_datum_takes_appends_and_one_with_another_does_not():
    def append(day, crs):
        cloud = laspy.read(write_las(f"{day}.las", crs=crs, gps_time=np.full(40, 86_400.0 * day)))
        cloud.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
        cloud.write(f"{day}.las")
        return rbfpipe.run(job(f"{day}.las", output={"mode": "append"}, time="gps_time"))

    append(1, "EPSG:25832")
    grid = append(2, "EPSG:25832+7837")
    assert grid.sizes["time"] == 2 and "DHHN2016" in grid.spatial_ref.attrs["crs_wkt"]
    with pytest.raises(rbfpipe.InputError, match=r"cannot append.*DHHN2016.*EGM2008"):
        append(3, "EPSG:25832+3855")


def stations(crs, grid, method=None, **source):
    STATIONS.to_csv("a.csv", index=False)
    return job("a.csv", grid, method, coords=["lon", "lat"], values=["temp"], crs=crs, **source)


def test_points_that_are_projected_with_no_shift_give_a_warning():
    (message,) = warned(rbfpipe.run(stations(OLD_DATUM, {"shape": [4, 4], "crs": 32632})), NO_SHIFT)
    assert message.startswith("input.crs: ") and "World Geodetic System 1984" in message
    assert "+towgs84" in message


@pytest.mark.slow
def test_listed_points_beyond_the_region_of_a_shift_give_a_warning():
    for lon, count in ((10, 0), (100, 1)):
        pd.DataFrame({"lon": [9, lon], "lat": [50, 49]}).to_csv("targets.csv", index=False)
        assert (
            len(warned(rbfpipe.run(stations(4230, {"points": "targets.csv", "crs": 4326})), NO_SHIFT))
            == count
        )


@pytest.mark.slow
@pytest.mark.parametrize(("crs", "count"), [(OLD_DATUM, 1), ("EPSG:4230", 0), ("EPSG:4258", 0)])
def test_barriers_masks_and_covariates_share_one_warning(crs, count):
    wkt = pyproj.CRS(crs).to_wkt()
    for name, shape in (
        ("wall", shapely.LineString([(10, 49), (10, 50)])),
        ("area", shapely.box(7, 47, 13, 52)),
    ):
        pyogrio.raw.write(
            f"{name}.gpkg", shapely.to_wkb([shape]), [], [], geometry_type=shape.geom_type, crs=wkt
        )
    cells = np.random.default_rng(0).random((1, 8, 8))
    corner = rasterio.Affine(1, 0, LON.min() - 2, 0, -1, LAT.max() + 2)
    with rasterio.open("h.tif", "w", "GTiff", 8, 8, 1, wkt, corner, "float64") as image:
        image.write(cells)
    grid = {"shape": [4, 4], "mask": "area.gpkg", "covariates": {"h": "h.tif"}}
    messages = warned(
        rbfpipe.run(stations(4326, grid, {"barriers": "wall.gpkg"}, covariates=["h"])), NO_SHIFT
    )
    keys = [message.partition(":")[0] for message in messages]
    assert keys == ["method.barriers, grid.mask, grid.covariates.h"] * count
