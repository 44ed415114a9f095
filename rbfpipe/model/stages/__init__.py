"""The stages of a fit, which `model.fit` calls in this order.

`scales` tunes the lengths of the axes, `level` finds the offsets of survey lines, `trend` takes the
covariates' trends off, `outliers` tests the points, `tune` chooses and validates each value's estimator, and
`check` validates it at every time step. Each cuts its work into tasks for the workers.
"""
