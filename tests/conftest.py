import gc
import logging
import os
import threading
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Garbage is collected as seldom as in the command. At the default rate, most collections scan the libraries.
gc.set_threshold(100_000)


def pytest_collection_finish():
    """Keep the imported libraries and the collected tests out of all later garbage collections."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)  # The marks must be there before `-m` selects by them.
def pytest_collection_modifyitems(items):
    """Mark every test that reads real surveys as slow."""
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def no_retry_pauses(monkeypatch):
    """Whatever fails is tried again at once, and as many times as usual."""
    for module in ("rbfpipe.retries", "rbfpipe.cluster.backlog"):
        monkeypatch.setattr(f"{module}.RETRY_PAUSES", (0.0, 0.0))


@pytest.fixture(scope="session")
def real_data():
    """The folder of public surveys named by RBFPIPE_TEST_DATA, with `files/` and `holdout/` inside."""
    folder = os.environ.get("RBFPIPE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set RBFPIPE_TEST_DATA to a folder of real surveys")
    return Path(folder)


@pytest.fixture(scope="session")
def s3_endpoint():
    """The address of a moto S3 server on loopback."""
    pytest.importorskip("s3fs")
    moto_server = pytest.importorskip("moto.server")
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    # It serves S3 alone. Moto's general server spends a third of each request on finding the service.
    server = make_server("127.0.0.1", 0, moto_server.create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()


@pytest.fixture
def s3(s3_endpoint, monkeypatch):
    """A new, empty bucket: its `url`, the `options` to pass as storage_options, and an s3fs `fs`.

    The environment holds dummy credentials and the endpoint too, so that no client, in this process or a
    child, looks for either elsewhere.
    """
    import s3fs

    environment = {
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": s3_endpoint,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    options = {"endpoint_url": s3_endpoint, "key": "dummy-key-id", "secret": "dummy-secret-key"}
    fs = s3fs.S3FileSystem(**options, use_listings_cache=False)
    bucket = f"test-{uuid.uuid4().hex}"
    fs.mkdir(bucket)
    return SimpleNamespace(url=f"s3://{bucket}", options=options, fs=fs)
