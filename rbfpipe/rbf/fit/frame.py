"""A patch's local coordinates: centred, stretched by the anisotropy, and scaled to about unit size."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats
from rbfpipe.rbf.compiled.jit import inline, inline_once, inner
from rbfpipe.rbf.compiled.simd import Pointer, fetch, flat, full, load, splat, store
from rbfpipe.rbf.fit.patch import LOCAL, FitRule, Patch, padded

# On the sphere, a patch that reaches less than this many of the sphere's radii works in its tangent plane,
# where the polynomials are as well determined as on a map. A wider one keeps all three dimensions.
_TANGENT_REACH = 0.5


@inline_once
def _tangent_frame(patch: Patch, metric: Floats) -> None:
    """Set frame = metric · R, where the rows of R are east, north, any further axes, and up at the origin.

    Positions begin with the Earth-centred x, y and z, in which

        east  = (−sin lon,          cos lon,         0)
        north = (−sin lat cos lon, −sin lat sin lon, cos lat)
        up    = ( cos lat cos lon,  cos lat sin lon, sin lat)
    """
    x = patch.origin[0]
    y = patch.origin[1]
    z = patch.origin[2]
    from_axis = np.sqrt(x * x + y * y)
    from_centre = np.sqrt(from_axis * from_axis + z * z)
    # On the Earth's axis the longitude is taken as 0, and at its centre the latitude is too.
    cos_lon = x / from_axis if from_axis != 0 else 1.0
    sin_lon = y / from_axis if from_axis != 0 else 0.0
    cos_lat = from_axis / from_centre if from_centre != 0 else 1.0
    sin_lat = z / from_centre if from_centre != 0 else 0.0
    for a in range(len(metric)):
        east = metric[a, 0]
        north = metric[a, 1]
        up = metric[a, -1]
        outward = up * cos_lat - north * sin_lat  # the part that points away from the Earth's axis
        patch.frame[a, 0] = outward * cos_lon - east * sin_lon
        patch.frame[a, 1] = outward * sin_lon + east * cos_lon
        patch.frame[a, 2] = north * cos_lat + up * sin_lat
        for axis in range(3, len(metric)):
            patch.frame[a, axis] = metric[a, axis - 1]


@inline
def to_local(frame: Floats, origin: Floats, axes: int, positions: Pointer, stride: int, out: Pointer) -> None:
    """Compute frame · (position − origin) for one strip of positions, whose axes lie `stride` apart.

    `out` receives one vector for each of the first `axes` local axes.
    """
    dim = len(origin)
    for a in range(axes):
        total = full(0.0)
        for axis in range(dim):
            offset = load(positions, axis * stride) - splat(origin, axis)
            total += offset * splat(frame, a * dim + axis)
        store(out, a * LANES, total)


@inline_once
def _centre(patch: Patch, n: int) -> float:
    """Put the origin at the centre of the box around the `n` points, and return half the box's diagonal.

    The padding of the last strip is put at the origin too, so that its local coordinates are zero.
    """
    coordinates = patch.coordinates
    stride = coordinates.shape[1]
    squared_half_diagonal = 0.0
    for axis in range(len(patch.origin)):
        low = np.inf
        high = -np.inf
        for i in range(n):
            x = fetch(coordinates, axis * stride + i)
            low = min(low, x)
            high = max(high, x)
        patch.origin[axis] = 0.5 * (low + high)
        squared_half_diagonal += 0.25 * (high - low) ** 2
        for i in range(n, padded(n)):
            coordinates[axis, i] = patch.origin[axis]
    return np.sqrt(squared_half_diagonal)


@inner
def localise(patch: Patch, fit_rule: FitRule, n: int, radius: float) -> tuple[int, float]:
    """Set the patch's frame, and replace the positions of its `n` points by their local coordinates.

    Returns the number of local axes, and the length that is 1 in local coordinates. `radius` is the patch's.
    """
    dim = len(patch.origin)
    unit = _centre(patch, n)
    if unit == 0:  # all the points are at one position
        unit = 1.0

    axes = dim
    on_sphere = fit_rule.sphere_radius != 0
    if on_sphere:
        _tangent_frame(patch, fit_rule.metric)
        if max(unit, radius) < _TANGENT_REACH * fit_rule.sphere_radius:
            axes = dim - 1  # the last local axis points up, so leaving it out leaves the tangent plane
    for a in range(dim):
        for axis in range(dim):
            unscaled = patch.frame[a, axis] if on_sphere else fit_rule.metric[a, axis]
            patch.frame[a, axis] = unscaled / unit

    stride = patch.coordinates.shape[1]
    local = flat(patch.strip[LOCAL], 0)
    for i in range(0, n, LANES):
        to_local(patch.frame, patch.origin, axes, flat(patch.coordinates, i), stride, local)
        for a in range(axes):
            store(patch.coordinates, a * stride + i, load(local, a * LANES))
    return axes, unit
