"""What a run found wrong with the data, as warnings and entries of the summary.

`suspects` and `suspect_list` tell of single values, `lines` of offsets, and `trends` of covariates. `steps`
and `gaps` tell of errors, and the first can refuse to publish. `coverage` tells of targets that got no value,
and `overshoots` of those that got a wild one. `settings` has the signs that a setting does not suit the data,
and `misreads` those that a file was misunderstood. `datum_shifts` tells of positions that PROJ moved between
datums with no shift.
"""
