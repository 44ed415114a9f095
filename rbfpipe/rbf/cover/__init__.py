"""Which patches there are, and which points each holds. Start at `find`.

1. `rules` turns a method's settings into the sizes of the cells and the numbers of anchors.
2. `find.find_patches` lists the patches over some targets. It calls `cells`, which splits the lattice into
   patches, and that asks `surrounded` which of them need anchors.
3. `finish.finish_patches` completes them. `anchors` adds stand-ins for farther data, and `parts` cuts the
   patches at barriers.

`lists` gives NumPy code the members and targets of many patches at once.
"""
