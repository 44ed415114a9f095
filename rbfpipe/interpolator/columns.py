"""The value columns that are present at the same points, and so share an index."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfpipe.machine import usable_cores
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.method import Method, group_columns
from rbfpipe.rbf.points.index import Index, index_in_memory
from rbfpipe.rbf.surface import Layers, Surface, evaluate, joined
from rbfpipe.rbf.tuning.choose import TUNING_HOLES, choose_methods, open_settings, untuned_method
from rbfpipe.rbf.tuning.cross_validation import Sample
from rbfpipe.rbf.tuning.holes import TARGET_SAMPLE, draw_holes

_TARGETS_PER_TASK = 1 << 17


@dataclass
class ColumnGroup:
    """`columns` are their places among all the columns. `fixed` holds the settings that are not tuned."""

    index: Index
    columns: list[int]
    merged: int
    fixed: dict[str, Any]
    methods: list[Method]
    std_factors: list[float]  # empty until a cross-validation has been needed

    @classmethod
    def fit(
        cls, rows: Floats, columns: list[int], fixed: dict[str, Any], merge_distance: float | None
    ) -> "ColumnGroup":
        dim = rows.shape[1] - 1 - len(columns)
        index = index_in_memory(rows, dim, merge_distance)
        methods = [untuned_method(fixed, dim, index.count)] * len(columns)
        group = cls(index, columns, len(rows) - index.count, fixed, methods, [])
        if open_settings(fixed):
            group.methods = group._cross_validate()
        return group

    def fill(self, result: Surface, places: Ints, targets: Floats, keys: Ints, layers: Layers) -> None:
        """Write these columns of the result, in which the ordered targets have these places."""
        if layers.std and not self.std_factors:
            self._cross_validate()
        for method, columns in group_columns(self.methods).items():
            part = self._evaluate(method, np.array(columns), targets, keys, layers)
            result.fallbacks = result.fallbacks.plus(part.fallbacks)
            for k, column in enumerate(columns):
                outer = self.columns[column]
                result.value[:, outer][places] = part.value[:, k]
                if layers.std:
                    result.std[places, outer] = part.std[:, k] * self.std_factors[column]
                if layers.gradient:
                    result.gradient[places, :, outer] = part.gradient[..., k]

    def _cross_validate(self) -> list[Method]:
        """Calibrate `std`, and return the best methods. The holes match the gaps in the bounding box."""
        low, high = self.index.top.boxes[0]
        targets = np.random.default_rng(0).uniform(low, high, (TARGET_SAMPLE, len(low)))
        holes = draw_holes(self.index, targets, np.inf, TUNING_HOLES, sphere=False)
        sample = Sample(self.index, *holes, np.arange(len(self.columns))[None])
        choices = choose_methods([sample], 0.0, [self.fixed] * len(self.columns))
        self.std_factors = [choice.validation.std_factor for choice in choices]
        return [choice.method for choice in choices]

    def _evaluate(
        self, method: Method, columns: Ints, targets: Floats, keys: Ints, layers: Layers
    ) -> Surface:
        """Many targets are shared among threads, which changes no bit of the result."""

        def some(start: int) -> Surface:
            mine = slice(start, start + _TARGETS_PER_TASK)
            return evaluate(self.index, method, 0.0, columns, targets[mine], keys[mine], layers)

        if len(targets) <= _TARGETS_PER_TASK:
            return some(0)
        one_patch = method.patch_points >= self.index.count  # its factor may be huge
        with ThreadPoolExecutor(1 if one_patch else usable_cores()) as pool:
            return joined(list(pool.map(some, range(0, len(targets), _TARGETS_PER_TASK))))
