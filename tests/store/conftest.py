from types import SimpleNamespace

import pytest


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    """An empty folder on each kind of storage: its `url` and `options`."""
    if request.param == "s3":
        return request.getfixturevalue("s3")
    return SimpleNamespace(url=str(tmp_path), options=None)
