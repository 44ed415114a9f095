"""The grid's spacing and mask, and the scale of its axes."""

import numpy as np

from rbfpipe.init.grid import sizing
from rbfpipe.init.render import Draft
from rbfpipe.init.sample import REPEATS, Sample, positions
from rbfpipe.init.source import roles
from rbfpipe.init.source.coverage import Coverage
from rbfpipe.sources.model import Cells
from rbfpipe.space.extent import UNLIKE_AXES


def size_grid(
    draft: Draft,
    sample: Sample,
    is_geographic: bool,
    fields: int,
    cells: Cells | None,
    has_land: bool,
    coverage: Coverage,
    pixels: np.ndarray | None,
) -> None:
    """`has_land`: a mask left out some rows, so the wide gaps are not to be filled."""
    if cells:
        draft.set("grid.spacing", cells.spacing, "the raster's own cells, with its holes filled")
        draft.set("grid.bounds", cells.bounds)
        draft.set("grid.registration", "cell")
        draft.propose(
            "grid.max_distance",
            10 * max(cells.spacing) * (sizing.METRES_PER_DEGREE if is_geographic else 1),
            "would leave wide holes empty",
        )
        return
    every_place = sample.coords[sample.typical_step(), :2]
    filled = np.isfinite(sample.values).sum(axis=1) > 0
    if filled.any():
        sample = sample.only(filled)
    points = sample.coords
    sizes = sizing.extents(points, is_geographic)
    unit = "degrees" if is_geographic else "the coordinates' units"
    if sizes[:2].max() == 0:
        draft.notes.append("CHECK: all rows are at one position, so the grid can only repeat their value.")
        around = [[float(np.floor(x)) - 1, float(np.floor(x)) + 2] for x in points[0]]
        if is_geographic:
            around[1] = np.clip(around[1], -90, 90).tolist()
        draft.set("grid.spacing", 0.1, f"in {unit}")
        draft.set("grid.bounds", around, "a box around the position")
        return
    count = positions(points).max() + 1
    is_fixed = count * REPEATS < len(points) and fields > 1  # more rows would bring no new positions
    count = count if is_fixed else count / sample.share
    has_crs, names = draft.settings.get("input.crs") or sample.crs, draft.settings["input.coords"]
    if (
        len(sizes) == 2
        and sizes.all()
        and not has_crs
        and (roles.is_section(names) or sizes.max() >= UNLIKE_AXES * sizes.min())
    ):
        _size_section(draft, sizes, count)
        return
    step = sizing.spacing(sizes[:2], count)
    shape = " x ".join(f"{size / step + 1:.0f}" for size in sizes[:2])
    if coverage is Coverage.FACES:
        draft.set("grid.spacing", step, f"in {unit}; about {shape} nodes")
        return
    reach = 0.0 if pixels is None else sizing.pixel_reach(pixels, is_geographic)
    if not reach:
        places = points[sample.typical_step(), :2] if coverage is Coverage.POINTS else every_place
        reach = sizing.mask_distance(places, step, is_geographic, bridges_gaps=not has_land)
    if len(sizes) <= 2:
        draft.set("grid.spacing", step, f"in {unit}; about {shape} nodes")
    else:
        further = [sizing.round_step(size / sizing.LEVELS) if size else 1.0 for size in sizes[2:]]
        levels = f"about {shape} nodes on each of some {sizing.LEVELS} levels"
        draft.set("grid.spacing", [step, step, *further], levels)
        scales = _scale_axes(draft, sizes, is_geographic)
        reach = max(reach, float(f"{sizing.MASK_LEVELS * np.multiply(further, scales).max():.1g}"))
    draft.set("grid.max_distance", reach, f"{'metres; ' * is_geographic}no values farther from the data")


def _size_section(draft: Draft, sizes: np.ndarray, count: float) -> None:
    """For two axes that measure different things, such as distance and depth."""
    steps = [sizing.round_step(size / sizing.node_count(count, 2) ** 0.5) for size in sizes]
    shape = " x ".join(f"{size / step + 1:.0f}" for size, step in zip(sizes, steps, strict=True))
    draft.set("grid.spacing", steps, f"one for each axis; about {shape} nodes")
    draft.set("grid.hull", True, "no values outside the data")
    draft.set("method.axis_scale", "auto", "the axes are not alike, so their scale is tuned")


def _scale_axes(draft: Draft, sizes: np.ndarray, is_geographic: bool) -> list[float]:
    """The factors on the further axes, which are stated if they are in another unit than the map."""
    across = sizes[:2].max() * (sizing.METRES_PER_DEGREE if is_geographic else 1)
    scales = [sizing.round_step(across / size) if size else 1.0 for size in sizes[2:]]
    if is_geographic or not all(0.1 <= scale <= 10 for scale in scales):
        draft.set(
            "method.axis_scale",
            [1, 1, *scales],
            "CHECK: makes the volume about as deep as wide; auto tunes it",
        )
        return scales
    return [1.0] * len(scales)
