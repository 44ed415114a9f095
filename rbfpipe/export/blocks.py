"""Reading a store's variables piece by piece, in bounded memory."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rbfpipe.errors import RunError
from rbfpipe.store.files.failures import shown
from rbfpipe.store.files.folder import Folder
from rbfpipe.store.format.chunks import Region
from rbfpipe.store.format.stored import block_regions, every_chunk, stored_chunks

if TYPE_CHECKING:
    import xarray

Progress = Callable[[str, int, int], None]  # takes a stage's name, its finished tasks and all its tasks


class Blocks:
    """The blocks of whole chunks in which the named variables are exported. Absent chunks are in none."""

    def __init__(self, store: Folder, dataset: "xarray.Dataset", names: Sequence[str], progress: Progress):
        self.dataset, self.names, self.progress = dataset, names, progress
        self.regions: dict[str, list[Region]] = {}
        for name in names:
            variable = dataset.variables[name]
            stored = stored_chunks(store, name, variable)
            self.regions[name] = block_regions(variable, every_chunk(variable) if stored is None else stored)
        self._done, self._total = 0, sum(map(len, self.regions.values()))

    @property
    def stored_share(self) -> float:
        """The share of all the variables' nodes that lie in a block."""
        regions = itertools.chain(*self.regions.values())
        stored = sum(math.prod(part.stop - part.start for part in region) for region in regions)
        return stored / max(sum(self.dataset[name].size for name in self.names), 1)

    def read(self, name: str) -> Iterator[tuple[Region, np.ndarray]]:
        """Each block of a variable with its region. Those that are all NaN are left out."""
        for region in self.regions[name]:
            block = read_region(name, self.dataset.variables[name], region)
            if block.dtype.kind != "f" or not np.isnan(block).all():
                yield region, block
            self._done += 1
            self.progress("export", self._done, self._total)


def read_whole(name: str, variable: "xarray.Variable") -> Iterator[tuple[Region, np.ndarray]]:
    """Each block of a coordinate with its region."""
    for region in block_regions(variable, every_chunk(variable)):
        yield region, read_region(name, variable, region)


def read_region(name: str, variable: "xarray.Variable", region: Region) -> np.ndarray:
    try:
        return variable[region].values
    except (OSError, RuntimeError, ValueError) as error:
        corner = tuple(part.start for part in region)
        raise RunError(
            f'cannot read "{name}" near index {corner}: {shown(str(error))}. '
            "The store is damaged or out of reach; check it, or write it again."
        ) from None
