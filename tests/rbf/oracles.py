"""The textbook RBF fit as one dense NumPy solve, and the fields that the tests sample."""

import itertools
import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy


def _plus(s):
    return np.maximum(1 - s, 0)


# Label: the keywords, φ(s) with s = εr, and the least degree. The Wendland forms hold up to 3-D.
KERNELS = {
    "linear": ({}, lambda s: -s, 0),
    "thin_plate_spline": ({}, lambda s: xlogy(s**2, s), 1),
    "cubic": ({}, lambda s: s**3, 1),
    "quintic": ({}, lambda s: -(s**5), 2),
    "polyharmonic:0.7": ({"power": 0.7}, lambda s: -(s**0.7), 0),
    "polyharmonic:1.5": ({"power": 1.5}, lambda s: -(s**1.5), 0),
    "polyharmonic:4": ({"power": 4}, lambda s: -xlogy(s**4, s), 2),
    "polyharmonic:7": ({"power": 7}, lambda s: s**7, 3),
    "multiquadric": ({}, lambda s: -np.sqrt(1 + s**2), 0),
    "inverse_multiquadric": ({}, lambda s: (1 + s**2) ** -0.5, -1),
    "inverse_multiquadric:1.3": ({"power": 1.3}, lambda s: (1 + s**2) ** -1.3, -1),
    "inverse_quadratic": ({}, lambda s: 1 / (1 + s**2), -1),
    "gaussian": ({}, lambda s: np.exp(-(s**2)), -1),
    "exponential": ({}, lambda s: np.exp(-s), -1),
    "exponential:1.7": ({"power": 1.7}, lambda s: np.exp(-(s**1.7)), -1),
    "matern32": ({}, lambda s: (1 + s) * np.exp(-s), -1),
    "matern52": ({}, lambda s: (1 + s + s**2 / 3) * np.exp(-s), -1),
    "wendland_c0": ({}, lambda s: _plus(s) ** 2, -1),
    "wendland_c2": ({}, lambda s: _plus(s) ** 4 * (4 * s + 1), -1),
    "wendland_c4": ({}, lambda s: _plus(s) ** 6 * (35 * s**2 + 18 * s + 3) / 3, -1),
    "wendland_c6": ({}, lambda s: _plus(s) ** 8 * (32 * s**3 + 25 * s**2 + 8 * s + 1), -1),
    "truncated_power:2.5": ({"power": 2.5}, lambda s: _plus(s) ** 2.5, -1),
}
SCALE_FREE = ("linear", "thin_plate_spline", "cubic", "quintic", "polyharmonic")


def keywords(label, spacing):
    """An Interpolator's keywords for a kernel, with an epsilon that is well conditioned at this spacing."""
    name = label.partition(":")[0]
    reach = 8 if name.startswith(("wendland", "truncated")) else 1.5
    shape = {} if name in SCALE_FREE else {"epsilon": 1 / (reach * spacing)}
    return {"kernel": name, **KERNELS[label][0], **shape}


def default_degree(label):
    return max(KERNELS[label][2], 0)


def monomials(points, degree):
    axes = range(points.shape[1])
    terms = [term for k in range(degree + 1) for term in itertools.combinations_with_replacement(axes, k)]
    return np.array([points[:, term].prod(axis=1) for term in terms]).reshape(-1, len(points)).T


def _kriging(label, points, targets, degree, epsilon, smoothing):
    """The right-hand sides of the saddle-point system, one column a target, and their solutions."""
    phi, basis = KERNELS[label][1], monomials(points, degree)
    kernel = phi(epsilon * cdist(points, points)) + np.eye(len(points)) * smoothing
    system = np.block([[kernel, basis], [basis.T, np.zeros((basis.shape[1],) * 2)]])
    sides = np.vstack([phi(epsilon * cdist(points, targets)), monomials(targets, degree).T])
    return sides, np.linalg.solve(system, sides)


def dense_fit(label, points, values, targets, degree, epsilon=1.0, smoothing=0.0):
    _, weights = _kriging(label, points, targets, degree, epsilon, smoothing)
    return weights[: len(points)].T @ values


def dense_variance(label, points, targets, degree, epsilon=1.0, smoothing=0.0):
    """The kriging variance of a new measurement, in units of the kernel."""
    sides, weights = _kriging(label, points, targets, degree, epsilon, smoothing)
    return KERNELS[label][1](np.zeros(1)) + smoothing - (sides * weights).sum(axis=0)


def halton(count, dim=2):
    points = np.zeros((count, dim))
    for axis, base in enumerate((2, 3, 5, 7, 11, 13, 17, 19, 23, 29)[:dim]):
        for digit in range(int(math.log(count, base)) + 2):
            points[:, axis] += np.arange(1, count + 1) // base**digit % base / base ** (digit + 1)
    return points


def uniform(count, dim=2, seed=0):
    return np.random.default_rng(seed).random((count, dim))


def grid(side, dim=2):
    return np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dim)))


def franke(points):
    x, y = 9 * points.T
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def wave(points):
    """A smooth field of size 1, in any dimension."""
    dim = points.shape[1]
    return np.sin(points @ np.linspace(4, 2, dim) / np.sqrt(dim) + 0.3)


def rmse(found, expected):
    return np.sqrt(np.mean((found - expected) ** 2))


def central_differences(surface, targets, step=1e-6):
    shifts = step * np.eye(targets.shape[1])
    return np.stack([surface(targets + h) - surface(targets - h) for h in shifts], axis=1) / (2 * step)
