"""A time among the coordinates is refused, with a pointer to `time_window`."""

import pandas as pd
import pytest

from rbfpipe.config.checks import parse_config
from rbfpipe.errors import InputError

TABLE = pd.DataFrame({"x": [1, 2], "y": [3, 4], "t": pd.date_range("2024-02-01 06:00", periods=2), "z": 5})


@pytest.mark.parametrize(
    ("save", "options"), [("to_csv", {}), ("to_csv", {"date_format": "%d.%m.%Y"}), ("to_parquet", {})]
)
def test_dates_are_no_coordinate(load, tmp_path, save, options):
    getattr(TABLE, save)(tmp_path / "a", index=False, **options)
    with pytest.raises(InputError, match=r'column "t": .* input.time_window'):
        load(tmp_path / "a", coords=["x", "y", "t"])


def test_the_time_is_no_coordinate():
    source = {"path": "a.csv", "coords": ["x", "y", "t"], "values": ["z"], "time": "t"}
    with pytest.raises(InputError, match=r"input.time_window"):
        parse_config({"input": source, "grid": {"spacing": 1}, "output": {"path": "a.zarr"}})
