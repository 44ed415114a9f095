"""Choosing a method by cross-validation. Start at `choose.choose_methods`.

`holes` decides which points to hide, `cross_validation` predicts them, and `comparison` says whether one
method predicts them better than another. `steps` is the order in which a `search` tries the `candidates`.
"""
