"""The kinds of value that are not plain numbers. `Scale` says what each method is for."""

import numpy as np

from tests.pairs.case import Scale


class Exponential(Scale):
    """A value whose logarithm is the field."""

    def value(self, field):
        return np.exp(field)

    def sigma(self, field, field_sigma):
        return self.value(field) * field_sigma

    def field_error(self, values, truth):
        with np.errstate(invalid="ignore"):
            return np.log(values / truth)


class Square(Scale):
    """A value whose square root is the field. The error of a negative one is NaN."""

    def value(self, field):
        return np.maximum(field, 0) ** 2

    def sigma(self, field, field_sigma):
        return self.value(field + field_sigma) - self.value(field)

    def field_error(self, values, truth):
        with np.errstate(invalid="ignore"):
            return np.sqrt(values) - np.sqrt(truth)


class Direction(Scale):
    """A direction in degrees, which passes north on the slopes of the hills."""

    DEGREES_PER_UNIT = 40
    FITTED_PER_UNIT = np.radians(DEGREES_PER_UNIT)

    def value(self, field):
        return (340 + self.DEGREES_PER_UNIT * field) % 360

    def sigma(self, field, field_sigma):
        return self.DEGREES_PER_UNIT * field_sigma

    def mean(self, values):
        unit_vectors = np.exp(1j * np.radians(values))
        return np.angle(unit_vectors.mean(axis=0), deg=True) % 360

    def difference(self, values, truth):
        return (values - truth + 180) % 360 - 180

    def field_error(self, values, truth):
        return self.difference(values, truth) / self.DEGREES_PER_UNIT


class Classes(Scale):
    """Bands of the field, each with a code. The error is 1 for a wrong class, and 0 for the right one."""

    def __init__(self, codes):
        self.codes = np.array(codes, float)

    def value(self, field):
        band = np.floor(field + 0.5).astype(int)
        return self.codes[band % len(self.codes)]

    def difference(self, values, truth):
        return np.where(values == truth, 0.0, 1.0)

    def field_error(self, values, truth):
        return self.difference(values, truth)
