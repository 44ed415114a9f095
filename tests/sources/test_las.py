import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from rbfpipe.errors import InputError


def write(path, count):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.01] * 3, [5e5, 4e6, 0]
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    header.add_crs(pyproj.CRS("EPSG:26910+5703"))
    cloud = laspy.LasData(header)
    table = (np.random.default_rng(0).random((count, 3)) * 100 + header.offsets).round(2)
    cloud.x, cloud.y, cloud.z = table.T
    cloud.classification = np.arange(count) % 3
    cloud.gps_time = np.full(count, 261_872_018.0)  # GPS second 1,261,872,018 began the year 2020
    cloud.write(path)
    return table


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_ground_points_in_pieces(load, tmp_path, monkeypatch, name):
    monkeypatch.setattr("rbfpipe.sources.columns.PIECE_BYTES", 1_200_000)
    table = write(tmp_path / name, 60_000)
    result = load(tmp_path / name, coords=["X", "Y"], where={"classification": 2}, time="gps_time")
    assert_allclose(result.table, table[2::3], rtol=0, atol=1e-8)
    assert (len(result.survey.pieces), result.read, result.filtered) == (2, 60_000, 40_000)
    assert pyproj.CRS(result.survey.crs) == pyproj.CRS("EPSG:26910+5703")
    assert result.survey.attrs == {"z": {"units": "metre"}}
    assert result.time[0] == np.datetime64("2020-01-01")


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_a_truncated_file_is_refused(load, tmp_path, name):
    write(path := tmp_path / name, 1000)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        load(path)


@pytest.mark.skipif("1.5" not in laspy.supported_versions(), reason="an older laspy refuses LAS 1.5")
@pytest.mark.parametrize(
    ("version", "has_flag", "time"),
    [
        ("1.5", True, "2024-05-17T17:09:42"),  # GPS second 1,400,001,000, less 18 leap seconds
        ("1.5", False, "2011-09-14T02:03:05"),  # GPS second 1,000,001,000, less 15
        ("1.4", True, "2011-09-14T02:03:05"),
    ],
)
def test_the_time_offset_of_las_1_5(load, tmp_path, version, has_flag, time):
    header = laspy.LasHeader(point_format=6, version=version)
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    header.global_encoding.gps_time_offset, header.gps_time_offset = has_flag, 1400
    cloud = laspy.LasData(header)
    cloud.x, cloud.gps_time = [1.0], [1000.0]
    cloud.write(tmp_path / "a.las")
    assert load(tmp_path / "a.las", time="gps_time").time[0] == np.datetime64(time)


def test_scan_angles_are_in_degrees(load, tmp_path):
    cloud = laspy.LasData(laspy.LasHeader(point_format=6, version="1.4"))
    cloud.x = np.arange(6.0)
    cloud.scan_angle = [-30_000, -2501, -2500, 10, 2500, 2501]  # in steps of 0.006 degrees
    cloud.write(tmp_path / "a.las")
    found = load(tmp_path / "a.las", values=["scan_angle"], where={"scan_angle": {"min": -15, "max": 15}})
    assert found.table[:, 2].tolist() == [-15, 0.06, 15]
    assert found.survey.attrs == {"scan_angle": {"units": "degree"}}


@pytest.mark.slow
@pytest.mark.parametrize("other", ["a.las", "c.las"])
def test_the_vertical_datum_of_one_tile_is_kept_whatever_the_order(load, tmp_path, other):
    write(tmp_path / "b.las", 10)
    cloud = laspy.read(tmp_path / "b.las")
    cloud.header.add_crs(pyproj.CRS("EPSG:26910"), keep_compatibility=False)
    cloud.write(tmp_path / other)
    assert pyproj.CRS(load(tmp_path).survey.crs).sub_crs_list[1].to_epsg() == 5703
