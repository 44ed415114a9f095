"""`clip: local`: keep each patch's fit within the range of its members' values.

The clipped fit is continuous, and the blend is a weighted mean of such fits. So the surface is continuous
too, and stays within the range of the points nearby. `patch.results` holds the column's offset less the fit,
and the bounds are put in that form.
"""

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline, inline_once
from rbfpipe.rbf.fit.patch import FIRST_SLOPE, VALUE, Patch

_LOWEST = 0  # the entries of a row of `Patch.ranges`
_HIGHEST = 1


@inline_once
def find_ranges(patch: Patch, n: int, columns: int) -> None:
    """Fill `ranges` from the `n` gathered members."""
    for column in range(columns):
        lowest = highest = patch.values[0, column]
        for i in range(1, n):
            lowest = min(lowest, patch.values[i, column])
            highest = max(highest, patch.values[i, column])
        patch.ranges[column, _LOWEST] = lowest
        patch.ranges[column, _HIGHEST] = highest


@inline
def _bounds(patch: Patch, column: int) -> tuple[float, float]:
    """The least and the most that `results[VALUE]` may hold."""
    offset = patch.offsets[column]
    return offset - patch.ranges[column, _HIGHEST], offset - patch.ranges[column, _LOWEST]


@inline_once
def clip_values(patch: Patch, columns: int) -> None:
    """Clip what `values_at` has left."""
    for column in range(columns):
        least, most = _bounds(patch, column)
        for k in range(LANES):
            patch.results[VALUE, column, k] = min(max(patch.results[VALUE, column, k], least), most)


@inline_once
def clip_slopes(patch: Patch, axes: int, columns: int) -> None:
    """Make what `slopes_at` has left 0 where `clip_values` has put the fit on a bound."""
    for column in range(columns):
        least, most = _bounds(patch, column)
        for k in range(LANES):
            if not least < patch.results[VALUE, column, k] < most:
                for a in range(axes):
                    patch.results[FIRST_SLOPE + a, column, k] = 0.0
