"""The model of a fitted field, and the one way to fit it. A run and an `Interpolator` both use this.

Start at `fit.fit`, which holds the order of the `stages`. It takes `points.RawPoints` and `settings`, and
runs its tasks on any `workers`. It gives `points.PointSet`s, each with its `fields`, and a
`fitted.FittedField` for each field. That undoes the field's `steps`, and is the only way from an estimator's
numbers to the user's units.
"""
