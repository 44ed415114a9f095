"""Samples of the points, the suspects and the validation, which the store keeps for the report's pictures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfpipe.model.fit import Fit
from rbfpipe.model.validation import Validation
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.space import Space

_MOST_RESIDUALS = 1000
_MOST_POINTS = 25_000


def report_samples(names: Sequence[str], scanned: Sequence[Scanned], fitted: Fit) -> dict[str, Any]:
    """`names` are those of the values."""
    space = fitted.geometry.space
    samples = [sample for piece in scanned for sample in piece.coverage]
    coverage = np.concatenate([np.empty((0, space.dim)), *samples])
    coverage = coverage[:: 1 + len(coverage) // _MOST_POINTS]
    return {
        "coverage": _by_axis(space, list(coverage.T)),
        "validation": {
            names[value]: _residuals(space, tuned.validation, fitted.saved.std_factors[names[value]])
            for value, tuned in fitted.tuned.items()
            if tuned.validation
        },
        "suspects": {
            names[value]: _by_axis(space, space.unembed(suspects.worst.positions))
            for value, suspects in sorted(fitted.screening.by_value.items())
            if suspects.total
        },
    }


def _by_axis(space: Space, grid: Sequence[Floats]) -> dict[str, list[float]]:
    return {axis: column.tolist() for axis, column in zip(space.axis_names, grid, strict=True)}


def _residuals(space: Space, validation: Validation, std_factor: float) -> dict[str, list[float | None]]:
    """With the `std` calibrated, and None for NaN, which JSON lacks."""
    columns = {
        "observed": validation.observed,
        "predicted": validation.predicted,
        "std": validation.std * std_factor,
        "gaps": space.from_chord(validation.gaps),
    }
    return {
        key: [number if math.isfinite(number) else None for number in column[:_MOST_RESIDUALS].tolist()]
        for key, column in columns.items()
    }
