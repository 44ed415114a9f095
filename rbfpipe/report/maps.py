"""Maps of a variable, and of where the points lie."""

import math
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, MaxNLocator

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.report.drawing import ACCENT, ALARM, BLANK, HALF_WIDTH, INK, MUTED, label, printable
from rbfpipe.report.view import View, span

COLOURED_PERCENTILES = (0.2, 99.8)  # so that one blunder does not flatten the picture
FLATTEST, TALLEST = 0.2, 2.5  # height over width; past these a true shape is too thin to read
FEWEST_TO_SHADE = 50  # nodes along each axis
LEAST_RELIEF = 300  # in units of the last place of the stored numbers
MOST_CLASSES = 20  # that a palette tells apart
TYPICAL_SLOPE = 0.6  # relief is scaled to this, whatever the units


def variable_map(
    view: View, variable: xarray.DataArray, width: float, palette: str | None = None
) -> Figure | None:
    """One panel for each slice; None if all are empty. With no palette, a lone image is hillshaded."""
    slices = view.read(variable)
    if not any(np.isfinite(part).any() for part in slices.values()):
        return None
    if view.y is None:
        return _lines(view, slices, label(variable), width)
    columns = min(len(slices), 2)
    rows = math.ceil(len(slices) / columns)
    height = min((width - 1.6) / columns * _shape(view), width * 0.72 / rows) + 0.6
    figure = Figure((width, rows * height), layout="compressed")
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
    for spare in panels[len(slices) :]:
        spare.set_visible(False)
    parts = list(zip(panels, slices.values(), strict=False))
    classes = _classes(variable)
    is_shaded = not palette and not classes and len(parts) == 1 and _has_relief(parts[0][1], variable.dtype)
    # Time steps are compared with each other, but levels can differ by far more than their own features.
    for group in [[part] for part in parts] if view.has_levels else [parts]:
        numbers = np.concatenate([part[np.isfinite(part)] for _, part in group])
        if len(numbers):
            colours = _class_colours(list(classes)) if classes else _colours(numbers, palette)
            for panel, part in group:
                _draw(panel, view, part, colours, is_shaded)
            bar: dict[str, Any] = {"extend": _ends(numbers, colours), "aspect": 30, "pad": 0.02}
            if classes:
                bar |= {"ticks": list(classes), "format": FixedFormatter(list(classes.values()))}
            figure.colorbar(colours, ax=[panel for panel, _ in group], label=label(variable), **bar)
    for panel, caption in zip(panels, slices, strict=False):
        _frame(panel, view, ticks=round(width / columns / 1.6))
        panel.set_title(printable(caption))
        panel.label_outer()
    return figure


def _ends(numbers: Floats, colours: ScalarMappable) -> str:
    """The ends of a colour bar past which there are numbers."""
    low, high = colours.get_clim()
    below, above = numbers.min() < low, numbers.max() > high
    return "both" if below and above else "min" if below else "max" if above else "neither"


def _has_relief(heights: Floats, stored: np.dtype) -> bool:
    """Shading a coarse grid shows its cells, and shading a nearly constant one shows its rounding."""
    rounding = np.finfo(stored).eps * np.nanmax(np.abs(heights))
    return min(heights.shape) >= FEWEST_TO_SHADE and np.nanstd(heights) > LEAST_RELIEF * rounding


def coverage_map(view: View, coverage: dict[str, list[float]]) -> Figure:
    """The sampled points, framed like the maps."""
    figure = Figure((HALF_WIDTH, min((HALF_WIDTH - 0.8) * _shape(view), HALF_WIDTH * 0.72) + 0.6))
    panel, (x, *north) = figure.subplots(), view.locate(coverage)
    if view.y is None:
        panel.hist(x, bins=60, color=ACCENT)
        panel.set(xlabel=label(view.x), ylabel="sampled points")
        return figure
    panel.scatter(x, north[0], np.clip(6000 / len(x), 0.6, 14), INK, linewidths=0)
    if view.kind == "image":
        panel.set(xlim=span(view.x), ylim=span(view.y))
    _frame(panel, view, ticks=3)
    panel.set_facecolor("white")
    return figure


def suspect_map(view: View, coverage: dict[str, list[float]], suspects: dict[str, list[float]]) -> Figure:
    """The suspects, marked on the sampled points."""
    figure = coverage_map(view, coverage)
    panel, (x, *north) = figure.axes[0], view.locate(suspects)
    panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
    for points in panel.collections:
        points.set_color(MUTED)
    size = np.clip(3000 / len(x), 5, 50)
    panel.scatter(
        x,
        north[0] if north else np.zeros(len(x)),
        size,
        ALARM,
        edgecolors="white",
        linewidths=0.4,
        clip_on=bool(north),
    )
    return figure


