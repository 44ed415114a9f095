"""The numerics: arrays in, arrays out, all on the scale of the fit. Start at `estimator`.

An estimator turns a table of points (`columns`) into a `surface`. The usual one is the RBF surface, with its
settings in a `method` and its loop in `evaluation`; `kept` serves it one target at a time. The other is
`nearest`. Below them, `points` indexes the data, `cover` decides which patches there are, and `fit` solves
and blends them. `kernels` holds what theory says about each kernel, and `kinds` the arithmetic of each kind
of value. Above them, `tuning` chooses a method by cross-validation, and `cleaning` finds faults in the data.
"""
