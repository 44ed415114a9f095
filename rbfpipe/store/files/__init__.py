"""Files on a disk or in a bucket, and nothing about Zarr. Start at `folder.Folder`, the handle for both."""
