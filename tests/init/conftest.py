from types import SimpleNamespace

import numpy as np
import pytest

from rbfpipe import sources
from rbfpipe.config.checks import parse_config
from rbfpipe.init import first_config
from tests.init.test_init import parsed
from tests.sources.conftest import load, small_pieces  # noqa: F401


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Runs `init` in a new folder, and reads by its config. `points` are the rows with every number."""
    monkeypatch.chdir(tmp_path)

    def start(path, **options):
        text = first_config(str(path), **options)
        sections = {name: own for name, own in parsed(text).items() if own}  # some hold only proposals
        source = parse_config(sections).input
        survey = sources.survey(source, sources.list_files(source))
        batches = [batch for piece in survey.pieces for batch in sources.read(piece, source)]
        table = np.concatenate([np.column_stack([*batch.coords, *batch.values]) for batch in batches])
        return SimpleNamespace(
            text=text,
            config=parsed(text),
            input=source,
            crs=source.crs or survey.crs,
            points=table[np.isfinite(table).all(axis=1)],
            times=np.concatenate([batch.time for batch in batches]).view("M8[ns]") if source.time else None,
            checks=[line for line in text.splitlines() if "CHECK" in line],
        )

    return start
