"""`rbfpipe init`: a first config, guessed from a bounded sample of the data.

Start at `draft.draft_job`. It reads through a `trial`, and the guesses are in `source`, `grid` and `values`.
"""

from collections.abc import Sequence

from rbfpipe.init.draft import draft_job
from rbfpipe.init.render import render

__all__ = ["first_config"]


def first_config(
    path: str,
    *,
    coords: Sequence[str] | None = None,
    values: Sequence[str] | None = None,
    crs: str | None = None,
) -> str:
    """A short, commented config for the file, folder or glob `path`, to be saved in the current folder.

    `coords`, `values` and `crs` replace the guesses; an InputError asks for those that cannot be guessed.
    """
    return render(draft_job(path, list(coords or []), list(values or []), crs))
