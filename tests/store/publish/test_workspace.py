import errno
import fcntl
import os

import numpy as np
import pyproj
import pytest

from rbfpipe.errors import InputError, RunError
from rbfpipe.store import Folder, Workspace, check_appendable, open_dataset, own_paths, read_published
from rbfpipe.store.files.bucket import Bucket
from rbfpipe.store.files.disk import PARTIAL
from rbfpipe.store.publish import lock
from tests.store.jobs import WHOLE, X, Y, grid, levels_in, load, plane, publish, run, write


def test_publishing_leaves_only_the_store(place):
    url = f"{place.url}/a.zarr"
    assert read_published(url, place.options) is None
    run(url, place.options, {0: 1, 1: 2}, zarr_format=2)
    run(url, place.options, {5: 3})
    published = read_published(url, place.options)
    assert published.fingerprint == "{5: 3}" and published.ledger() == {"days": [5]}
    assert levels_in(url, place.options) == {5: 3}
    assert open_dataset(url, place.options).v.shape == (1, 7, 13)
    assert Folder(place.url, place.options).names() == ["a.zarr"]
    assert Folder(url, place.options).names() == ["time", "v", "x", "y", "zarr.json"]


@pytest.mark.slow
def test_work_is_kept_only_for_the_same_fingerprint(place):
    def workspace(fingerprint):
        return Workspace(f"{place.url}/a.zarr", place.options, f"{place.url}/scratch", fingerprint)

    scratch = Folder(f"{place.url}/scratch", place.options)
    scratch.write("mine", b"not rbfpipe's")
    for fingerprint, level in ("one", 1), ("two", 2):
        with pytest.raises(KeyboardInterrupt), workspace(fingerprint) as first:
            assert not first.resumed and first.scratch.names() == []
            first.scratch.write("record", b"done")
            chunks = write(first, grid([0, 1]), level - 1, plane(level))
            raise KeyboardInterrupt
    with workspace("two") as second:
        assert second.resumed and second.scratch.read("record") == b"done"
        second.stage(grid([0, 1]))
        second.publish(chunks, {})
    np.testing.assert_array_equal(load(f"{place.url}/a.zarr", place.options).v, [plane(np.nan), plane(2)])
    assert scratch.names() == ["mine"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "harm"),
    [
        ("disk", "removed"),
        ("disk", "cut short"),
        ("s3", "removed"),
        ("s3", "cut short"),
    ],
    indirect=["place"],
)
def test_a_damaged_chunk_is_not_published_and_the_work_goes_on(place, harm):
    arguments = f"{place.url}/a.zarr", place.options, None, "f"
    run(*arguments[:2], {0: 1})
    with Workspace(*arguments) as workspace:
        chunks, staged = write(workspace, grid([0]), 0, plane(2)), workspace.stage(grid([0])).folder
        staged.remove(min(chunks)) if harm == "removed" else staged.write(min(chunks), b"half")
        with pytest.raises(RunError, match=f"{min(chunks)} is missing or damaged"):
            workspace.publish(chunks, {})
    assert levels_in(*arguments[:2]) == {0: 1}
    with Workspace(*arguments) as workspace:
        assert workspace.resumed
        workspace.publish(write(workspace, grid([0]), 0, plane(2)), {})
    assert levels_in(*arguments[:2]) == {0: 2}


def test_a_staged_chunk_with_no_receipt_is_not_published(tmp_path):
    with Workspace(str(tmp_path / "a.zarr"), None, None, "f") as workspace:
        write(workspace, grid([0, 1]), 0, plane(1))
        workspace.publish(write(workspace, grid([0, 1]), 1, plane(2)), {})
    np.testing.assert_array_equal(load(tmp_path / "a.zarr").v, [plane(np.nan), plane(2)])


def test_moved_scratch_is_removed(tmp_path):
    for scratch in "first", "second":
        with Workspace(str(tmp_path / "a.zarr"), None, str(tmp_path / scratch), "f") as workspace:
            workspace.scratch.write("record", b"")
    assert os.listdir(tmp_path / "first") == []


def test_another_layout_never_mixes_with_staged_work(tmp_path):
    arguments = str(tmp_path / "a.zarr"), None, None, "f"
    with Workspace(*arguments) as workspace:
        workspace.stage(grid())
    with pytest.raises(RunError, match="another grid"), Workspace(*arguments) as workspace:
        workspace.stage(grid(chunks=(2, 2)))
    assert os.listdir(tmp_path) == []


def test_straggler_of_another_job_cannot_write(tmp_path):
    with Workspace(str(tmp_path / "a.zarr"), None, None, "old") as workspace:
        straggler = workspace.stage(grid())
    with Workspace(str(tmp_path / "a.zarr"), None, None, "new") as workspace:
        workspace.stage(grid())
        with pytest.raises(RunError):
            straggler.write("v", None, WHOLE, plane())


