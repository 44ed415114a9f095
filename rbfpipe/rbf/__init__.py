"""The numerics: arrays in, arrays out. Start at `surface.evaluate`.

`kernels` holds what theory says about each kernel, and `method` a full set of settings. Below them, `points`
indexes the data, `cover` decides which patches there are, and `fit` solves and blends them. `tuning` chooses
a method by cross-validation, `cleaning` finds faults in the data, and `transforms` wraps the values.
"""
