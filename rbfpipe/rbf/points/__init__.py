"""The spatial index. Start at `index.Index`.

`lattice` puts points in Morton order, `merge` joins near-duplicates, and `tree` builds a tree over them.
`queries` searches it, and `density` estimates the typical spacing from its top.
"""