def test_partial_files_are_not_published(tmp_path):
    with Workspace(str(tmp_path / "a.zarr"), None, None, "f") as workspace:
        chunks = write(workspace, grid(), None, plane())
        (next(tmp_path.glob("*.rbfpipe/staged/*/v/c/0")) / f".1{PARTIAL}").write_bytes(b"half")
        workspace.publish(chunks, {})
    assert os.listdir(tmp_path / "a.zarr/v/c/0") == ["0"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "name"),
    [
        ("disk", "a.zarr"),
        ("disk", "a.zarr/notes.txt"),
        ("disk", "a.zarr/zarr.json"),
        ("s3", "a.zarr"),
        ("s3", "a.zarr/notes.txt"),
        ("s3", "a.zarr/zarr.json"),
    ],
    indirect=["place"],
)
def test_foreign_path_needs_overwrite(place, name):
    url, top = f"{place.url}/a.zarr", Folder(place.url, place.options)
    top.write(name, b"precious")
    with pytest.raises(InputError, match="--overwrite"):
        run(url, place.options, {0: 1})
    assert top.files() == [name] and top.names() == ["a.zarr"] and top.read(name) == b"precious"
    run(url, place.options, {0: 1}, overwrite=True)
    assert levels_in(url, place.options) == {0: 1} and not top.exists("a.zarr/notes.txt")


def test_path_that_appears_during_the_run_is_not_replaced(tmp_path):
    with Workspace(str(tmp_path / "a.zarr"), None, None, "f") as workspace:
        workspace.stage(grid())
        (tmp_path / "a.zarr").write_text("precious")
        with pytest.raises(InputError, match="--overwrite"):
            workspace.publish({}, {})


def test_foreign_work_folder_is_left_alone(tmp_path):
    Folder(tmp_path).write("a.zarr.rbfpipe/notes.txt", b"")
    with pytest.raises(InputError, match="holds something else"):
        run(str(tmp_path / "a.zarr"), None, {0: 1}, overwrite=True)


@pytest.mark.parametrize(
    ("output", "source", "scratch", "message"),
    [
        ("data/a.csv", "data/a.csv", None, "is an input"),
        ("data", "data/a.csv", None, "holds the input"),
        ("link", "data/a.csv", None, "holds the input"),
        ("data", "link/*.csv", None, "holds the input"),
        ("in.zarr/out", "in.zarr", None, "inside the input store"),
        ("out", "out.rbfpipe/scratch/a.csv", None, "holds the input"),
        ("out", "data/a.csv", "out/tmp", "cluster.scratch"),
        (".", "data/a.csv", None, "current folder"),
    ],
)
def test_inputs_are_never_replaced(tmp_path, monkeypatch, output, source, scratch, message):
    monkeypatch.chdir(tmp_path)
    top = Folder(tmp_path)
    top.write("data/a.csv", b"1")
    top.write("in.zarr/zarr.json", b"{}")
    os.symlink("data", "link")
    with pytest.raises(InputError, match=message), Workspace(output, None, scratch, "f", True, [source]):
        pass
    assert top.names() == ["data", "in.zarr", "link"]


def test_inputs_in_a_bucket_are_never_replaced(s3):
    for output, message in (f"{s3.url}/data/", "holds the input"), (s3.url, "whole bucket"):
        workspace = Workspace(output, s3.options, None, "f", True, [f"{s3.url}/data/a.csv"])
        with pytest.raises(InputError, match=message), workspace:
            pass


def test_output_may_lie_in_an_input_folder_that_skips_own_paths(tmp_path):
    output, scratch = str(tmp_path / "a.zarr"), str(tmp_path)
    with Workspace(output, None, scratch, "f", False, [str(tmp_path)]) as workspace:
        workspace.stage(grid())
        assert {str(path) for path in tmp_path.iterdir()} | {output} == set(own_paths(output, scratch))


def test_linked_output_stays_a_link(tmp_path):
    (tmp_path / "a.zarr").symlink_to(tmp_path / "real.zarr")
    for level in 1, 2:
        run(str(tmp_path / "a.zarr"), None, {0: level})
    assert (tmp_path / "a.zarr").is_symlink() and levels_in(tmp_path / "real.zarr") == {0: 2}


