"""Running jobs from Python."""

import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rbfpipe.config.load import load
from rbfpipe.config.method import MethodConfig
from rbfpipe.config.schema import GridConfig
from rbfpipe.errors import InputError, RbfpipeError, RbfpipeWarning, suggest
from rbfpipe.keywords import naming_arguments
from rbfpipe.pipeline.inputs import MemoryInput
from rbfpipe.pipeline.run import run_job
from rbfpipe.store import open_dataset

if TYPE_CHECKING:
    import pandas
    import xarray
    from distributed import Client

# The keywords of `to_grid`, by section.
_KEYWORDS = {
    "input": (
        "crs",
        "sigma",
        "covariates",
        "time",
        "time_step",
        "time_window",
        "over",
        "nodata",
        "below_detection",
        "degrees",
        "units",
        "select",
        "where",
        "duplicates",
        "merge_distance",
        "reduce",
        "line",
        "group",
        "outliers",
    ),
    "grid": tuple("grid_" * (key in ("crs", "covariates")) + key for key in GridConfig.model_fields),
    "method": tuple(MethodConfig.model_fields),
    "output": ("layers", "dtype", "attrs", "max_rmse"),
}
_ARGUMENTS = {"input.path": "data", "input.coords": "coords", "input.values": "values"} | {
    f"{section}.{key.removeprefix('grid_')}": key for section, keys in _KEYWORDS.items() for key in keys
}


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    client: "Client | None" = None,
    overwrite: bool = False,
) -> "xarray.Dataset":
    """Run a job and open its store.

    Parameters
    ----------
    config : path or dict
        A YAML file, or its contents. Relative paths in a dict start at the working folder.
    client : dask.distributed.Client, optional
        Runs the job on this client's cluster, which is left running, and not on the config's.
    overwrite : bool
        Allows replacing an output path that rbfpipe did not write.

    Returns
    -------
    xarray.Dataset
        The store, read lazily. ``attrs["rbfpipe_summary"]`` holds the run's summary as JSON.

    Raises
    ------
    InputError
        The config or the data is wrong.
    QualityError
        The cross-validated error is above ``output.max_rmse``.
    RunError
        The job could not be finished. Running it again resumes it.
    """
    loaded = load(config)
    try:
        _pass_on_warnings(run_job(loaded.config, overwrite, client))
    except RbfpipeError as error:
        loaded.locate(error)
        raise
    return open_dataset(loaded.config.output.path, loaded.config.output.storage_options)


def to_grid(
    data: "pandas.DataFrame | xarray.Dataset | xarray.DataArray",
    coords: Sequence[str],
    values: Sequence[str] | None = None,
    *,
    method: Mapping[str, Any] | None = None,
    **settings: Any,
) -> "xarray.Dataset":
    """Grid points that are in memory, with the same numbers as `run` gives.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset or xarray.DataArray
        A Dask DataFrame will do, if the columns that are named fit in memory.
    coords : sequence of str
        The coordinate columns: east, north, then any further axes.
    values : sequence of str
        The columns to grid. A DataArray needs none.
    method : dict, optional
        A config's ``method`` section. Its keys may also be given as keywords.
    **settings
        Config keys, without their section. ``spacing``, ``shape``, ``like`` or ``points`` is required.
        ``crs`` and ``covariates`` are the input's, and ``grid_crs`` and ``grid_covariates`` the grid's.
        ``covariates`` may also map each name to its raster, which gives both. ``like``, ``points`` and a
        raster may be xarray objects in place of paths, and ``points`` a DataFrame.

    Returns
    -------
    xarray.Dataset
        In memory.

    Examples
    --------
    >>> grid = to_grid(frame, coords=["x", "y"], values=["z"], spacing=10, layers=["std"])
    """
    from rbfpipe import objects  # it imports xarray and pandas, which `run` may not need

    method = dict(method or {})
    # An Interpolator's `method` may also say how its points were cleaned, which here is part of the input.
    cleaning = {key: method.pop(key) for key in ("outliers", "merge_distance") if key in method}
    sections = _sections(cleaning | settings)
    sections["method"] = method | sections["method"]
    with tempfile.TemporaryDirectory(prefix="rbfpipe-") as folder, naming_arguments(_ARGUMENTS, folder):
        data, values = objects.with_values(data, values)
        sections["input"] |= {"path": "memory://data", "coords": coords, "values": values}
        columns = [coords, sections["input"].get("covariates")]
        sections["grid"] = objects.as_files(sections["grid"], columns, folder)
        sections["output"]["path"] = os.path.join(folder, "grid.zarr")
        config = load({**sections, "cluster": {"kind": "local"}}).config
        source = MemoryInput(config, objects.in_memory(data, config.input))
        _pass_on_warnings(run_job(config, source=source))
        dataset = open_dataset(config.output.path).load()
    del dataset.attrs["rbfpipe_manifest"]
    return dataset


def _sections(keywords: dict[str, Any]) -> dict[str, dict[str, Any]]:
    homes = {key: section for section, keys in _KEYWORDS.items() for key in keys}
    sections: dict[str, dict[str, Any]] = {section: {} for section in _KEYWORDS}
    if isinstance(rasters := keywords.get("covariates"), Mapping):
        keywords = {"grid_covariates": rasters, **keywords, "covariates": list(rasters)}
    for key, setting in keywords.items():
        if key not in homes:
            raise InputError(f'to_grid has no keyword "{key}".{suggest(key, homes)}')
        sections[homes[key]][key.removeprefix("grid_")] = setting
    return sections


def _pass_on_warnings(summary: dict[str, Any]) -> None:
    for message in () if summary["up_to_date"] else summary["warnings"]:
        warnings.warn(message, RbfpipeWarning, stacklevel=3)
