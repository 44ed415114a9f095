"""A patch's local coordinates: centred, stretched by the anisotropy, and scaled to about unit size."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats
from rbfpipe.rbf.compiled.jit import inline, inline_once, inner
from rbfpipe.rbf.compiled.simd import Pointer, fetch, flat, full, load, splat, store
from rbfpipe.rbf.fit.patch import LOCAL, Model, Patch, padded

# On the sphere, a patch that reaches less than this many radii works in its tangent plane, where the
# polynomials are as well determined as on a map. A wider one keeps all three dimensions.
_TANGENT_REACH = 0.5


@inline_once
def _tangent_frame(patch: Patch, metric: Floats) -> None:
    """frame = metric · (east, north, further axes, up) at the origin."""
    x, y, z = patch.origin[0], patch.origin[1], patch.origin[2]
    from_axis = np.sqrt(x * x + y * y)
    length = np.sqrt(from_axis * from_axis + z * z)
    cos_lon, sin_lon = (x / from_axis, y / from_axis) if from_axis else (1.0, 0.0)
    cos_lat, sin_lat = (from_axis / length, z / length) if length else (1.0, 0.0)
    for a in range(len(metric)):
        east, north, up = metric[a, 0], metric[a, 1], metric[a, -1]
        outward = up * cos_lat - north * sin_lat
        patch.frame[a, 0] = outward * cos_lon - east * sin_lon
        patch.frame[a, 1] = outward * sin_lon + east * cos_lon
        patch.frame[a, 2] = north * cos_lat + up * sin_lat
        for axis in range(3, len(metric)):
            patch.frame[a, axis] = metric[a, axis - 1]


@inline
def to_local(frame: Floats, origin: Floats, axes: int, source: Pointer, stride: int, out: Pointer) -> None:
    """The local coordinates of one strip of positions, whose axes lie `stride` apart."""
    for a in range(axes):
        total = full(0.0)
        for axis in range(len(origin)):
            offset = load(source, axis * stride) - splat(origin, axis)
            total += offset * splat(frame, a * len(origin) + axis)
        store(out, a * LANES, total)


@inner
def localise(patch: Patch, model: Model, n: int, radius: float) -> tuple[int, float]:
    """Centre, stretch and scale the points. Returns the number of local axes and the local unit of length."""
    raw, dim, stride, reach = patch.raw, len(patch.origin), patch.raw.shape[1], 0.0
    for axis in range(dim):
        low, high = np.inf, -np.inf
        for i in range(n):
            low, high = min(low, fetch(raw, axis * stride + i)), max(high, fetch(raw, axis * stride + i))
        patch.origin[axis] = 0.5 * (low + high)
        reach += 0.25 * (high - low) ** 2
        for i in range(n, padded(n)):
            raw[axis, i] = patch.origin[axis]
    unit, axes = np.sqrt(reach) if reach else 1.0, dim
    if model.sphere_radius:
        _tangent_frame(patch, model.metric)
        axes -= max(unit, radius) < _TANGENT_REACH * model.sphere_radius
    for a in range(dim):
        for axis in range(dim):
            stretch = patch.frame[a, axis] if model.sphere_radius else model.metric[a, axis]
            patch.frame[a, axis] = stretch / unit
    for i in range(0, n, LANES):
        to_local(patch.frame, patch.origin, axes, flat(raw, i), stride, flat(patch.strip[LOCAL], 0))
        for a in range(axes):
            store(raw, a * stride + i, load(patch.strip[LOCAL], a * LANES))
    return axes, unit
