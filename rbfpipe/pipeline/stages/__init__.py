"""The stages that run on the cluster, in order: `scan`, `index`, `outliers`, `tune`, `check` and `tiles`.

Some jobs also have `scale` before the scan, `level` after it, and `cell_means` before the tiles. `runs` says
what the scan leaves in scratch.

Each cuts its work into tasks and maps a function over them through the journal. A stage imports only from
those before it.
"""
