import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public surveys named by RBFPIPE_TEST_DATA, with `files/` and `holdout/` inside."""
    folder = os.environ.get("RBFPIPE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set RBFPIPE_TEST_DATA to a folder of real surveys")
    return Path(folder)
