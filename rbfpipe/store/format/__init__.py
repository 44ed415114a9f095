"""The Zarr format of a store. Start at `layout.Layout`, which says what a store holds.

`chunks`, `shards` and `metadata` write its files, and `published` reads a finished store back.
`stored` finds the chunks that hold data.
"""
