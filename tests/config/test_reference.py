import re
from pathlib import Path

from rbfpipe.config.load import load
from rbfpipe.config.reference import render

PAGE = Path(__file__).parents[2] / "docs" / "config.md"


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == render(), "python -m rbfpipe.config.reference > docs/config.md"


def test_its_example_loads(tmp_path):
    (tmp_path / "job.yaml").write_text(re.search(r"```yaml\n(.*?)```", render(), re.DOTALL)[1])
    assert load(tmp_path / "job.yaml").config.grid.spacing == 100
