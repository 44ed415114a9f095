"""Finding faults in the data before it is fitted.

`outliers` finds single bad values, with the compiled test and its threshold in `leave_one_out`. In a large
index, `sampling` says which points are worth that test. `crossovers` compares survey lines where they cross,
and `levelling` finds each line's constant offset from those differences.
"""
