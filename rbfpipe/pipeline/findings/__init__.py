"""What the stages found wrong with the data, as warnings and entries of the summary.

`suspects` and `suspect_list` tell of single values, `lines` of offsets, and `steps` of errors, with the
refusal to publish. `settings` has the signs that a setting does not suit the data, and `misreads` those
that a file was misunderstood.
"""
