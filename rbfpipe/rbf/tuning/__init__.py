"""Choosing a method by cross-validation. Start at `choose.choose_estimators`.

`holes` decides which points to hide, `cross_validation` predicts them, and `comparison` says whether one
method predicts them better than another. `strategy` is the order in which a `search` tries the
`candidates`, and `savings` makes the winner faster where that costs nothing.

`axis_scale` and `time_scale` tune the lengths of the axes, and `regression` finds the slopes of covariates.
"""
