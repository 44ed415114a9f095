"""The schema of a job, and reading it from YAML. The only place that validates settings."""
