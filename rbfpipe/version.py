"""The release number, in a module that imports nothing."""

# A job's fingerprint includes it. Raise it if any result changes, or old work would be reused.
__version__ = "0.4.0"
