"""The kernels and their slopes, evaluated in place over a buffer of squared distances."""

import math
from typing import NamedTuple

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline, inner
from rbfpipe.rbf.compiled.simd import Pointer, Vec, full, larger, load, shift_to_exponent, split, sqrt, store
from rbfpipe.rbf.kernels import KERNELS, Family, least_degree

LN2 = math.log(2.0)
_ROUNDER = 2.0**52 + 1023  # adding it rounds to a whole number and leaves the exponent's bias in place
_LEAST_EXPONENT = -600.0  # keeps exp, and its products with coefficients, out of the slow subnormal range
_TINY = 1e-200  # stands in for a zero distance in a slope, which is then multiplied by a zero offset


class Radial(NamedTuple):
    """One member of a `Family`."""

    family: int
    power: float  # β, α or ℓ
    sign: float
    factor: tuple[float, float, float]  # the polynomial factor is 1 + a·s + b·s² + c·s³


def make_radial(name: str, power: float | None, dim: int) -> Radial:
    """The formula of a named kernel in `dim` dimensions."""
    kernel = KERNELS[name]
    power = float(power or kernel.power or 0.0)
    sign, factor = 1.0, (0.0, 0.0, 0.0)
    if kernel.family in (Family.POLYHARMONIC, Family.MULTIQUADRIC):
        sign = (-1.0) ** (least_degree(name, power) + 1)
    elif kernel.family == Family.INVERSE_MULTIQUADRIC:
        power = -power
    elif kernel.family == Family.MATERN:
        factor = (1.0, (kernel.order - 1) / 3, 0.0)
    elif name.startswith("wendland"):
        n = float(max(dim, 3) // 2 + kernel.order + 1)
        power = n + kernel.order
        factor = (
            (0.0, 0.0, 0.0),
            (n + 1, 0.0, 0.0),
            (n + 2, (n + 1) * (n + 3) / 3, 0.0),
            (n + 3, (2 * n * n + 12 * n + 15) / 5, (n + 1) * (n + 3) * (n + 5) / 15),
        )[kernel.order]
    return Radial(int(kernel.family), power, sign, factor)


@inline
def _reduce(x: Vec) -> tuple[Vec, Vec]:
    """s and e such that log x = e log 2 + 2 artanh s, with |s| < 0.172."""
    m, e = split(x)
    return (m - 1.0) / (m + 1.0), e


@inline
def _log_of_reduced(s: Vec, e: Vec) -> Vec:
    """The coefficients are a Chebyshev fit of (2 artanh s − 2s) / s³ in s², good to 1e-17."""
    z = s * s
    w = z * z
    even = ((w * 0.14616449685043406 + 0.18182889125261723) * w + 0.28571428625975487) * w + 0.666666666666667
    odd = (w * 0.15331721600556042 + 0.2222221113479508) * w + 0.39999999999899505
    return (s * z) * (even + z * odd) + (e * LN2 + 2.0 * s)


@inline
def log(x: Vec) -> Vec:
    """Finite at 0, so that 0 · log 0 = 0."""
    s, e = _reduce(x)
    return _log_of_reduced(s, e)


@inline
def exp(x: Vec) -> Vec:
    """exp x = 2^k exp r with |r| ≤ ½ log 2, for x below 709."""
    x = larger(x, full(_LEAST_EXPONENT))
    biased = x * (1 / LN2) + _ROUNDER
    r = x - (biased - _ROUNDER) * LN2
    z = r * r
    even = ((((z * (1 / 479001600) + 1 / 3628800) * z + 1 / 40320) * z + 1 / 720) * z + 1 / 24) * z + 0.5
    odd = (
        (((z * (1 / 6227020800) + 1 / 39916800) * z + 1 / 362880) * z + 1 / 5040) * z + 1 / 120
    ) * z + 1 / 6
    return (1.0 + (r + z * (even + r * odd))) * shift_to_exponent(biased)


@inline
def _raised(x: Vec, power: float) -> Vec:
    """x^power for x ≥ 0. Quarters take square roots and products, which cost far less than exp and log."""
    quarters = int(min(4 * abs(power), 65.0))
    if quarters != 4 * abs(power) or quarters > 64:
        return exp(log(x) * power)
    result = full(1.0)
    if quarters & 3:
        root = sqrt(x)
        if quarters & 2:
            result = root
        if quarters & 1:
            result = result * sqrt(root)
    for _ in range(quarters >> 2):
        result = result * x
    return result if power >= 0 else 1.0 / result


@inner
def kernel_values(radial: Radial, buffer: Pointer, count: int) -> None:
    """Replace s² by φ(s) in `count` vectors."""
    family, power, sign, (a, b, c) = radial
    places = range(0, count * LANES, LANES)
    if family == Family.POLYHARMONIC and power == 2:
        s, e = _reduce(load(buffer, 0))
        for at in places:  # the next vector's slow division overlaps this one's series
            ahead = _reduce(load(buffer, min(at + LANES, (count - 1) * LANES)))
            store(buffer, at, 0.5 * load(buffer, at) * _log_of_reduced(s, e))
            s, e = ahead
    elif family == Family.POLYHARMONIC and power % 2 == 0:
        for at in places:
            x = load(buffer, at)
            store(buffer, at, 0.5 * sign * _raised(x, power / 2) * log(x))
    elif family == Family.POLYHARMONIC and power in (1.0, 3.0):  # common enough for their own loop
        for at in places:
            x = load(buffer, at)
            store(buffer, at, sqrt(x) * (x if power == 3 else full(sign)))
    elif family == Family.POLYHARMONIC:
        for at in places:
            store(buffer, at, sign * _raised(load(buffer, at), power / 2))
    elif family == Family.EXPONENTIAL:
        for at in places:
            store(buffer, at, exp(0.0 - _raised(load(buffer, at), power / 2)))
    elif family == Family.MATERN:
        for at in places:
            s = sqrt(load(buffer, at))
            store(buffer, at, (1.0 + s * (a + s * b)) * exp(0.0 - s))
    elif family == Family.COMPACT:
        for at in places:
            s = sqrt(load(buffer, at))
            store(buffer, at, (1.0 + s * (a + s * (b + s * c))) * _raised(larger(1.0 - s, full(0.0)), power))
    else:
        for at in places:
            store(buffer, at, sign * _raised(1.0 + load(buffer, at), power))


@inline
def _slope(radial: Radial, x: Vec) -> Vec:
    """φ′(s) / s at s² = x."""
    family, power, sign, (a, b, c) = radial
    s = sqrt(x)
    if family == Family.MATERN:
        return ((a - 1.0) / s + (2 * b - a) - s * b) * exp(0.0 - s)
    if family == Family.COMPACT:
        rest = larger(1.0 - s, full(0.0))
        value, slope = 1.0 + s * (a + s * (b + s * c)), a + s * (2 * b + s * (3 * c))
        return (slope * rest - power * value) * _raised(rest, power) / (larger(rest, full(_TINY**0.25)) * s)
    if family in (Family.MULTIQUADRIC, Family.INVERSE_MULTIQUADRIC):
        return 2 * sign * power * exp(log(1.0 + x) * (power - 1))
    logarithm = log(x)
    lowered = exp(logarithm * (power / 2 - 1))
    if family == Family.EXPONENTIAL:
        return -power * lowered * exp(0.0 - lowered * x)
    return sign * lowered * (0.5 * power * logarithm + 1.0 if power % 2 == 0 else full(power))


@inner
def kernel_slopes(radial: Radial, buffer: Pointer, count: int) -> None:
    """Replace s² by φ′(s) / s in `count` vectors. Times the offset from the point, that is the gradient."""
    for at in range(0, count * LANES, LANES):
        store(buffer, at, _slope(radial, larger(load(buffer, at), full(_TINY))))
