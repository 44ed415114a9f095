"""The stages that run on the cluster, in order: `scan`, `index`, `tune` and `tiles`.

Each cuts its work into tasks and maps a function over them through the journal. A stage imports only from
those before it.
"""
