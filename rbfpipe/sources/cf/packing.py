"""What the CF conventions say about a variable's numbers: missing values and packing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# What netCDF leaves in the unwritten cells of a variable that has no _FillValue. Bytes have none.
DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295} | dict.fromkeys(
    ("f4", "f8"), 9.969209968386869e36
)


def unpack(raw: NDArray, attrs: Mapping[str, Any], nodata: Sequence[float], is_raw: bool) -> NDArray:
    """Physical values, with NaN for the missing. `is_raw`: xarray has not unpacked the variable already."""
    missing = np.zeros(raw.shape, bool)
    fills = [attrs.get("missing_value"), attrs.get("_FillValue")]
    if is_raw and "_FillValue" not in attrs:
        fills.append(DEFAULT_FILLS.get(raw.dtype.str[1:]))
    with np.errstate(over="ignore"):
        for fill in (fill for some in fills for fill in _numbers(some)):
            missing |= raw == fill
        stored = raw.dtype
        if str(attrs.get("_Unsigned", "")).lower() == "true" and stored.kind == "i":
            raw = raw.view(stored.str.replace("i", "u"))
        scale, offset = _decimal(attrs.get("scale_factor", 1)), _decimal(attrs.get("add_offset", 0))
        values = raw if (scale, offset) == (1, 0) else raw.astype(np.float64) * scale + offset
        if is_raw:
            missing |= _out_of_range(raw, values, attrs, stored)
    if values is not raw:
        for code in nodata:  # whether it names the packed number or the unpacked one
            missing |= (raw == code) | (np.abs(values - code) < 1e-3 * abs(scale))
    return np.where(missing, np.nan, values) if missing.any() else values


def _numbers(attribute: Any) -> list[int | float]:
    """An attribute's numbers. Some producers write them as text."""
    try:
        items = np.ravel([] if attribute is None else attribute).tolist()
        return [item if isinstance(item, int) else float(item) for item in items]
    except ValueError:
        return []


def _decimal(number: Any) -> float:
    """A float32 scale of 0.01 means 0.01, not 0.0099999998."""
    return float(str(np.ravel(number)[0]))


def _out_of_range(raw: NDArray, values: NDArray, attrs: Mapping[str, Any], stored: np.dtype) -> NDArray:
    stated = [*attrs["valid_range"]] if np.size(attrs.get("valid_range", ())) == 2 else []
    limits = stated or [attrs.get("valid_min"), attrs.get("valid_max")]
    as_packed, as_physical, has_float = np.zeros(raw.shape, bool), np.zeros(raw.shape, bool), False
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        for number in _numbers(limit):
            if stored != raw.dtype and isinstance(number, int):
                number %= 2 ** (8 * stored.itemsize)
            as_packed |= beyond(raw, number)
            as_physical |= beyond(values, number)
            has_float |= isinstance(number, float)
    # Limits should be packed. Floats on packed integers are written in either unit, so both must reject.
    return as_packed & as_physical if has_float and stored.kind != "f" else as_packed
