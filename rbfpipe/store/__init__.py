"""Stores and scratch: `files` on a disk or in a bucket, the Zarr `format`, and how to `publish`."""

from rbfpipe.store.files.folder import Folder, LostFiles, Receipts
from rbfpipe.store.files.paths import own_paths
from rbfpipe.store.format.chunks import Writer
from rbfpipe.store.format.layout import Layout, store_names
from rbfpipe.store.format.published import INCOMPLETE, Published, open_dataset, read_published
from rbfpipe.store.publish.append import check_appendable
from rbfpipe.store.publish.workspace import Workspace

__all__ = [
    "INCOMPLETE",
    "Folder",
    "Layout",
    "LostFiles",
    "Published",
    "Receipts",
    "Workspace",
    "Writer",
    "check_appendable",
    "open_dataset",
    "own_paths",
    "read_published",
    "store_names",
]
