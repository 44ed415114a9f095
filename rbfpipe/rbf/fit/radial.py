"""The kernels φ and their slopes, evaluated in place over a buffer of squared distances.

The argument of a kernel is s = εr. The logarithm and the exponential are written out here, because the
system's own do not take vectors.
"""

import math
from typing import NamedTuple

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline, inner
from rbfpipe.rbf.compiled.simd import Pointer, Vec, full, larger, load, shift_to_exponent, split, sqrt, store
from rbfpipe.rbf.kernels import KERNELS, Family, least_degree

LN2 = math.log(2.0)
# Adding 2⁵² rounds a number to a whole one, which then lies in the lowest bits of the sum. 1023 is the bias
# of a float64's exponent, so those bits are ready to be shifted into the exponent's place.
_ROUNDER = 2.0**52 + 1023
_LEAST_EXPONENT = -600.0  # keeps exp, and its products with coefficients, out of the slow subnormal range
_TINY = 1e-200  # stands in for a squared distance of zero in a slope, which a zero offset then multiplies
_MOST_QUARTERS = 64  # powers up to this many quarters are computed from square roots and products


class Radial(NamedTuple):
    """One member of a `Family` of kernels, in the form that compiled code takes."""

    family: int
    power: float  # the exponent in the family's formula; see `kernel_values`
    sign: float  # ±1, whichever makes the kernel conditionally positive definite
    factor: tuple[float, float, float]  # a, b and c of the polynomial factor 1 + a·s + b·s² + c·s³


def _wendland_factor(order: int, n: float) -> tuple[float, float, float]:
    """The coefficients of the polynomial that multiplies (1 − s)₊^(n + order) in a Wendland function."""
    by_order = (
        (0.0, 0.0, 0.0),
        (n + 1, 0.0, 0.0),
        (n + 2, (n + 1) * (n + 3) / 3, 0.0),
        (n + 3, (2 * n * n + 12 * n + 15) / 5, (n + 1) * (n + 3) * (n + 5) / 15),
    )
    return by_order[order]


