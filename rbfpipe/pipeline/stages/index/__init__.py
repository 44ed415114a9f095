"""The index stage: from scanned rows to a sorted, merged tree in scratch. Start at `build.index_groups`.

`groups` finds the fields that share their points, and describes those as `segments` of files. `shuffle` cuts
each group into buckets of neighbouring points. `reduce` takes one point from each block, if asked to.
`parts` sorts, merges and writes each bucket, and `build` joins the parts into a `stored.StoredPoints`.
"""
