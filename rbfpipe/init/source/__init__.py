"""Guesses for the `input` section, from a column's name (`roles`) and from a sample of its cells."""
