"""The index stage: from scanned rows to a sorted, merged tree in scratch. Start at `build.build_indexes`.

`groups` finds the fields that share their points, `shuffle` cuts each group into ranges of keys, `reduce`
takes block medians if asked, and `build` writes the parts that a `stored.StoredIndex` reads.
"""