def test_unwritable_output_is_reported(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(RunError, match="is a file"):
        run(str(tmp_path / "file/a.zarr"), None, {0: 1})


def test_second_run_is_refused(place):
    with Workspace(f"{place.url}/a.zarr", place.options, None, "f") as first:
        first.scratch.write("record", b"")
        with pytest.raises(RunError, match=f"another run .process {os.getpid()} "):
            run(f"{place.url}/a.zarr/", place.options, {0: 1})
        assert first.scratch.names() == ["record"]


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, 524])
def test_disk_without_flock_uses_a_lease(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with Workspace(str(tmp_path / "a.zarr"), None, None, "f"), pytest.raises(RunError, match="another run"):
        monkeypatch.undo()  # the rival's machine does have flock
        run(str(tmp_path / "a.zarr"), None, {0: 1})
    assert os.listdir(tmp_path) == []


@pytest.mark.slow
def test_storage_that_ignores_conditional_writes_is_refused(s3, monkeypatch):
    real = type(s3.fs)._pipe_file

    async def pipe_file(self, path, data, mode="overwrite"):
        return await real(self, path, data)

    monkeypatch.setattr(type(s3.fs), "_pipe_file", pipe_file)
    with pytest.raises(InputError, match="ignores conditional writes"):
        run(f"{s3.url}/a.zarr", s3.options | {"skip_instance_cache": True}, {0: 1})
    monkeypatch.setattr(type(s3.fs), "_pipe_file", real)
    assert Folder(s3.url, s3.options).files() == []


@pytest.mark.slow
def test_lease_from_another_machine_holds_while_it_beats(s3, monkeypatch):
    machines = iter("abc")
    monkeypatch.setattr(lock, "_process", lambda: {"machine": next(machines)})
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.1)
    url = f"{s3.url}/a.zarr"
    with Workspace(url, s3.options, None, "f") as first:
        first.stage(grid())
        with pytest.raises(RunError, match="another run"):
            run(url, s3.options, {0: 1})
        first._lock._stop.set()  # its machine freezes
        first._lock._heart.join()
        monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2)
        run(url, s3.options, {0: 2})
        with pytest.raises(RunError, match="no longer holds the lock"):
            first.publish({}, {})
    assert levels_in(url, s3.options) == {0: 2}


@pytest.mark.parametrize("links", [True, False])
def test_kept_steps_are_linked_or_copied(tmp_path, monkeypatch, links):
    def refuse(*_):
        raise OSError(errno.EPERM, "no links")

    url = str(tmp_path / "a.zarr")
    run(url, None, {0: 1, 2: 3})
    with open(f"{url}/v/c/1/0/0") as chunk:
        if not links:
            monkeypatch.setattr(os, "link", refuse)
        run(url, None, {0: 1, 1: 2, 2: 3}, keep=[0, 2])
        assert os.path.samestat(os.fstat(chunk.fileno()), os.stat(f"{url}/v/c/2/0/0")) == links
    assert levels_in(url) == {0: 1, 1: 2, 2: 3}


@pytest.mark.slow
def test_append_in_a_bucket_copies_only_what_moves(s3, monkeypatch):
    def copy(self, pairs, real=Bucket.copy):
        real(self, pairs := list(pairs))
        steps.update(target.split("/v/c/")[1][0] for _, target in pairs if "/v/c/" in target)

    url, steps = f"{s3.url}/a.zarr", set()
    run(url, s3.options, {0: 1, 2: 3})
    monkeypatch.setattr(Bucket, "copy", copy)
    run(url, s3.options, {0: 1, 1: 2, 2: 3}, keep=[0, 2])
    assert steps == {"1", "2"} and levels_in(url, s3.options) == {0: 1, 1: 2, 2: 3}


def test_an_append_flushes_no_more_for_a_longer_store(tmp_path, monkeypatch):
    flushes = []
    for days in 2, 40:
        url, levels = str(tmp_path / f"{days}.zarr"), dict.fromkeys(range(days), 1)
        run(url, None, levels)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", (calls := []).append)
            run(url, None, levels | {days: 2}, keep=list(levels))
        flushes.append(len(calls))
    assert 0 < flushes[0] == flushes[1]


def test_a_bucket_is_cleared_in_bulk_and_names_are_no_patterns(s3, monkeypatch):
    folder = Folder(s3.url, s3.options)
    for name in "a[1]", "a1", "b*", "b2":
        folder.write(name, b"")
    monkeypatch.setattr(Bucket, "_remove_one", None)
    folder.remove_files(["a[1]", "b*"])
    assert folder.files() == ["a1", "b2"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (7, 12), "coordinates": {}}, "grid is .y: 7, x: 13"),
        ({"coordinates": {"y": (("y",), Y, {}), "x": (("x",), X + 0.01, {})}}, 'other "x" coordinates'),
        ({"grid_mapping": pyproj.CRS(32613).to_cf()}, "zone 12N.*zone 13N"),
        ({"grid_mapping": None}, "not set"),
        ({"variables": {"v": {}, "w": {}}}, "variables"),
        ({"variables": {"v": {"units": "ft"}}}, "in m, .* in ft"),
        ({"dtype": "float64"}, "dtype"),
        ({"zarr_format": 2}, "zarr_format"),
        ({"chunks": (2, 2)}, "chunk shape"),
        ({"times": None}, "no input.time"),
    ],
)
def test_mismatched_append_is_refused(tmp_path, changes, message):
    same = {"grid_mapping": pyproj.CRS(32612).to_cf()}
    publish(tmp_path / "a.zarr", grid([0], **same), {})
    published = read_published(str(tmp_path / "a.zarr"))
    check_appendable(published, grid([0, 1], grid_mapping=pyproj.CRS(32612).to_cf("WKT1_GDAL")))
    with pytest.raises(InputError, match=message):
        check_appendable(published, grid([0, 1], **same | changes))
