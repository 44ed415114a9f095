"""Names for the columns of a file with no header."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.init.trial import Trial

_FEWEST_ROWS = 5
_NORTHING = 1e6  # metres; eastings of UTM and of most national grids are lower


def name_columns(job: Trial, coords: list[str], values: list[str]) -> None:
    """The first columns of numbers get the user's names, or x, y and z; `column3` picks one by position."""
    catalog, reason = job.catalog, "the file has no header"
    made_up = [name for name in (*catalog.numeric, *catalog.other) if name.startswith("column")]
    made_up.sort(key=lambda name: int(name.removeprefix("column")))
    given = [*(coords or ["x", "y"]), *(values or ["z"])]
    free = [name for name in catalog.numeric if name not in given]
    if not coords and len(free) > 1:
        with suppress(InputError):
            first = job.sample(columns=made_up, coords=free[:1], values=free[1:3])
            free, reason = _in_order(free, np.hstack([first.coords, first.values]), reason)
    new = dict(zip(free, (name for name in dict.fromkeys(given) if name not in made_up), strict=False))
    job.draft.set("input.columns", [new.get(name, name) for name in made_up], reason)
    unused = [name for name in catalog.numeric if name not in free and name not in given]
    job.catalog = replace(
        catalog, numeric=[new.get(name, name) for name in catalog.numeric if name not in unused]
    )


def _in_order(names: list[str], table: np.ndarray, reason: str) -> tuple[list[str], str]:
    """East, north and the rest, without a point number. `table` has the first three columns."""
    number, doubts = table[:, 0], []
    counts_up = len(number) >= _FEWEST_ROWS and not (number % 1).any() and (np.diff(number) > 0).mean() > 0.9
    if len(names) > 3 and counts_up and len(np.unique(number)) > 0.9 * len(number):
        names, table, doubts = names[1:], table[:, 1:], ["the first column taken for a point number"]
    first, second = np.nanmax(np.abs(table[:, :2]), axis=0, initial=0)
    is_latitude = (
        first <= 90 < second <= 360 and np.nanmin(np.abs(table[:, 1])) > 90 and (table[:, :2] % 1).any()
    )
    if is_latitude or (doubts and second < _NORTHING < first):
        names, doubts = [names[1], names[0], *names[2:]], [*doubts, "north taken to come before east"]
    return names, f"CHECK: no header; {', and '.join(doubts)}" if doubts else reason
