import functools
import http.server
import os
import threading

import fsspec
import numpy as np
import pytest
import xarray as xr

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources import list_files

TABLE = "x,y,z\n1,2,3\n"
POINT = xr.Dataset({name: ("n", [float(i + 1)]) for i, name in enumerate("xyz")})


def listed(*paths, exclude=()):
    return list_files(InputConfig(path=list(map(str, paths)), coords="x", values="z"), exclude)


@pytest.fixture
def tree(tmp_path):
    root = tmp_path / "run [1]"
    names = "a.csv b[2].csv sub/c.csv .hidden.csv _SUCCESS _temporary/d.csv README.md out/e.csv out2/f.csv"
    for name in [*names.split(), "s.zarr/zarr.json", "s.zarr/z/c/0"]:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(TABLE)
    return root


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (["."], "a.csv b[2].csv out2/f.csv s.zarr sub/c.csv"),
        (["*.csv"], "a.csv b[2].csv"),
        (["**/*.csv"], "a.csv b[2].csv out2/f.csv sub/c.csv"),
        (["s*/**"], "s.zarr sub/c.csv"),
        (["b[2].csv", "a.csv", "sub/../a.csv", "a*"], "a.csv b[2].csv"),
        (["_temporary/*.csv", ".hidden.csv"], ".hidden.csv _temporary/d.csv"),
    ],
)
def test_paths_folders_and_globs(tree, paths, expected):
    files = listed(*(tree / path for path in paths), exclude=[str(tree / "out")])
    assert [os.path.relpath(file.url, tree) for file in files] == expected.split()


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("*.nc", "no file matches"),
        ("a.cvs", 'does not exist. Did you mean "a.csv"'),
        ("void", "holds no data"),
    ],
)
def test_nothing_to_read(tree, path, message):
    (tree / "void").mkdir()
    with pytest.raises(InputError, match=message):
        listed(tree / path)


@pytest.mark.parametrize(("path", "member"), [("a.csv", "a.csv"), ("s.zarr", "s.zarr/z/c/0")])
def test_the_stamp_follows_the_contents(tree, path, member):
    before = listed(tree / path)
    assert listed(tree / path) == before
    os.utime(tree / member, ns=(0, (tree / member).stat().st_mtime_ns + 1000))
    assert listed(tree / path)[0].stamp != before[0].stamp


def test_every_format_through_fsspec(load, tmp_path):
    (tmp_path / "a.csv").write_text(TABLE)
    POINT.to_dataframe().to_parquet(tmp_path / "b.parquet")
    POINT.to_netcdf(tmp_path / "c.nc")
    POINT.to_zarr(tmp_path / "d.zarr", consolidated=False)
    url = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put(str(tmp_path), url, recursive=True)
    for path in (url, f"{url}/*.*", f"file://{tmp_path}"):
        np.testing.assert_array_equal(load(path).table, [[1, 2, 3]] * 4)
    assert len(listed(url, exclude=[f"{url}/d.zarr"])) == 3


def test_a_web_address_keeps_its_query_secret(load, tmp_path):
    (tmp_path / "a.csv").write_text(TABLE)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            base = f"http://127.0.0.1:{server.server_port}"
            result = load(f"{base}/a.csv?token=hunter2")
            assert result.table.tolist() == [[1, 2, 3]]
            assert "hunter2" not in repr(result.survey)
            for name in ("a.csv", "absent.csv"):
                with pytest.raises(InputError, match=name) as caught:
                    load(f"{base}/{name}?token=hunter2", values="depth")
                assert "hunter2" not in str(caught.value)
        finally:
            server.shutdown()
