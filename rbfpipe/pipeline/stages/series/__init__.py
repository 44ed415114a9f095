"""Many fields on one mesh, gridded by weights that are computed once.

A *series* is one value's fields that have the very same points, such as the time steps of one level. A few of
them, the *leaders*, go through the whole fit and the tiles, so they are tested, tuned and validated as usual.
Each of the others, the *followers*, is then two matrix products: one for its holes, and one for the targets.

`find` picks the leaders, `weigh` computes the weights, and `follow` applies them.
"""
