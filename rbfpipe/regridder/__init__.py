"""Regridding xarray objects from one fixed set of positions to another, with no files and no tuning.

`places` finds an object's coordinates, and `layout` brings the source's and the target's into one space.
`variables` takes a Dataset apart into arrays, which `slices` regrids. `saving` writes and reads the file.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Self, TypeVar

import xarray as xr
from scipy.sparse import csr_array

from rbfpipe.config.method import MethodConfig
from rbfpipe.errors import InputError, RbfpipeWarning, suggest
from rbfpipe.keywords import naming_arguments
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.tuning.choose import open_settings
from rbfpipe.rbf.warm import is_cold, warm
from rbfpipe.regridder import saving
from rbfpipe.regridder.layout import GRID_KEYS, job_of, positions_in, source_side, target_side
from rbfpipe.regridder.places import as_dataset, find_places
from rbfpipe.regridder.slices import Slices, within_reach
from rbfpipe.regridder.variables import regrid_dataset
from rbfpipe.space import make_space

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

# From degree 2 on, anchors are single points. So each target's weights stay among its neighbours.
_DEFAULT_METHOD = {"kernel": "cubic", "degree": 2}
# That default gives way where it would multiply noise by more than this, as it does among the crowded rows
# near the pole of a regular grid.
_MOST_AMPLIFICATION = 20
_CAUTIOUS_METHOD = {"kernel": "thin_plate_spline", "degree": 1}
_METHOD_KEYS = (
    *("kernel", "power", "degree", "epsilon", "smoothing", "anisotropy", "local_anisotropy", "weight"),
    *("patch_points", "overlap", "gap_growth", "pooling", "clip"),
)
_ARGUMENTS = {
    "input.coords": "coords",
    "input.crs": "crs",
    **{f"grid.{key}": f'target["{key}"]' for key in GRID_KEYS},
    **{f"method.{key}": key for key in _METHOD_KEYS},
}
_NO_WEIGHTS = (
    "this method has no weights for these points, since its fit depends on the values. That is so with "
    'local_anisotropy, clip="local", or a kernel that is too smooth or flat to solve accurately'
)


class Regridder:
    """Regrids any number of fields from one mesh or grid to another, by weights that are computed once.

    It can be shared between threads, and sent to Dask's workers. To keep it, use `save`.

    Parameters
    ----------
    source : xarray.Dataset or xarray.DataArray
        Has the positions of the data: a list of points, a curvilinear grid or a regular one.
    target : xarray.Dataset, xarray.DataArray or dict
        The same for the result; or a grid's ``spacing``, ``shape``, ``bounds``, ``registration`` and ``crs``.
    coords : (str, str), optional
        The source's east and north, if CF's attributes and the usual names do not show them.
    crs : str or int, optional
        The source's, if it states none.
    max_distance : float, optional
        Targets farther than this from every source point are NaN; in metres on the sphere. The default is
        about one and a half times the local spacing. With ``np.inf`` every target gets a value.
    **method
        The keys of a config's ``method`` section that shape the fit, and ``clip``. Nothing is tuned. With no
        ``kernel``, the method is ``cubic`` with degree 2, or ``thin_plate_spline`` if that would
        amplify noise. The ``repr`` says which.

    Examples
    --------
    >>> regrid = Regridder(model, {"spacing": 1, "registration": "cell"})
    >>> regrid(model).to_zarr("one-degree.zarr")
    """

    def __init__(
        self,
        source: xr.Dataset | xr.DataArray,
        target: xr.Dataset | xr.DataArray | Mapping[str, Any],
        *,
        coords: Sequence[str] | None = None,
        crs: str | int | None = None,
        max_distance: float | None = None,
        **method: Any,
    ) -> None:
        if max_distance is not None and not (isinstance(max_distance, Real) and float(max_distance) > 0):
            raise InputError(f"must be a number above 0, not {max_distance!r}", "max_distance")
        with naming_arguments(_ARGUMENTS):
            stated_crs = None if crs is None else f"EPSG:{crs}" if isinstance(crs, int) else str(crs)
            places = find_places(as_dataset(source, "source"), "source", coords, stated_crs)
            config = job_of(places, {"spacing": 1}, _method_section(method))
            _refuse_tuning(config.method)
            space = make_space(config)
            side, target_columns = target_side(target, places)
            points, targets = positions_in(space, places.columns), positions_in(space, target_columns)
            if not finite_rows(points).any():
                raise InputError("has no point with a position", "source")
            reach = None if max_distance is None else space.to_chord(max_distance)
            reached = within_reach(points, targets, reach)
            if not len(reached):
                raise InputError(
                    "lies wholly off the source. Check the units and the CRS of both, or raise max_distance",
                    "target",
                )
            if is_cold():
                warm(outlier_test=False)
            slices = Slices(points, targets, reached, space.radius, config.method)
            slices.weights = slices.weights_for(slices.is_placed)
            is_safe = slices.weights and slices.weights.amplification <= _MOST_AMPLIFICATION
            if not is_safe and all(method.get(key) is None for key in ("kernel", "degree")):
                slices.method = config.method.model_copy(update=_CAUTIOUS_METHOD)
                slices.weights = slices.weights_for(slices.is_placed)
        if not slices.weights:
            warnings.warn(f"{_NO_WEIGHTS}. So each call fits it anew", RbfpipeWarning, stacklevel=2)
        self._state = saving.State(source_side(places), side, slices)

    def __call__(self, data: Data) -> Data:
        """Regrid each variable that has the source's dimensions. The result is lazy where `data` is in Dask.

        The target's dimensions come last. A target is NaN in a slice if its nearest source point is.
        """
        dataset = as_dataset(data, "data")
        result = regrid_dataset(dataset, *self._state)
        if isinstance(data, xr.Dataset):
            return result
        array = result[next(iter(dataset.data_vars))]
        array.name = data.name
        for name in self._state.target.coords:  # a DataArray cannot hold the bounds
            array[name].attrs.pop("bounds", None)
        return array

    @cached_property
    def weights(self) -> csr_array:
        """The (targets, points) matrix for a slice with no missing values. Both are flattened in C order.

        A target that is off the source has an empty row.
        """
        if not (weights := self._state.slices.weights):
            raise InputError(_NO_WEIGHTS)
        return weights.as_sparse()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which every later release can `load`."""
        saving.save(self._state, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        regridder = cls.__new__(cls)
        regridder._state = saving.load(path)
        return regridder

    def __repr__(self) -> str:
        source, target, slices = self._state
        return f"<Regridder from {source.sizes} to {target.sizes}, kernel {slices.method.kernel}>"


def _method_section(keywords: dict[str, Any]) -> dict[str, Any]:
    for key in keywords:
        if key not in _METHOD_KEYS:
            hint = " to_grid has it." if key in MethodConfig.model_fields else suggest(key, _METHOD_KEYS)
            hint = f' Put it in the target: {{"{key}": ...}}.' if key in GRID_KEYS else hint
            raise InputError(f'Regridder has no keyword "{key}".{hint}')
    given = {key: setting for key, setting in keywords.items() if setting is not None}
    return given if "kernel" in given else _DEFAULT_METHOD | given


def _refuse_tuning(method: MethodConfig) -> None:
    if still_open := open_settings(method.fixed()):
        raise InputError(
            "must be stated, since a Regridder sees no values to tune it on. to_grid tunes a method, and "
            "gives it in its summary",
            still_open[0],
        )
