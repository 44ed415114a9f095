"""Stores and scratch: the Zarr layout, writing chunks, publishing and reading back."""

from rbfpipe.store.append import check_appendable
from rbfpipe.store.chunks import Writer
from rbfpipe.store.folder import Folder
from rbfpipe.store.layout import Layout
from rbfpipe.store.paths import own_paths
from rbfpipe.store.published import Published, open_dataset, read_published
from rbfpipe.store.workspace import Workspace

__all__ = [
    "Folder",
    "Layout",
    "Published",
    "Workspace",
    "Writer",
    "check_appendable",
    "open_dataset",
    "own_paths",
    "read_published",
]
