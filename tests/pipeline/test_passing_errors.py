"""A server or a disk that fails for a while: status 1 if that lasts, and never 2."""

import builtins
import errno
import http.server
import io
import itertools
import socket
import threading

import pytest

from rbfpipe import InputError, RunError, waiting
from tests.pipeline.jobs import Job, assert_same_bits, scatter, table


@pytest.fixture
def job(tmp_path, no_retry_pauses):
    job = Job(tmp_path)
    job.write(table(scatter(60)), "points.csv")
    job.expected = job.run(output={"path": str(tmp_path / "expected.zarr")})
    return job


@pytest.fixture
def server(job):
    """Serves the job's folder. `server.failure(number)` gives a request's status, or None to serve it."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            status = server.failure(next(server.numbers))
            if status == "cut":
                return io.BytesIO(super().send_head().read()[:-500])
            return self.send_error(status) if status else super().send_head()

        def translate_path(self, path):
            return str(job.folder) + path

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.numbers = f"http://127.0.0.1:{server.server_port}", itertools.count()
        job.sections["input"]["path"] = f"{server.url}/in/points.csv"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def attempt(job, server, failure, name):
    server.failure, server.numbers = failure, itertools.count()
    return job.run(output={"path": str(job.folder / f"{name}.zarr")})


@pytest.mark.slow
@pytest.mark.parametrize("status", [503, "cut"])
def test_a_failure_at_any_request_is_retried_and_a_lasting_one_ends_in_status_1(job, server, status):
    attempt(job, server, lambda _: None, "count")
    for at in range(count := next(server.numbers)):
        grid = attempt(job, server, lambda number, at=at: at <= number <= at + 1 and status, f"brief-{at}")
        assert_same_bits(grid, job.expected)
    for at in range(0, count - 1 if status == 503 else 1, 2):
        with pytest.raises(RunError, match=r"cannot read http://\S+points.csv: .* This may pass"):
            attempt(job, server, lambda number, at=at: number >= at and status, f"lasting-{at}")


@pytest.mark.parametrize("status", [403, 404])
def test_a_refusal_is_the_users_to_mend(job, server, status):
    with pytest.raises(InputError):
        attempt(job, server, lambda _: status, "refused")


def test_a_server_that_stalls_is_named(job, server, monkeypatch, caplog):
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0.1)
    attempt(job, server, lambda number: number == 0 and threading.Event().wait(0.5), "slow")
    assert f"waiting for the listing of {server.url}/in/points.csv" in caplog.text


@pytest.mark.parametrize("section", ["input", "output", "like"])
def test_an_object_store_that_is_out_of_reach(job, s3, section):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # ours, and not listening
        options = s3.options | {"endpoint_url": f"http://127.0.0.1:{reserved.getsockname()[1]}"}
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
        sections = {section: {"path": f"{s3.url}/a", "storage_options": options}}
        if section == "like":
            grid = {"like": f"{s3.url}/a.nc", "spacing": None, "bounds": None}
            sections = {"grid": grid, "input": {"storage_options": options}}
        with pytest.raises(RunError, match="Could not connect"):
            job.execute(**sections)


@pytest.mark.parametrize("part", ["points.csv", "state.json", ".rbfpipe-partial"])
def test_a_disk_that_fails_twice(job, monkeypatch, part):
    def flaky(path, *arguments, real=open, **options):
        if part in str(path) and next(numbers) < 2:
            raise OSError(errno.ESTALE, "Stale file handle")
        return real(path, *arguments, **options)

    numbers = itertools.count()
    monkeypatch.setattr(builtins, "open", flaky)
    assert_same_bits(job.run(), job.expected)
    assert next(numbers) > 2
