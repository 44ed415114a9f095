"""The schema of a job, and reading it from YAML. The only place that validates settings.

Start at `schema`, which lists every key. `checks` compares the keys with each other, and `load` reads a file.
"""
