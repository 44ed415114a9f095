"""The vector log and exp against NumPy, and the Wendland functions above three dimensions."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from rbfpipe import Interpolator
from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.simd import load, store
from rbfpipe.rbf.fit.radial import exp, log

ULP = np.finfo(float).eps


@numba.njit
def apply(numbers, logarithm):
    for at in range(0, len(numbers), LANES):
        store(numbers, at, log(load(numbers, at)) if logarithm else exp(load(numbers, at)))
    return numbers


def test_log():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 4000), np.linspace(0.5, 2, 4000), 1 + ULP * np.arange(8)])
    assert_allclose(apply(x.copy(), True), np.log(x), rtol=4 * ULP)
    assert np.isfinite(apply(np.zeros(LANES), True)).all()


def test_exp():
    """The error may grow as that of the argument does."""
    x = np.concatenate([np.linspace(-600, 700, 4000), np.linspace(-2, 2, 4000)])
    assert (np.abs(apply(x.copy(), False) / np.exp(x) - 1) <= ULP * (2 + np.abs(x))).all()
    vanishing = apply(np.repeat([-1e3, -1e30, -1e300, -np.inf], 2), False)
    assert ((vanishing >= 0) & (vanishing < 1e-250)).all()


@pytest.mark.parametrize("dim", [2, 4, 5, 6])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_wendland_functions_follow_their_integral(dim, order):
    """One point of value 1 and no polynomial leave the kernel itself."""
    power, radii = max(dim, 3) // 2 + order + 1, np.linspace(0, 1, 11)
    integrals = np.array(
        [quad(lambda t, r=r: t * (1 - t) ** power * (t * t - r * r) ** (order - 1), r, 1)[0] for r in radii]
    )
    surface = Interpolator(np.zeros((1, dim)), [1], kernel=f"wendland_c{2 * order}", epsilon=1, degree=-1)
    assert_allclose(surface(np.outer(radii, np.eye(dim)[0])), integrals / integrals[0], atol=1e-12)
