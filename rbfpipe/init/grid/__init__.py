"""Guesses for the `grid` section: its `axes`, from the `sizing` of a sample of points."""
