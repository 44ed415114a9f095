import errno
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpipe.errors import InputError, RunError
from rbfpipe.store import Folder

CONTENT = np.random.default_rng(0).integers(0, 256, 600_000, dtype=np.uint8)


def test_files_come_and_go(place):
    folder = pickle.loads(pickle.dumps(Folder(f"{place.url}/top", place.options)))
    assert folder.names() == []
    times = np.array(["2020-01-01"], "M8[ns]")
    folder.write("a[1]*", b"head", np.arange(6.0).reshape(2, 3).T, np.empty((0, 3)), times)
    folder.child("sub").write("b")
    assert folder.read("a[1]*") == b"head" + np.array([0.0, 3, 1, 4, 2, 5]).tobytes() + times.tobytes()
    assert folder.names() == ["a[1]*", "sub"]
    assert folder.exists("sub/b") and not folder.exists("c")
    folder.remove("a[1]*")
    folder.remove("never there")
    assert folder.files() == ["sub/b"]
    folder.clear()
    assert folder.names() == []
    with pytest.raises(RunError, match="top/a: there is no such file"):
        folder.read("a")


def test_ranges_are_concatenated(place):
    folder = Folder(place.url, place.options)
    folder.write("data", CONTENT)
    offsets = st.integers(0, 40) | st.integers(0, len(CONTENT) - 20)

    @given(st.lists(st.tuples(offsets, st.integers(0, 20)), max_size=5))
    def check(ranges):
        expected = b"".join(CONTENT[offset : offset + size].tobytes() for offset, size in ranges)
        out = np.empty(len(expected), np.uint8)
        folder.read_into("data", ranges, out)
        assert out.tobytes() == expected

    check()
    out = np.empty((2, 2))
    folder.read_into("data", np.array([[8, 8], [16, 16], [0, 8]]), out)
    assert out.tobytes() == CONTENT[8:32].tobytes() + CONTENT[:8].tobytes()
    with pytest.raises(RunError, match="shorter"):
        folder.read_into("data", [(len(CONTENT) - 8, 32)], out)


def test_rival_writers_leave_one_whole_file(tmp_path):
    folder = Folder(tmp_path)

    def write_and_read(value):
        folder.write("file", np.full(100_000, value, np.uint8), durable=False)
        data = folder.read("file")
        return len(data), len(set(data))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(40))) == {(100_000, 1)}
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize(
    ("code", "remedy"), [(errno.ENOSPC, "Free some space"), (errno.EACCES, "permissions")]
)
def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch, code, remedy):
    folder = Folder(tmp_path)
    folder.write("file", b"old")

    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(RunError, match=f"{tmp_path}/file: {os.strerror(code)}.*{remedy}"):
        folder.write("file", b"new")
    assert folder.read("file") == b"old"
    assert os.listdir(tmp_path) == ["file"]


def test_shared_folder_is_not_remade_where_it_is_missing(tmp_path):
    folder = Folder(tmp_path / "scratch").shared()
    folder.clear()
    folder.child("sub").write("a", b"")
    (tmp_path / "scratch").rename(tmp_path / "elsewhere")
    with pytest.raises(RunError, match="every worker can see"):
        folder.child("sub").write("a", b"")


def test_missing_bucket_is_named(s3):
    with pytest.raises(RunError, match=f"{s3.url}-not/a.*bucket exists") as caught:
        Folder(f"{s3.url}-not", s3.options).write("a", b"1")
    assert s3.options["secret"] not in str(caught.value)


def test_unknown_protocol_is_refused_without_its_password():
    with pytest.raises(InputError, match="nosuch") as caught:
        Folder("nosuch://me:hunter2@place/a").names()
    assert "hunter2" not in str(caught.value)
