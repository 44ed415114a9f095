"""Finding faults in the data before it is fitted.

`outliers` finds bad values. Its compiled test is in `peeling`, on the linear algebra of `leave_one_out`, and
`limits` suits it to a field with many blunders or with showers. In a large index, `sampling` says which
points are worth that test. `crossovers` compares survey lines where they cross, and `levelling` finds each
line's constant offset from those differences.
"""
