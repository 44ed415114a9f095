"""A Regridder as a file: a NumPy archive of plain arrays, one of which is a header in JSON.

Files of every earlier format must keep loading. Nothing in one is pickled, so loading runs no code from it.
"""

import json
import math
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rbfpipe.config.method import parse_method
from rbfpipe.errors import InputError
from rbfpipe.rbf.weights.matrix import Weights
from rbfpipe.regridder.layout import Side
from rbfpipe.regridder.slices import Slices
from rbfpipe.version import __version__

FORMAT = 1
_KIND = "rbfpipe.Regridder"
_WEIGHTS = "weights_"  # goes before the names of their arrays

Arrays = dict[str, NDArray[Any]]


class State(NamedTuple):
    source: Side
    target: Side
    slices: Slices


def save(state: State, path: str | os.PathLike[str]) -> None:
    slices = state.slices
    arrays: Arrays = {"points": slices.points, "targets": slices.targets, "reached": slices.reached}
    if slices.weights:
        arrays |= {_WEIGHTS + name: array for name, array in slices.weights.as_arrays().items()}
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "written_by": __version__,
        "sphere_radius": slices.sphere_radius,
        "method": slices.method.model_dump(exclude_unset=True),
        "source": _described(state.source, arrays),
        "target": _described(state.target, arrays),
    }
    arrays["header"] = np.array(json.dumps(header, default=_plain))
    partial = Path(f"{os.fspath(path)}.{uuid.uuid4().hex[:8]}.partial")  # so a failure spares an older file
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> State:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return _loaded(archive, os.fspath(path))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{os.fspath(path)} is not a whole file from Regridder.save ({error}). Make it again", "path"
            ) from None


def _loaded(arrays: Mapping[str, NDArray[Any]], name: str) -> State:
    header = json.loads(str(arrays["header"]))
    if header["kind"] != _KIND:
        raise ValueError("it is of another kind")
    if header["format"] > FORMAT:
        raise InputError(f"{name} was saved by rbfpipe {header['written_by']}. Upgrade to that", "path")
    source, target = (_side(header[key], arrays) for key in ("source", "target"))
    method = parse_method(header["method"], dim=2)
    slices = Slices(arrays["points"], arrays["targets"], arrays["reached"], header["sphere_radius"], method)
    shapes = {(len(slices.targets), len(slices.points))}
    shapes.add((math.prod(target.sizes.values()), math.prod(source.sizes.values())))
    if own := {key.removeprefix(_WEIGHTS): arrays[key] for key in arrays if key.startswith(_WEIGHTS)}:
        slices.weights = Weights.from_arrays(own)
        shapes.add((slices.weights.target_count, slices.weights.raw_count))
    if len(shapes) > 1:
        raise ValueError("its parts differ in size")
    return State(source, target, slices)


def _described(side: Side, arrays: Arrays) -> dict[str, Any]:
    """For the header. The variables' values are added to `arrays`."""

    def described(variable: xr.Variable) -> dict[str, Any]:
        key, values = f"variable_{len(arrays)}", variable.values
        arrays[key] = np.array(values.tolist(), str) if values.dtype.kind in "OT" else values
        return {"dims": variable.dims, "attrs": variable.attrs, "array": key}

    return {
        "sizes": side.sizes,
        "coords": {name: described(variable) for name, variable in side.coords.items()},
        "bounds": {name: described(variable) for name, variable in side.bounds.items()},
        "mapping": side.mapping,
    }


def _side(described: dict[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Side:
    coords, bounds = (
        {
            name: xr.Variable(own["dims"], arrays[own["array"]], own["attrs"])
            for name, own in described[key].items()
        }
        for key in ("coords", "bounds")
    )
    return Side(described["sizes"], coords, bounds, described["mapping"])


def _plain(attribute: Any) -> Any:
    return attribute.tolist() if isinstance(attribute, np.ndarray | np.generic) else str(attribute)
