"""What theory says about each kernel. Nothing here is compiled, so the config can import it cheaply."""

import math
from enum import IntEnum
from typing import NamedTuple


class Family(IntEnum):
    """The formulas that `fit/radial.py` evaluates, with s = εr."""

    POLYHARMONIC = 0  # ±s^β, or ±s^β log s for even β
    MULTIQUADRIC = 1  # −√(1 + s²)
    INVERSE_MULTIQUADRIC = 2  # (1 + s²)^−β
    EXPONENTIAL = 3  # exp(−s^α)
    MATERN = 4  # a polynomial in s, times exp(−s)
    COMPACT = 5  # a polynomial in s, times (1 − s)₊^ℓ


class Kernel(NamedTuple):
    family: Family
    power: float | None  # None: the user must give one
    takes_power: bool = False
    order: int = 0  # k of the Matérn and Wendland functions, which have 2k continuous derivatives


class Anisotropy(NamedTuple):
    """Distances count `ratio` times across the long axis, and `vertical_ratio` times along the third."""

    angle: float  # degrees anticlockwise from east
    ratio: float
    dip: float = 0.0  # degrees that the long axis rises
    vertical_ratio: float = 1.0


KERNELS = {
    "linear": Kernel(Family.POLYHARMONIC, 1.0),
    "thin_plate_spline": Kernel(Family.POLYHARMONIC, 2.0),
    "cubic": Kernel(Family.POLYHARMONIC, 3.0),
    "quintic": Kernel(Family.POLYHARMONIC, 5.0),
    "polyharmonic": Kernel(Family.POLYHARMONIC, None, takes_power=True),
    "multiquadric": Kernel(Family.MULTIQUADRIC, 0.5),
    "inverse_multiquadric": Kernel(Family.INVERSE_MULTIQUADRIC, 0.5, takes_power=True),
    "inverse_quadratic": Kernel(Family.INVERSE_MULTIQUADRIC, 1.0),
    "gaussian": Kernel(Family.EXPONENTIAL, 2.0),
    "exponential": Kernel(Family.EXPONENTIAL, 1.0, takes_power=True),
    "matern32": Kernel(Family.MATERN, 1.0, order=1),
    "matern52": Kernel(Family.MATERN, 1.0, order=2),
    "wendland_c0": Kernel(Family.COMPACT, 0.0, order=0),
    "wendland_c2": Kernel(Family.COMPACT, 0.0, order=1),
    "wendland_c4": Kernel(Family.COMPACT, 0.0, order=2),
    "wendland_c6": Kernel(Family.COMPACT, 0.0, order=3),
    "truncated_power": Kernel(Family.COMPACT, None, takes_power=True),
}

NEAREST = "nearest"  # a config names it as a kernel, but it is an estimator of its own
MOST_DIMENSIONS = 10  # a lattice cell has 2^d children
MOST_TESTED_DIMENSIONS = 4  # in the test for outliers; above that, a point lies under too many patches
MOST_BARRIER_DIMENSIONS = 4  # a patch at a barrier's tip is split along every axis
MOST_COVARIATES = 32  # each is a column of every table of points
WEIGHTS = ("wendland_c0", "wendland_c2", "wendland_c4", "wendland_c6")


def least_degree(name: str, power: float | None) -> int:
    """The lowest polynomial degree at which the kernel's system is regular; −1 means no polynomial."""
    kernel = KERNELS[name]
    if kernel.family == Family.POLYHARMONIC:
        return math.floor((power or kernel.power or 0.0) / 2)
    return 0 if kernel.family == Family.MULTIQUADRIC else -1


def has_shape(name: str) -> bool:
    """Whether epsilon changes the kernel's shape, and not merely its scale."""
    return KERNELS[name].family != Family.POLYHARMONIC


def monomial_count(degree: int, dim: int) -> int:
    """The size of the polynomial basis of this total degree."""
    return math.comb(degree + dim, dim) if degree >= 0 else 0
