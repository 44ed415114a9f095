"""Publishing in an object store, which has no rename: hide what will change, copy, then show.

The staged store is left as it is and every step can be repeated, so the next run finishes an interrupted
promotion by starting it again. In case the staged store is lost meanwhile, a note in the output says what
`salvage` can rely on.
"""

import itertools
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rbfpipe.store.files.folder import Folder, LostFiles, Receipts
from rbfpipe.store.format.chunks import chunk_index
from rbfpipe.store.format.layout import TIME, bounds_name
from rbfpipe.store.format.metadata import METADATA_FILES, metadata_files
from rbfpipe.store.format.published import (
    INCOMPLETE,
    PROMOTING,
    Published,
    closing_files,
    read_root_attrs,
    read_store,
)

_HIDDEN_STEPS = "An append is being published. Later steps are hidden until it ends."
# The files that make a store openable, in the order to write them: xarray goes by the last of each format.
_ENTRANCES = (".zmetadata", ".zgroup", "zarr.json")


@dataclass(frozen=True)
class InPlace:
    """The steps of an append that are not staged, because they keep their index in the published store."""

    steps: Sequence[int] = ()
    chunk_count: int = 0
    published_steps: int = 0

    @classmethod
    def of(cls, published: Published, steps: Sequence[int]) -> "InPlace":
        return cls(steps, len(cls(steps).among(published.folder.files(), published)), published.steps)

    def among(self, files: Iterable[str], store: Published) -> set[str]:
        """The files that are chunks of these steps."""
        steps = set(self.steps)
        return {name for name in files if _step_of(name, store) in steps}

    def is_intact(self, output: Folder, store: Published) -> bool:
        return not self.steps or len(self.among(output.files(), store)) == self.chunk_count


def _step_of(name: str, store: Published) -> int:
    """The time step of a variable's chunk; -1 for any other file."""
    variable, _, chunk = name.partition("/")
    index = chunk_index(chunk) if variable in store.manifest["layout"]["variables"] else None
    return index[0] if index else -1


def is_half_promoted(output: Folder) -> bool:
    """Whether the output is hidden or shortened, as an interrupted promotion leaves it."""
    attrs = read_root_attrs(output)
    is_hidden = INCOMPLETE in attrs if attrs is not None else not output.exists(".zgroup")
    return is_hidden or output.exists(PROMOTING)


def promote(store: Published, contents: Receipts, output: Folder, in_place: InPlace | None) -> None:
    """Make `output` the staged `store`, whose files are `contents`.

    An append has steps `in_place`, whose chunks `output` already holds.
    """
    staged, old, kept = store.folder, output.files(), in_place or InPlace()
    steps, chunks = set(kept.steps), {name: contents[name] for name in contents if not _is_metadata(name)}
    metadata = staged.read_checked({name: contents[name] for name in contents if _is_metadata(name)})
    untouched = next(step for step in itertools.count() if step not in steps)
    if output.is_file():
        output.remove_files([""])
    if PROMOTING not in old:
        before = read_store(output) if in_place else None
        output.write(PROMOTING, json.dumps(_note(before, untouched) if before else {}).encode())
    if untouched == 0:
        _hide(output, old)
    elif untouched < kept.published_steps:
        _shorten(output, store, untouched)

    output.copy_from(staged, {name: name for name in chunks})
    output.remove_files(set(old) - set(contents) - kept.among(old, store) - {PROMOTING})
    if wrong := output.wrong_sizes(chunks):
        raise LostFiles.at(output, wrong)
    output.each(lambda name: output.write(name, metadata[name]), sorted(metadata.keys() - _ENTRANCES))
    for name in _ENTRANCES:
        if name in metadata:
            output.write(name, metadata[name])
    output.remove_files([PROMOTING])


def _note(before: Published, untouched: int) -> dict[str, Any]:
    times = before.layout().times
    assert times is not None  # it is appended to
    store = {"attrs": before.attrs, "manifest": before.manifest, "ledger": before.ledger()}
    return store | {"untouched": untouched, "later_times": times[untouched:].tolist()}


def salvage(output: Folder, require_sources: Callable[[dict[str, Any], list[int]], None]) -> None:
    """Undo a promotion that cannot be finished, if there is one.

    A replaced store is removed. An appended one is cut back to the steps that were never touched, once
    `require_sources(ledger, times)` has found that the others can be computed again.
    """
    if (note := output.read_record(PROMOTING)) is None:
        return
    files, kept = output.files(), set[str]()
    if note:
        require_sources(note["ledger"], note["later_times"])
        note["manifest"]["arrays"][TIME][0] = [note["untouched"]]
        _forget_removed_bounds(note["manifest"], files)
        before = Published(output, note["attrs"], note["manifest"])
        attrs = before.attrs | ({INCOMPLETE: _HIDDEN_STEPS} if note["later_times"] else {})
        for name, data in reversed(closing_files(before.layout(), attrs, "", note["ledger"]).items()):
            output.write(name, data)
        kept = {name for name in files if _step_of(name, before) < note["untouched"]}
    else:
        _hide(output, files)
    output.remove_files(set(files) - kept - {PROMOTING})
    output.remove_files([PROMOTING])


def _forget_removed_bounds(manifest: dict[str, Any], files: list[str]) -> None:
    """An append whose new steps have no bounds removes those of the others."""
    name = bounds_name(TIME)
    chunks = (file for file in files if file.startswith(f"{name}/") and not _is_metadata(file))
    if TIME in manifest.get("bounds", ()) and not any(chunks):
        manifest["bounds"].remove(TIME)
        del manifest["arrays"][name]


def _hide(output: Folder, files: list[str]) -> None:
    """Remove all metadata, from the root down, so that no reader can open the store or an array in it."""
    for name in reversed(_ENTRANCES):
        if name in files:
            output.remove_files([name])
    output.remove_files(filter(_is_metadata, files))


def _shorten(output: Folder, store: Published, steps: int) -> None:
    """Show only the first steps, which stay as they are, and say so in the root attributes."""
    layout = store.layout()
    assert layout.times is not None
    short = replace(layout, times=layout.times[:steps])
    for name, data in reversed(metadata_files(short, {INCOMPLETE: _HIDDEN_STEPS}).items()):
        output.write(name, data)


def _is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] in METADATA_FILES
