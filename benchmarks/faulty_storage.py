"""Storage that fails on demand: a disk as one process sees it, and moto's S3 server on loopback."""

import errno
import logging
import multiprocessing
import os
import random
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

_FILE_EVENTS = {"open", "os.rename", "os.link", "os.remove", "os.mkdir", "os.listdir", "os.scandir"}


def fail_disk(folder: str, failing: Any) -> None:
    """From now on, a share `failing.value` of this process's operations below `folder` raise EIO."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _FILE_EVENTS and str(arguments[0]).startswith(folder) and random.random() < failing.value:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    sys.addaudithook(hook)


def _serve(pipe: Connection, failing: Any, latency: float) -> None:
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    def application(request: dict[str, Any], respond: Any) -> Any:
        time.sleep(latency)
        if random.random() >= failing.value:
            return moto(request, respond)
        if random.random() < 0.5:  # the request takes effect, and its answer is lost
            list(moto(request, lambda *_: None))
        respond("503 Service Unavailable", [("Content-Length", "0"), ("Connection", "close")])
        return []

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = DomainDispatcherApplication(create_backend_app)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    pipe.send(server.server_port)
    server.serve_forever()


@contextmanager
def bucket(failing: Any, latency: float = 0.0) -> Iterator[tuple[str, dict[str, Any]]]:
    """A bucket's URL and storage options. A share `failing.value` of the requests get HTTP 503."""
    import s3fs

    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "no_proxy": "127.0.0.1"}
    context = multiprocessing.get_context("spawn")
    mine, theirs = context.Pipe()
    server = context.Process(target=_serve, args=(theirs, failing, latency), daemon=True)
    server.start()
    try:
        options = {
            "endpoint_url": f"http://127.0.0.1:{mine.recv()}",
            "key": "dummy-key-id",
            "secret": "dummy-secret",
        }
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}  # which leaves retrying to rbfpipe
        s3fs.S3FileSystem(**options).mkdir("faults")
        yield "s3://faults", options
    finally:
        server.kill()
