from types import SimpleNamespace

import numpy as np
import pytest

from rbfpipe.config.schema import InputConfig
from rbfpipe.sources import list_files, read, survey


def _gather(batches):
    batches = list(batches)

    def table(rows):
        return np.concatenate([np.column_stack(columns) for columns in rows]) if rows else np.empty((0, 0))

    times = [batch.time for batch in batches if batch.time is not None]
    return SimpleNamespace(
        batches=batches,
        table=table([[*batch.coords, *batch.values] for batch in batches]),
        time=np.concatenate(times).view("M8[ns]") if times else None,
        read=sum(batch.read for batch in batches),
        filtered=sum(batch.filtered for batch in batches),
    )


@pytest.fixture(scope="session")
def gather():
    """Joins batches: `table` has the coordinates, then the values."""
    return _gather


@pytest.fixture(scope="session")
def load():
    """Reads all of `path`, by default with the columns x, y and z."""

    def load(path, **settings):
        paths = [str(item) for item in path] if isinstance(path, list) else str(path)
        config = InputConfig(**{"path": paths, "coords": ["x", "y"], "values": ["z"], **settings})
        found = survey(config, list_files(config))
        result = _gather(batch for piece in found.pieces for batch in read(piece, config))
        result.survey, result.config = found, config
        return result

    return load


@pytest.fixture
def small_pieces(monkeypatch):
    """Makes a file of some thousand rows as awkward as a huge one."""
    monkeypatch.setattr("rbfpipe.sources.columns.PIECE_BYTES", 24_000)
    monkeypatch.setattr("rbfpipe.sources.columns.BATCH_ROWS", 400)
    monkeypatch.setattr("rbfpipe.sources.text.stream.BLOCK_BYTES", 1500)
    monkeypatch.setattr("rbfpipe.sources.text.stream.SAMPLE_BYTES", 2000)
    monkeypatch.setattr("rbfpipe.sources.text.reader.SAMPLE_BYTES", 2000)
