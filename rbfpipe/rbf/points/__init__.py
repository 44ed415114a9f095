"""The spatial index, and the geometry of barriers. Start at `index.Index`.

`lattice` puts points in Morton order, `merge` joins near-duplicates, and `tree` builds a tree over them.
`queries` searches the tree, and `density` estimates the points' typical spacing from its top levels.
`barriers`, `barrier_lines` and `chart` describe the lines that no point's influence may cross.
"""
