"""The value columns that are present at the same points, and so share an index."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rbfpipe.config.method import MethodConfig
from rbfpipe.machine import usable_cores
from rbfpipe.rbf.cleaning.outliers import Suspects
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.kept import KeptFits, can_keep
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.method import Method, group_columns
from rbfpipe.rbf.points.index import Index, index_in_memory
from rbfpipe.rbf.points.tree import summarise
from rbfpipe.rbf.surface import Layers, Surface, evaluate, in_user_units, joined, with_trends
from rbfpipe.rbf.transforms import Quantity
from rbfpipe.rbf.trend import Trend, take_off
from rbfpipe.rbf.tuning.choose import TUNING_HOLES, choose_methods, open_settings, untuned_method
from rbfpipe.rbf.tuning.cross_validation import Sample
from rbfpipe.rbf.tuning.holes import TARGET_SAMPLE, draw_holes
from rbfpipe.rbf.tuning.trend import find_trends

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

_TARGETS_PER_TASK = 1 << 17


@dataclass
class ColumnGroup:
    """`columns` are their places among all the columns. An angle takes two of the index's columns."""

    index: Index
    columns: list[int]
    merged: int
    dropped: int
    config: MethodConfig
    methods: list[Method] = field(default_factory=list)
    std_factors: list[float] = field(default_factory=list)  # empty until a cross-validation has been needed
    trends: list[Trend] = field(default_factory=list)  # which the index's values are without
    format_1: bool = False  # from such a pickle, whose `std` was calibrated on holes centred on their points

    @classmethod
    def of(
        cls,
        rows: Floats,
        dim: int,
        columns: list[int],
        config: MethodConfig,
        merge_distance: float | None,
        barriers: "Barriers | None",
    ) -> "ColumnGroup":
        """Indexed, but with no methods yet. Any columns of `rows` after the values are covariates."""
        class_numbers = range(Columns(dim).data(rows).shape[1]) if config.kernel == NEAREST else ()
        index, trends = index_in_memory(rows, dim, merge_distance, class_numbers, barriers), []
        if covariates := rows.shape[1] - dim - 1 - len(columns) * config.transformer.width:
            trends = find_trends(index, 0.0, range(len(columns)), covariates)
            take_off(index.top.rows, dim, dict(enumerate(trends)))
            summarise(index.top, 0, len(index.top.nodes))
        return cls(index, columns, len(rows) - index.count, 0, config, trends=trends)

    @property
    def covariates(self) -> int:
        return len(self.trends[0].slopes) if self.trends else 0

    @property
    def quantities(self) -> list[Quantity]:
        transform, trends = self.config.transformer, dict(enumerate(self.trends))
        return [Quantity(transform.columns([k]), transform, trends.get(k)) for k in range(len(self.columns))]

    def _with_covariates(self, own: list[int]) -> Ints:
        """The index's columns for these values, and then for the covariates."""
        covariates = len(self.columns) + np.arange(self.covariates)
        return np.append(self.config.transformer.columns(own), covariates)

    def without(self, suspects: Suspects) -> list["ColumnGroup"]:
        """Groups that hold these columns, each less its own suspects."""
        rows, dim, groups = self.index.top.rows, self.index.lattice.dim, []
        places, basins = suspects.places_in(rows, self.index.lattice), self.index.basins
        dropped = (tuple(places[suspects.quantities == k].tolist()) for k in range(len(self.columns)))
        for gone, own in group_columns(dropped).items():
            table = rows.take([*range(dim + 1), *(dim + 1 + self._with_covariates(own))], axis=1)
            index = index_in_memory(
                np.delete(table, list(gone), axis=0), dim, 0.0, (), basins.barriers if basins else None
            )
            columns, trends = [self.columns[k] for k in own], [self.trends[k] for k in own if self.trends]
            groups.append(ColumnGroup(index, columns, self.merged, len(gone), self.config, trends=trends))
        return groups

    def choose_methods(self, shun_suspects: bool) -> None:
        if open_settings(fixed := self.config.fixed()):
            self.methods = self._cross_validate(shun_suspects)
        else:
            self.methods = [untuned_method(fixed, self.index.lattice.dim, self.index.count)] * len(
                self.columns
            )

    def fill(
        self, result: Surface, places: Ints, targets: Floats, keys: Ints, covariates: Floats, layers: Layers
    ) -> None:
        """Write these columns of the result, in which the ordered targets have these places."""
        if layers.std and not self.std_factors:
            self._cross_validate()
        for method, columns in group_columns(self.methods).items():
            transform = self.config.transformer
            fitted = self._with_covariates(columns) if layers.std else transform.columns(columns)
            part = self._restored(self._evaluate(method, fitted, targets, keys, layers), columns, covariates)
            result.fallbacks = result.fallbacks.plus(part.fallbacks)
            for k, column in enumerate(columns):
                outer = self.columns[column]
                result.value[:, outer][places] = part.value[:, k]
                if layers.std:
                    result.std[places, outer] = part.std[:, k] * self.std_factors[column]
                if layers.gradient:
                    result.gradient[places, :, outer] = part.gradient[..., k]

    def fill_one(self, result: Surface, target: Floats, covariates: Floats, layers: Layers) -> bool:
        """`fill` for a lone target, from kept fits. False if they cannot serve, or there is cause to warn."""
        for kept, columns, outer in self._kept:
            if not (part := kept.evaluate(target, layers)):
                return False
            part = self._restored(part, columns, covariates)
            result.value[:, outer] = part.value
            if layers.gradient:
                result.gradient[..., outer] = part.gradient
        return bool(self._kept)

    @cached_property
    def _kept(self) -> list[tuple[KeptFits, list[int], Ints]]:
        """For each method, with its columns in this group and among all."""
        if not all(can_keep(self.index, method) for method in self.methods):
            return []
        return [
            (
                KeptFits(self.index, method, self.config.transformer.columns(own)),
                own,
                np.take(self.columns, own),
            )
            for method, own in group_columns(self.methods).items()
        ]

    def _restored(self, fitted: Surface, columns: list[int], covariates: Floats) -> Surface:
        """With its trends, and in the user's units."""
        if self.trends:
            factors = [self.std_factors[k] for k in columns if len(fitted.std)]
            fitted = with_trends(fitted, [self.trends[k] for k in columns], factors, covariates)
        return in_user_units(fitted, self.config.transformer)

    def _cross_validate(self, shun_suspects: bool = False) -> list[Method]:
        """Calibrate `std`, and return the best methods. The holes match the gaps in the bounding box."""
        low, high = self.index.top.boxes[0]
        targets = np.random.default_rng(0).uniform(low, high, (TARGET_SAMPLE, len(low)))
        holes = draw_holes(self.index, targets, np.inf, TUNING_HOLES, sphere=False, centred=self.format_1)
        transform, count = self.config.transformer, len(self.columns)
        columns, trends = np.arange(count * transform.width)[None], dict(enumerate(self.trends))
        sample = Sample(self.index, *holes, columns, trends, format_1=self.format_1, threads=usable_cores())
        settings = [vars(method) for method in self.methods] or [self.config.fixed()] * count
        choices = choose_methods([sample], 0.0, settings, transform, shun_suspects)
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
