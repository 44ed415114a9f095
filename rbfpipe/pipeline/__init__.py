"""A job from config to store: scan → index → tune → tiles → publish.

`run`, `plan` and `validate` are the entries of those commands. `gridding` calls the `stages` in order.
"""
