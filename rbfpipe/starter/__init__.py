"""A first config for a data file, guessed from a bounded sample of it."""

from collections.abc import Sequence

from rbfpipe.starter.draft import draft_job
from rbfpipe.starter.render import render

__all__ = ["starter_config"]


def starter_config(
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
