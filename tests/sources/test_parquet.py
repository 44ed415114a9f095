import json
import struct
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
from numpy.testing import assert_array_equal

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources import read_columns


@pytest.fixture
def write(tmp_path):
    def write(name="a.parquet", metadata=None, group=None, **columns):
        pq.write_table(pa.table(columns, metadata=metadata), tmp_path / name, row_group_size=group)
        return tmp_path / name

    return write


def geo(**details):
    column = {"encoding": "WKB", "geometry_types": ["Point"], **details}
    return {"geo": json.dumps({"primary_column": "geometry", "columns": {"geometry": column}})}


@pytest.mark.parametrize(("group", "pieces"), [(300, 6), (5000, 1)])
def test_row_groups_make_pieces_and_batches_stay_small(load, write, small_pieces, group, pieces):
    x, y, z = table = np.random.default_rng(0).random((3, 5000))
    result = load(write(group=group, Z=z, X=x, Y=y))
    assert_array_equal(result.table, table.T)
    assert (len(result.survey.pieces), result.survey.rows) == (pieces, 5000)
    assert max(batch.read for batch in result.batches) <= 400
    assert all(array.flags.writeable and array.dtype == np.float64 for array in result.batches[0].coords)


def test_types_nulls_and_nodata(load, write):
    path = write(
        x=pa.array([1, None, 3, -99], pa.int16()),
        y=[Decimal("0.5"), Decimal(1), None, Decimal(2)],
        z=pa.array([-9999.9, np.inf, 0, 1e31], pa.float32()),
        e=pa.array(["0.5", None, "NA", " 2"]).dictionary_encode(),
    )
    result = load(path, nodata=[-99, -9999.9, 1e31], sigma={"z": "e"})
    nan = np.nan
    assert_array_equal(result.table, [[1, 0.5, nan], [nan, 1, nan], [3, nan, 0], [nan, 2, nan]])
    assert_array_equal(result.batches[0].sigma["z"], [0.5, nan, nan, 2])


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"kind": ["a", "c"]}, [0, 3]),
        ({"code": [2]}, [0, 2]),
        ({"good": True}, [0, 1]),
        ({"z": {"max": 0.1}}, [0, 1]),
        ({"z": [0.1]}, [1]),
        ({"z": {"min": 0.1}, "kind": "b"}, [1]),
        ({"day": ["2024-01-02"]}, [1]),
        ({"kind": "none of them"}, []),
    ],
)
def test_where(load, write, where, kept):
    path = write(
        x=[0, 1, 2, 3],
        y=[0, 0, 0, 0],
        z=pa.array([0, 0.1, 0.2, -99], pa.float32()),
        kind=["a", "b", None, "c"],
        code=["02", "x", "2.0", None],
        good=[True, True, False, None],
        day=np.arange("2024-01-01", "2024-01-05", dtype="M8[D]"),
    )
    result = load(path, where=where, nodata=-99, time="day")
    assert result.table[:, 0].tolist() == kept
    assert (result.read, result.filtered, len(result.time)) == (4, 4 - len(kept), len(kept))


def test_zoned_times_become_utc(load, write):
    times = pd.to_datetime(["2024-07-01 02:00", None]).tz_localize("Europe/Oslo")
    result = load(write(x=[1, 2], y=[1, 2], z=[1, 2], t=times), time="t")
    assert_array_equal(result.time, np.array(["2024-07-01", "NaT"], "M8[ns]"))


def test_partition_folders_are_columns(load, tmp_path):
    table = pa.table(
        {"x": [1, 2, 3], "y": [0, 0, 0], "z": [4, 5, 6], "day": ["2024-01-01"] * 2 + ["2024-01-02"]}
    )
    pq.write_to_dataset(table.append_column("ship", [["a b", "c", "a b"]]), tmp_path, ["day", "ship"])
    (tmp_path / "_SUCCESS").touch()
    result = load(tmp_path, time="day", where={"ship": "a b"})
    assert result.table[:, 2].tolist() == [4, 6]
    assert_array_equal(result.time, np.array(["2024-01-01", "2024-01-02"], "M8[ns]"))


def test_geoparquet_points_and_crs(load, write):
    points = [struct.pack("<BIdd", 1, 1, 5e5, 4e6), None, struct.pack(">BIdd", 0, 1, 6e5, 5e6)]
    utm = geo(crs=pyproj.CRS(32612).to_json_dict())
    path = write(
        metadata=utm, geometry=points, z=[1, 2, 3], lon=[1, 2, 3], e=[5e5, None, 6e5], n=[4e6, None, 5e6]
    )
    assert_array_equal(load(path).table, [[5e5, 4e6, 1], [np.nan, np.nan, 2], [6e5, 5e6, 3]])
    assert load(path).survey.crs == load(path, coords=["e", "n"]).survey.crs == "EPSG:32612"
    assert load(path, coords=["lon", "n"]).survey.crs is None
    other = write("b.parquet", geo(), geometry=points, z=[1, 2, 3])
    assert load(other).survey.crs == "EPSG:4326"
    with pytest.raises(InputError, match=r"(?=.*a\.parquet)(?=.*b\.parquet).*Reproject"):
        load([path, other])


def test_faults_name_the_file(load, write, tmp_path):
    good = write(x=[1], y=[2], z=[3])
    write("b.parquet", x=[1], y=[2], depth=[3])
    with pytest.raises(InputError, match=r'no column "z" in .*b\.parquet'):
        load(tmp_path)
    with pytest.raises(InputError, match=r'c\.parquet, row 2, column "z": "deep" is not a number'):
        load(write("c.parquet", x=[1, 1], y=[2, 2], z=["1", "deep"]))
    with pytest.raises(InputError, match="its type is list"):
        load(write("d.parquet", x=[1], y=[2], z=[[1]]))
    good.write_bytes(good.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"a\.parquet.*truncated"):
        load(good)


def test_read_columns_keeps_every_row_and_ignores_the_inputs_form(write, tmp_path):
    like = InputConfig(
        path="in.csv", coords=["x", "y"], values="z", columns=list("zxy"), format="text", where={"z": [1]}
    )
    texts = {"named.csv": "y;x\n3;1\n4;\n", "bare.txt": "1 3\nnan 4\n", "same.txt": "9 1 3\n9 nan 4\n"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    for path in [write(y=[3, 4], x=[1, None]), *(tmp_path / name for name in texts)]:
        assert_array_equal(read_columns(str(path), ["x", "y"], like), [[1, np.nan], [3, 4]])
    (tmp_path / "other.csv").write_text("north,east\n1,2\n")
    with pytest.raises(InputError, match=r'grid\.points: no column "x"'):
        read_columns(str(tmp_path / "other.csv"), ["x", "y"], like)


@pytest.mark.slow
def test_listing_and_reading_import_no_slow_library(write, tmp_path):
    write(x=[1.0, None], y=[2, 3], z=[3.0, 4.0], k=["a", "b"])
    (tmp_path / "b.csv").write_text("x,y,z,k\n1,2, NA,a\n")
    script = f"""
import sys
from rbfpipe.config.schema import InputConfig
from rbfpipe.sources import list_files, read, survey
config = InputConfig(path={str(tmp_path)!r}, coords=["x", "y"], values="z", where={{"k": "a"}})
files = list_files(config)
assert "pyarrow" not in sys.modules
assert sum(b.read for piece in survey(config, files).pieces for b in read(piece, config)) == 3
assert not {{"pandas", "xarray", "pyproj"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