def make_radial(name: str, power: float | None, dim: int) -> Radial:
    """The formula of a named kernel in `dim` dimensions. With no `power`, it takes the kernel's own."""
    kernel = KERNELS[name]
    power = float(power or kernel.power or 0.0)
    sign = 1.0
    factor = (0.0, 0.0, 0.0)
    if kernel.family in (Family.POLYHARMONIC, Family.MULTIQUADRIC):
        sign = (-1.0) ** (least_degree(name, power) + 1)
    elif kernel.family == Family.INVERSE_MULTIQUADRIC:
        power = -power
    elif kernel.family == Family.MATERN:
        factor = (1.0, (kernel.order - 1) / 3, 0.0)
    elif name.startswith("wendland"):
        # The function for three dimensions serves one and two as well.
        n = float(max(dim, 3) // 2 + kernel.order + 1)
        power = n + kernel.order
        factor = _wendland_factor(kernel.order, n)
    return Radial(family=int(kernel.family), power=power, sign=sign, factor=factor)


@inline
def _reduce_for_log(x: Vec) -> tuple[Vec, Vec]:
    """Return t and a whole number e such that log x = e log 2 + 2 artanh t, with |t| < 0.172."""
    mantissa, e = split(x)
    return (mantissa - 1.0) / (mantissa + 1.0), e


@inline
def _log_of_reduced(t: Vec, e: Vec) -> Vec:
    """Compute e log 2 + 2 artanh t, as e log 2 + 2t + t³ P(t²).

    P is a Chebyshev fit of (2 artanh t − 2t) / t³, good to 1e-17. Its even and odd terms are summed apart, so
    that the processor can work on both at once.
    """
    z = t * t
    w = z * z
    even = ((w * 0.14616449685043406 + 0.18182889125261723) * w + 0.28571428625975487) * w + 0.666666666666667
    odd = (w * 0.15331721600556042 + 0.2222221113479508) * w + 0.39999999999899505
    return (t * z) * (even + z * odd) + (e * LN2 + 2.0 * t)


@inline
def log(x: Vec) -> Vec:
    """The natural logarithm. It is finite at 0, so that 0 · log 0 = 0."""
    t, e = _reduce_for_log(x)
    return _log_of_reduced(t, e)


@inline
def exp(x: Vec) -> Vec:
    """The exponential, for x below 709: exp x = 2^k exp r, with k a whole number and |r| ≤ ½ log 2.

    exp r is its Taylor series up to r¹³, with the even and odd terms summed apart.
    """
    x = larger(x, full(_LEAST_EXPONENT))
    biased_k = x * (1 / LN2) + _ROUNDER
    k = biased_k - _ROUNDER
    r = x - k * LN2
    z = r * r
    even = ((((z * (1 / 479001600) + 1 / 3628800) * z + 1 / 40320) * z + 1 / 720) * z + 1 / 24) * z + 0.5
    odd = (((z * (1 / 6227020800) + 1 / 39916800) * z + 1 / 362880) * z + 1 / 5040) * z + 1 / 120
    odd = odd * z + 1 / 6
    exp_r = 1.0 + (r + z * (even + r * odd))
    return exp_r * shift_to_exponent(biased_k)


@inline
def _raised(x: Vec, power: float) -> Vec:
    """Compute x^power for x ≥ 0.

    A whole number of quarters takes only square roots and products, which cost far less than exp and log.
    """
    quarters = int(min(4 * abs(power), _MOST_QUARTERS + 1.0))  # the cap keeps a huge power from overflowing
    if quarters != 4 * abs(power) or quarters > _MOST_QUARTERS:
        return exp(log(x) * power)
    # The lowest bit of `quarters` stands for x^¼, the next for x^½, and the others count whole factors of x.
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
    """Replace s² by φ(s) in `count` vectors. With p the power, the families have these formulas:

    POLYHARMONIC            sign · s^p, or sign · s^p log s if p is even
    EXPONENTIAL             exp(−s^p)
    MATERN                  (1 + a·s + b·s²) exp(−s)
    COMPACT                 (1 + a·s + b·s² + c·s³) (1 − s)₊^p
    the two multiquadrics   sign · (1 + s²)^p
    """
    family = radial.family
    power = radial.power
    sign = radial.sign
    a, b, c = radial.factor
    vectors = range(0, count * LANES, LANES)
    if family == Family.POLYHARMONIC and power == 2:
        # The thin-plate spline. Each turn starts the slow division for the next vector's logarithm, so that
        # it overlaps the series for this one.
        last = (count - 1) * LANES
        t, e = _reduce_for_log(load(buffer, 0))
        for at in vectors:
            ahead = _reduce_for_log(load(buffer, min(at + LANES, last)))
            store(buffer, at, 0.5 * load(buffer, at) * _log_of_reduced(t, e))
            t, e = ahead
    elif family == Family.POLYHARMONIC and power % 2 == 0:
        for at in vectors:
            squared = load(buffer, at)
            store(buffer, at, 0.5 * sign * _raised(squared, power / 2) * log(squared))
    elif family == Family.POLYHARMONIC and power in (1.0, 3.0):
        # The next branch gives the same numbers, but this loop saves about 8% of a whole job in 2-D.
        for at in vectors:
            squared = load(buffer, at)
            store(buffer, at, sqrt(squared) * (squared if power == 3 else full(sign)))
    elif family == Family.POLYHARMONIC:
        for at in vectors:
            store(buffer, at, sign * _raised(load(buffer, at), power / 2))
    elif family == Family.EXPONENTIAL:
        for at in vectors:
            store(buffer, at, exp(0.0 - _raised(load(buffer, at), power / 2)))
    elif family == Family.MATERN:
        for at in vectors:
            s = sqrt(load(buffer, at))
            store(buffer, at, (1.0 + s * (a + s * b)) * exp(0.0 - s))
    elif family == Family.COMPACT:
        for at in vectors:
            s = sqrt(load(buffer, at))
            polynomial = 1.0 + s * (a + s * (b + s * c))
            store(buffer, at, polynomial * _raised(larger(1.0 - s, full(0.0)), power))
    else:
        for at in vectors:
            store(buffer, at, sign * _raised(1.0 + load(buffer, at), power))


@inline
def _slope(radial: Radial, squared: Vec) -> Vec:
    """Compute φ′(s) / s from s². With p the power and q the polynomial factor, the formulas are:

    MATERN                  (q′ − q) exp(−s) / s
    COMPACT                 (q′ (1 − s) − p q) (1 − s)₊^(p − 1) / s
    the two multiquadrics   2 sign · p (1 + s²)^(p − 1)
    EXPONENTIAL             −p s^(p − 2) exp(−s^p)
    POLYHARMONIC            sign · p s^(p − 2), or sign · s^(p − 2) (p log s + 1) if p is even
    """
    family = radial.family
    power = radial.power
    sign = radial.sign
    a, b, c = radial.factor
    s = sqrt(squared)
    if family == Family.MATERN:
        return ((a - 1.0) / s + (2 * b - a) - s * b) * exp(0.0 - s)
    if family == Family.COMPACT:
        to_rim = larger(1.0 - s, full(0.0))
        polynomial = 1.0 + s * (a + s * (b + s * c))
        derivative = a + s * (2 * b + s * (3 * c))
        numerator = (derivative * to_rim - power * polynomial) * _raised(to_rim, power)
        # Outside the support the numerator is 0, and the floor keeps the result from being 0 / 0.
        return numerator / (larger(to_rim, full(_TINY**0.25)) * s)
    if family in (Family.MULTIQUADRIC, Family.INVERSE_MULTIQUADRIC):
        return 2 * sign * power * exp(log(1.0 + squared) * (power - 1))
    log_of_squared = log(squared)
    lowered = exp(log_of_squared * (power / 2 - 1))  # s^(p − 2)
    if family == Family.EXPONENTIAL:
        return -power * lowered * exp(0.0 - lowered * squared)
    last_factor = 0.5 * power * log_of_squared + 1.0 if power % 2 == 0 else full(power)
    return sign * lowered * last_factor


@inner
def kernel_slopes(radial: Radial, buffer: Pointer, count: int) -> None:
    """Replace s² by φ′(s) / s in `count` vectors.

    The kernel's gradient is this times ε² times the offset from its centre.
    """
    for at in range(0, count * LANES, LANES):
        squared = larger(load(buffer, at), full(_TINY))
        store(buffer, at, _slope(radial, squared))
