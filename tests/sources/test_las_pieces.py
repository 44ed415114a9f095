"""However a LAS or LAZ file is cut, its pieces add up to the points that were written."""

import io
import struct

import laspy
import lazrs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rbfpipe.errors import InputError

COUNT = 4000  # `small_pieces` makes pieces of 1,000 points
VARYING = 2**32 - 1  # the chunk size that stands for chunks of any size


def make_cloud(seed, point_format):
    cloud = laspy.LasData(laspy.LasHeader(point_format=point_format, version="1.4"))
    cloud.X, cloud.Y, cloud.Z = np.random.default_rng(seed).integers(0, 10**6, (3, COUNT))
    return cloud


def positions(cloud):
    return np.column_stack([cloud.x, cloud.y, cloud.z])


def write_laz(path, cloud, chunk_size, cuts=()):
    """With VARYING, a chunk ends at each of the `cuts`. Returns where the compressed points start."""
    cloud.write(usual := io.BytesIO(), do_compress=True, laz_backend=laspy.LazBackend.Lazrs)
    header = laspy.LasHeader.read_from(io.BytesIO(usual.getvalue()))
    usual_record = header.vlrs.get("LasZipVlr")[0].record_data
    record = usual_record[:12] + struct.pack("<I", chunk_size) + usual_record[16:]
    with open(path, "wb") as file:
        file.write(usual.getvalue()[: header.offset_to_point_data].replace(usual_record, record))
        compressor = lazrs.LasZipCompressor(file, lazrs.LazVlr(record))
        for part in np.split(cloud.points.array, cuts):
            compressor.compress_many(part.tobytes())
            if chunk_size == VARYING:
                compressor.finish_current_chunk()  # After the last part, this leaves an empty chunk.
        compressor.done()
    return header.offset_to_point_data


@pytest.mark.parametrize("point_format", [1, 6])  # LAZ compresses these point by point, and in layers
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize("chunks", ["none", "fixed", "varying"])
def test_pieces_add_up_to_the_file(load, tmp_path, small_pieces, chunks, seed, point_format):
    cloud, random = make_cloud(seed, point_format), np.random.default_rng(seed)
    path = tmp_path / "a.las"
    if chunks == "none":
        cloud.write(path)
    elif chunks == "fixed":
        write_laz(path, cloud, [500, 333, 1300][seed])
    else:
        write_laz(path, cloud, VARYING, np.unique([1, *random.integers(1, COUNT, 5 + 6 * seed)]))
    found = load(path)
    assert_array_equal(found.table, positions(cloud))
    assert len(found.survey.pieces) >= 3 and found.survey.rows == COUNT
    assert max(batch.read for batch in found.batches) <= 400
    assert found.batches[-1].locate(found.batches[-1].read - 1).endswith(f"row {COUNT}")


def test_an_old_file_with_no_chunks_is_one_piece(load, tmp_path, small_pieces):
    start = write_laz(path := tmp_path / "a.laz", cloud := make_cloud(0, 1), COUNT)
    data = bytearray(path.read_bytes())
    data[data.index(b"laszip encoded") + 52] = 1  # the kind of compressor
    (table,) = struct.unpack_from("<q", data, start)
    path.write_bytes(data[:start] + data[start + 8 : table])
    found = load(path)
    assert_array_equal(found.table, positions(cloud))
    assert len(found.survey.pieces) == 1


def test_chunks_with_fewer_points_than_the_header_are_refused(load, tmp_path):
    write_laz(path := tmp_path / "a.laz", make_cloud(0, 6), VARYING, [700])
    data = bytearray(path.read_bytes())
    struct.pack_into("<Q", data, 247, COUNT + 1)  # the number of points in a header of LAS 1.4
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"a.laz.*fewer points than its header.*damaged"):
        load(path)
