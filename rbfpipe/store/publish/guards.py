"""The places that a run must never replace or remove."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from rbfpipe.errors import InputError
from rbfpipe.store.files.failures import shown
from rbfpipe.store.files.folder import Folder, normal_url
from rbfpipe.store.files.paths import resolve, scratch_home, work_url

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def check_places(
    output_url: str, storage_options: Mapping[str, Any] | None, scratch_url: str | None, inputs: Iterable[str]
) -> None:
    """Refuse an output or scratch whose replacement or removal would take anything else with it."""
    output = resolve(output_url)
    if "/" not in output.rpartition("://")[2]:
        raise _refusal(f"{shown(output)} is a whole bucket. Name a store inside it, such as .../grid.zarr.")
    for role, path in ("current", os.curdir), ("home", "~"):
        if _same_as_any(output, _lineage([resolve(path)])):
            raise _refusal(f"{output} is or holds the {role} folder. Name a store, such as grid.zarr.")
    if "://" not in output and os.path.ismount(output):
        raise _refusal(f"{output} is a mount point, which cannot be replaced. Name a store inside it.")
    if scratch_url is not None:
        for own in output, work_url(output):
            if own in _lineage([resolve(scratch_url)]):
                message = f"{shown(scratch_url)} is inside {shown(own)}, which the run replaces. Move it out."
                raise InputError(message, key="cluster.scratch")

    # The last link of a chained URL, such as zip://a.csv::s3://b/c.zip, is the file itself.
    given = {normal_url(os.fspath(url).rpartition("::")[2]) for url in inputs}
    sources = given | {resolve(url) for url in given}
    holders = _lineage(sources)
    for own in output, work_url(output), scratch_home(output, scratch_url):
        if held := _same_as_any(own, holders):
            what = "is an input" if held in sources else f"holds the input {shown(holders[held])}"
            raise _refusal(f"{shown(own)} {what}, and an input is never replaced. Choose another path.")
    for parent in _lineage([output]).keys() & sources:
        if any(map(Folder(parent, storage_options).exists, _ZARR_MARKS)):
            raise _refusal(
                f"{shown(output)} is inside the input store {shown(parent)}. Choose a path outside it."
            )


def _refusal(message: str) -> InputError:
    return InputError(message, key="output.path")


def _lineage(paths: Iterable[str]) -> dict[str, str]:
    """The paths and all folders above them, each with a path that it leads to."""
    found: dict[str, str] = {}
    for path in sorted(paths):
        above = path
        while above and above not in found and not above.endswith(":"):
            found[above] = path
            above = os.path.dirname(above)
    return found


def _same_as_any(path: str, others: Mapping[str, str]) -> str | None:
    """The one of `others` that is `path`, even under another case or through another mount."""
    if path in others:
        return path
    if "://" in path or not os.path.exists(path):
        return None
    return next((other for other in others if os.path.exists(other) and os.path.samefile(path, other)), None)
