"""The blended surface at a set of targets: cover, fit and blend, in pieces that fit in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, Patches
from rbfpipe.rbf.cover.find import find_patches
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.fit.blend import MASS_POWER, Sums, blend
from rbfpipe.rbf.fit.patch import Model, new_patch
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.nearest import nearest_in_index
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index, TooManyPoints
from rbfpipe.rbf.points.lattice import Lattice, bounds, lattice_order
from rbfpipe.rbf.points.tree import build_tree
from rbfpipe.rbf.transforms import Transform
from rbfpipe.rbf.trend import Trend

TARGET_LEAF = 24  # targets cost nothing to list, so their tree can be shallow
_PIECE_NUMBERS = 1 << 22  # sums held at once; with the patch lists, about 100 MB
_PIECE_TARGETS = 1 << 18


class Fallbacks(NamedTuple):
    """Counts of patch fits."""

    patches: int = 0
    reduced: int = 0  # with fewer polynomial terms than the degree has
    regularised: int = 0
    failed: int = 0  # their targets are NaN

    def plus(self, other: Sequence[int]) -> "Fallbacks":
        return Fallbacks(*(int(a + b) for a, b in zip(self, other, strict=True)))

    def warnings(self) -> list[str]:
        """One sentence for each kind of fallback that occurred."""
        causes = (
            (
                self.reduced,
                "had too few points, or points on a line or in a plane, and got a reduced polynomial",
            ),
            (
                self.regularised,
                "were ill-conditioned and were regularised. Raise epsilon or smoothing, or change kernel",
            ),
            (
                self.failed,
                "could not be solved, so their targets are NaN. List extreme values in input.nodata",
            ),
        )
        return [f"{count:,} of {self.patches:,} patches {cause}" for count, cause in causes if count]


class Layers(NamedTuple):
    """What to compute beside the values."""

    std: bool = False
    gradient: bool = False


@dataclass
class Surface:
    """Results at the targets. A layer that was not asked for is empty."""

    value: Floats  # (targets, columns)
    std: Floats  # (targets, columns), not yet calibrated
    gradient: Floats  # (targets, dim, columns)
    fallbacks: Fallbacks


def joined(parts: list[Surface]) -> Surface:
    if len(parts) == 1:
        return parts[0]
    value, std, gradient = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("value", "std", "gradient")
    )
    return Surface(
        value, std, gradient, Fallbacks().plus(np.sum([part.fallbacks for part in parts], axis=0).tolist())
    )


def new_sums(count: int, dim: int, width: int, layers: Layers) -> Sums:
    sloped = count * layers.gradient
    return Sums(
        np.zeros(count),
        np.zeros((count, width)),
        np.zeros((count * layers.std, width)),
        np.zeros((sloped, dim)),
        np.zeros((sloped, dim, width)),
        np.zeros(4, np.int64),
    )


def masses_of(patches: Patches, model: Model) -> Floats:
    """The factors on their weights. The unit is a power of two, so that the other patches change no bit."""
    radii = patches.balls[:, -1]
    return np.ldexp(radii, -np.frexp(radii.max(initial=0))[1]) ** (MASS_POWER * model.grows)


def averaged(sums: Sums) -> Surface:
    """In place."""
    weight, value, std, weight_slope, slope, counts = sums
    with np.errstate(invalid="ignore"):  # a target beyond the top cell has no weight
        value /= weight[:, None]
        if len(std):
            std /= weight[:, None]
        if len(slope):
            slope -= weight_slope[:, :, None] * value[:, None, :]
            slope /= weight[:, None, None]
    return Surface(value, std, slope, Fallbacks(*counts.tolist()))


def fit_patches(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    patches: Patches,
    targets: Floats,
    model: Model,
    layers: Layers,
) -> Surface:
    """Fit the patches and blend them at the targets."""
    (count, dim), width = targets.shape, len(columns)
    most = int((patches.spans[:, STOP] - patches.spans[:, START]).max(initial=0))
    patch, sums = new_patch(most, model.terms[0], dim, width), new_sums(count, dim, width, layers)
    blend(
        rows,
        summaries,
        columns,
        patches,
        masses_of(patches, model),
        targets,
        model,
        patch,
        np.empty((0, 0)),
        sums,
    )
    return averaged(sums)


def copied(
    distances: Floats, rows: Floats, dim: int, columns: Ints, spacing: float, layers: Layers
) -> Surface:
    """The surface that repeats these nearest rows. Its error grows as that of a random walk does."""
    value = rows[:, dim + 1 + columns]
    std = np.sqrt(1 + distances / spacing)[:, None].repeat(len(columns), axis=1)
    gradient = np.zeros((len(rows) * layers.gradient, dim, len(columns)))
    return Surface(value, std[: len(rows) * layers.std], gradient, Fallbacks())


def with_trends(
    surface: Surface,
    trends: Sequence[Trend],
    std_factors: Sequence[float],
    covariates: Floats,
    slopes: Floats | None = None,
) -> Surface:
    """The first columns, each with its trend added. For `std`, the covariates' own surfaces follow them.

    `covariates` are those at the targets, and `slopes` their gradients; with none they count as level.
    """
    count = len(trends)
    value, std, gradient = (layer[..., :count] for layer in (surface.value, surface.std, surface.gradient))
    for k, trend in enumerate(trends):
        value[:, k] += trend.at(covariates)
        if len(std):  # whose calibration is yet to come
            variance = trend.variance(covariates - surface.value[:, count:])
            std[:, k] = np.hypot(std[:, k], np.sqrt(variance) / (std_factors[k] or 1.0))
        for axis in range(0 if slopes is None else slopes.shape[1]):
            gradient[:, axis, k] += trend.at(slopes[:, axis])  # type: ignore[index]
    return Surface(value, std, gradient, surface.fallbacks)


def in_user_units(surface: Surface, transform: Transform) -> Surface:
    """The surface with one column for each value, on the scale of the input."""
    if transform.name == "none":
        return surface
    value, std, gradient = (
        layer.reshape(*layer.shape[:-1], layer.shape[-1] // transform.width, transform.width)
        for layer in (surface.value, surface.std, surface.gradient)
    )
    gradient = (gradient * transform.slopes(value[: len(gradient)])[:, None]).sum(axis=-1)
    return Surface(transform.back(value), transform.std(value[: len(std)], std), gradient, surface.fallbacks)


def order_targets(targets: Floats) -> tuple[Ints, Ints]:
    """An order in which neighbouring targets follow one another, and their keys in that order."""
    if len(targets) == 1:
        return np.zeros(1, np.int64), np.zeros(1, np.int64)
    keys = Lattice.around(*bounds(targets, targets.shape[1])).keys(targets)
    order = lattice_order(keys, targets)
    return order, keys.take(order)


def evaluate_anywhere(
    index: Index, method: Method, sphere_radius: float, columns: Ints, targets: Floats, layers: Layers
) -> Surface:
    """The surface at targets in any order."""
    order, keys = order_targets(targets)
    surface = evaluate(index, method, sphere_radius, columns, targets.take(order, axis=0), keys, layers)
    for layer in (surface.value, surface.std, surface.gradient):
        layer[order[: len(layer)]] = layer.copy()
    return surface


def evaluate(
    index: Index,
    method: Method,
    sphere_radius: float,
    columns: Ints,
    targets: Floats,
    keys: Ints,
    layers: Layers,
) -> Surface:
    """The surface at targets in the order of `order_targets`.

    Each target sums the same patches in the same order however the work is cut, so its bits never change.
    """
    count, dim = targets.shape
    if method.kernel == NEAREST:
        spacing = typical_spacing(index, dim - bool(sphere_radius))
        return copied(
            *nearest_in_index(index, method.cover, sphere_radius, spacing, targets),
            dim,
            columns,
            spacing,
            layers,
        )
    model = method.model(dim, sphere_radius, typical_variance(index))
    numbers = len(columns) * (1 + layers.std + dim * layers.gradient)
    size = max(min(_PIECE_NUMBERS // numbers, _PIECE_TARGETS >> max(dim - 3, 0)), 64)
    pieces = [slice(start, min(start + size, count)) for start in range(0, count, size)][::-1]
    rule, no_holes, done = cover_rule(method.cover, index, sphere_radius), np.empty((0, dim + 1)), []
    while pieces:
        piece = pieces.pop()
        start, stop = piece.start, piece.stop
        tree = build_tree(targets[piece], keys[piece], dim, summarised=False, leaf=TARGET_LEAF)
        try:
            patches = find_patches(index, rule, tree, no_holes, stop - start > 1)
            patches = finish_patches(
                index, method.cover, rule, patches, tree.rows, no_holes, stop - start > 1
            )
        except TooManyPoints:
            index.unload()
            pieces += [slice((start + stop) // 2, stop), slice(start, (start + stop) // 2)]
            continue
        done.append(
            fit_patches(
                index.tree.rows, index.tree.summaries, columns, patches, targets[piece], model, layers
            )
        )
    return joined(done)
