"""Which patches there are, and which points each holds. Start at `find`.

`rules` turns a method's settings into sizes, `cells` splits the lattice into patches, and `anchors` adds
farther data to a patch that its own points do not surround. `finish` does that, and has `parts` cut the
patches at barriers, with `flood` for a part that sees too few points.
"""
