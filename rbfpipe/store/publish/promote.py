"""Publishing in an object store, which has no rename: hide what will change, copy, then show.

The staged store is left as it is and every step can be repeated, so the next run finishes an interrupted
promotion by starting it again.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from rbfpipe.store.files.folder import Folder
from rbfpipe.store.format.chunks import chunk_index
from rbfpipe.store.format.metadata import METADATA_FILES, metadata_files
from rbfpipe.store.format.published import Published, read_root_attrs

INCOMPLETE = "rbfpipe_incomplete"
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
        steps, variables, found = set(self.steps), store.manifest["layout"]["variables"], set()
        for name in files:
            variable, _, chunk = name.partition("/")
            if variable in variables and (index := chunk_index(chunk)) and index[0] in steps:
                found.add(name)
        return found

    def is_intact(self, output: Folder, store: Published) -> bool:
        return not self.steps or len(self.among(output.files(), store)) == self.chunk_count


def is_half_promoted(output: Folder) -> bool:
    """Whether the output is hidden or shortened, as an interrupted promotion leaves it."""
    attrs = read_root_attrs(output)
    return INCOMPLETE in attrs if attrs is not None else not output.exists(".zgroup")


def promote(store: Published, output: Folder, in_place: InPlace) -> None:
    """Make `output` the staged `store` plus the steps in place, whose chunks `output` already holds."""
    staged = store.folder
    new, old, steps = staged.files(), output.files(), set(in_place.steps)
    untouched = next(step for step in itertools.count() if step not in steps)
    if untouched == 0:
        _hide(output, old)
    elif untouched < in_place.published_steps:
        _shorten(output, store, untouched)

    output.copy_from(staged, {name: name for name in new if not _is_metadata(name)})
    output.remove_files(set(old) - set(new) - in_place.among(old, store))
    output.copy_from(staged, {name: name for name in new if _is_metadata(name) and name not in _ENTRANCES})
    for name in _ENTRANCES:
        if name in new:
            output.copy_from(staged, {name: name})


def _hide(output: Folder, files: list[str]) -> None:
    """Remove all metadata, from the root down, so that no reader can open the store or an array in it."""
    if output.is_file():
        output.remove_files([""])
    for name in reversed(_ENTRANCES):
        if name in files:
            output.remove_files([name])
    output.remove_files(filter(_is_metadata, files))


def _shorten(output: Folder, store: Published, steps: int) -> None:
    """Show only the first steps, which stay as they are, and say so in the root attributes."""
    layout = store.layout()
    assert layout.times is not None
    short = replace(layout, times=layout.times[:steps])
    note = {INCOMPLETE: "An append is being published. Later steps are hidden until it ends."}
    for name, data in reversed(metadata_files(short, note).items()):
        output.write(name, data)


def _is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] in METADATA_FILES
