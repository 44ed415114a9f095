"""A job from config to store: scan → fit → tiles → publish.

`run`, `plan` and `validate` are the entries of those commands. `gridding` scans the input, has `model.fit`
fit it, and writes the tiles.
"""
