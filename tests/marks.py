"""Marking the cases of a costly test as slow."""

import pytest


def slow_except(cases, quick):
    """Return the cases of one parameter for `parametrize`, with all but the `quick` one marked slow."""
    assert quick in cases
    return [case if case == quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]
