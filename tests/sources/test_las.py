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
    monkeypatch.setattr("rbfpipe.sources.columns.PIECE_BYTES", 10**6)
    table = write(tmp_path / name, 60_000)
    result = load(tmp_path / name, coords=["X", "Y"], where={"classification": 2}, time="gps_time")
    assert_allclose(result.table, table[2::3], rtol=0, atol=1e-8)
    assert (len(result.survey.pieces), result.read, result.filtered) == (2, 60_000, 40_000)
    assert (result.survey.crs, result.survey.attrs) == ("EPSG:26910", {"z": {"units": "metre"}})
    assert result.time[0] == np.datetime64("2020-01-01")


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_a_truncated_file_is_refused(load, tmp_path, name):
    write(path := tmp_path / name, 1000)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        load(path)