def _true_aspect(view: View) -> float:
    """The length of a unit of y over that of a unit of x."""
    if view.y is None or not view.is_geographic:
        return 1.0
    return 1 / max(math.cos(math.radians(sum(span(view.y)) / 2)), 0.2)


def _true_shape(view: View) -> float | None:
    """Height over width, if the map is to be drawn to scale."""
    if view.y is None or not (across := np.ptp(span(view.x))):
        return None
    shape = float(np.ptp(span(view.y)) * _true_aspect(view) / across)
    return shape if FLATTEST <= shape <= TALLEST else None


def _shape(view: View) -> float:
    return _true_shape(view) or 0.5


def _frame(panel: Axes, view: View, ticks: int) -> None:
    assert view.y is not None
    panel.set(xlabel=label(view.x), ylabel=label(view.y), facecolor=BLANK)
    panel.set_aspect(_true_aspect(view) if _true_shape(view) else "auto")
    panel.xaxis.set_major_locator(MaxNLocator(max(ticks, 2) + 1, steps=[1, 2, 5, 10]))


def _colours(numbers: Floats, palette: str | None) -> ScalarMappable:
    """A value that swings about zero gets a diverging scale."""
    low, high = np.percentile(numbers, COLOURED_PERCENTILES)
    if high - low <= 1e-6 * abs(high):  # constant, but for rounding
        low, high = low - (margin := abs(high) / 10 or 1.0), high + margin
    elif palette is None and min(-low, high) > (high - low) / 3 and abs(np.median(numbers)) < high / 10:
        palette, low, high = "RdYlBu_r", min(low, -high), max(high, -low)
    return ScalarMappable(Normalize(low, high), colormaps[palette or "viridis"])


def _classes(variable: xarray.DataArray) -> dict[float, str]:
    """The name of each class by its code, in order. Empty unless there are a few, and each has a name."""
    codes = np.ravel(variable.attrs.get("flag_values", []))
    names = str(variable.attrs.get("flag_meanings", "")).split()
    if codes.dtype.kind not in "iuf" or len(codes) != len(names) or not 1 < len(set(codes)) <= MOST_CLASSES:
        return {}
    return dict(sorted(zip(codes.tolist(), map(printable, names), strict=True)))


def _class_colours(codes: list[float]) -> ScalarMappable:
    palette = colormaps["tab10" if len(codes) <= 10 else "tab20"]
    borders = _corners(np.array(codes, float))
    return ScalarMappable(BoundaryNorm(borders, len(codes)), palette)


def _draw(panel: Axes, view: View, numbers: Floats, colours: ScalarMappable, is_shaded: bool) -> None:
    assert view.y is not None
    x, y = view.x.to_numpy(), view.y.to_numpy()
    scale: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm}
    if view.kind == "marks":
        size = np.clip(60_000 / x.size, 3, 60)
        panel.scatter(x.ravel(), y.ravel(), size, numbers.ravel(), linewidths=0, **scale)
    elif view.kind == "mesh":
        panel.pcolormesh(_corners(x), _corners(y), numbers, **scale)
    else:
        pixels = colours.to_rgba(np.ma.masked_invalid(numbers))
        if is_shaded:
            pixels[..., :3] = np.clip(pixels[..., :3] * hillshade(numbers)[..., None], 0, 1)
        panel.pcolorfast(_corners(x), _corners(y), (pixels * 255).astype(np.uint8))


def _corners(centres: Floats) -> Floats:
    """The borders of the cells around these positions, along each of their axes."""
    for axis in range(centres.ndim):
        along = np.moveaxis(centres, axis, 0)
        padded = np.concatenate([2 * along[:1] - along[1:2], along, 2 * along[-1:] - along[-2:-1]])
        centres = np.moveaxis((padded[:-1] + padded[1:]) / 2, 0, axis)
    return centres


def hillshade(heights: Floats) -> Floats:
    """A factor on brightness, lit from the north-west and 1 where flat. Rows run south to north."""
    north, east = np.nan_to_num(np.gradient(heights))
    steepness = np.hypot(east, north)
    typical = np.percentile(steepness[steepness > 0], 75) if steepness.any() else 1.0
    east, north = (slope * TYPICAL_SLOPE / typical for slope in (east, north))
    return 0.45 + 0.55 * (1 + (east - north) * 0.7) / np.sqrt(1 + east**2 + north**2)


def _lines(view: View, slices: dict[str, Floats], name: str, width: float) -> Figure:
    figure = Figure((width, 3.2))
    panel, order = figure.subplots(), np.argsort(view.x.to_numpy())
    marker = "." if len(order) < 100 else ""
    lines = [panel.plot(view.x.to_numpy()[order], part[order], marker=marker)[0] for part in slices.values()]
    panel.set(xlabel=label(view.x), ylabel=name)
    panel.grid(color=MUTED, alpha=0.25)
    if any(slices):
        panel.legend(lines, map(printable, slices), frameon=False)
    return figure
