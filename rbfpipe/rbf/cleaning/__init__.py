"""Finding faults in the data before it is fitted.

`outliers` finds single bad values, with the compiled test and its threshold in `leave_one_out`. `levelling`
finds the constant offset of each survey line.
"""
