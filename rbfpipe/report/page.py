"""The report: one self-contained HTML page, made from a store alone."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import xarray
from matplotlib.figure import Figure

from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, RbfpipeError, suggest
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.report import drawing
from rbfpipe.report.maps import coverage_map, suspect_map, variable_map
from rbfpipe.report.remarks import doubts, error_by_gap, field_of
from rbfpipe.report.residuals import residual_figure
from rbfpipe.report.view import View, around_points, axis_names, choose_view, is_thinned, with_stored_chunks
from rbfpipe.report.wording import as_yaml, describe_method
from rbfpipe.sources.cf.timing import is_time
from rbfpipe.store import Folder, open_dataset, read_published
from rbfpipe.store.format.stored import stored_chunks

MOST_MAPPED = 6  # values, each of which takes a second or two; the tables list them all
ENDINGS = (".html", ".htm")

Points = dict[str, list[float]]  # a sample of the input's, by axis


def write_report(store: str, output: str | None = None, values: Sequence[str] = ()) -> Path:
    """Write the page, with maps of `values` or else of the first few, and return its path."""
    path = Path(output) if output else _default_path(store)
    if path.suffix.lower() not in ENDINGS:
        raise InputError(f"{path} must end in .html, so that a report never replaces data", "--output")
    page = render_report(store, values)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another file", "--output") from None
    return path


def _name(store: str) -> str:
    return Path(store.partition("?")[0] if "://" in store else os.path.abspath(store)).name


def _default_path(store: str) -> Path:
    """Beside the store, or in the current folder if the store is remote."""
    name = _name(store).removesuffix(".zarr") + ENDINGS[0]
    return Path(name) if "://" in store else Path(os.path.normpath(os.path.join(store, os.pardir)), name)


def render_report(store: str, values: Sequence[str] = ()) -> str:
    dataset = open_dataset(store)
    try:
        summary, config = (json.loads(dataset.attrs[f"rbfpipe_{key}"]) for key in ("summary", "config"))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{redact(store)} has no summary of a run. Give the output.path of a job that rbfpipe ran"
        ) from None
    renamed, samples = summary.get("renamed", {}), _samples(store)
    columns = {renamed.get(column, column): column for column in summary["values"]}
    mapped = _values_to_map(dataset, list(columns), [renamed.get(name, name) for name in values])
    variables = [name for value in mapped for name in (value, _doubt_layer(dataset, value)) if name]
    axes = axis_names(dataset, [renamed.get(name, name) for name in config["input"]["coords"]])
    points = samples.get("coverage", {})
    views = {}  # values with the same dimensions share one
    for dims, names in places_by_key(dataset[name].dims for name in variables).items():
        views[dims] = _view(
            store, dataset, [variables[place] for place in names], len(variables), axes, points
        )
    view, is_cropped = views[dataset[mapped[0]].dims]
    with drawing.style():
        sections = [
            _section(dataset, views[dataset[name].dims][0], name, columns[name], samples) for name in mapped
        ]
        coverage = _image(coverage_map(view, points)) if _has_points(view, points) else None
    return _template().render(
        title=_name(store),
        version=dataset.attrs.get("rbfpipe_version"),
        crs=_crs_name(dataset),
        summary=summary,
        config=_stated(config),
        view=view,
        is_cropped=is_cropped,
        sections=sections,
        coverage=coverage,
    )


def _view(
    store: str, dataset: xarray.Dataset, variables: Sequence[str], drawn: int, axes: list[str], points: Points
) -> tuple[View, bool]:
    """For some of the `drawn` variables, which have the same dimensions. Also says whether it is cropped."""
    view = choose_view(dataset, variables[0], axes, drawn)
    # The data may fill a corner of a huge grid, and a sample of all the chunks would miss it.
    if is_cropped := view.skips_chunks and view.kind == "image" and _has_points(view, points):
        window = around_points(dataset[variables[0]], view, points)
        view = choose_view(dataset, variables[0], axes, drawn, window)
    if is_thinned(view):
        view = _read_by_chunk(view, Folder(store), dataset, variables)
    return view, is_cropped


def _has_points(view: View, points: Points) -> bool:
    return all(points.get(axis) for axis in view.axes)


def _read_by_chunk(view: View, store: Folder, dataset: xarray.Dataset, variables: Sequence[str]) -> View:
    """The view is left as it is if the store does not tell which chunks it has."""
    steps = {place["time"] for place in view.slices} if _has_steps(dataset) else None
    stored = {}
    for name in variables:
        indexes = stored_chunks(store, name, dataset.variables[name], steps)
        if indexes is None:
            return view
        stored[name] = indexes
    return with_stored_chunks(view, dataset, stored)


def _has_steps(dataset: xarray.Dataset) -> bool:
    """A plain coordinate may be named "time" too."""
    return "time" in dataset.coords and is_time(dataset["time"].variable)


def _values_to_map(dataset: xarray.Dataset, names: list[str], asked: Sequence[str]) -> list[str]:
    names = [name for name in names if name in dataset]
    for name in asked:
        if name not in names:
            raise InputError(f'the store has no value "{name}".{suggest(name, names)}', "--value")
    if not names:
        raise InputError("the store no longer holds any of the values that rbfpipe wrote. Run the job again")
    return list(dict.fromkeys(asked)) or names[:MOST_MAPPED]


def _samples(store: str) -> dict[str, Any]:
    """The sampled points and residuals. A copy that xarray saved has lost them."""
    with suppress(RbfpipeError, ValueError):
        if published := read_published(store):
            return (published.ledger() or {}).get("samples", {})
    return {}


def _doubt_layer(dataset: xarray.Dataset, value: str) -> str | None:
    layers = (f"{value}_{layer}" for layer in ("std", "surface_std", "distance"))
    return next((name for name in layers if name in dataset), None)


def _section(
    dataset: xarray.Dataset, view: View, name: str, column: str, samples: dict[str, Any]
) -> dict[str, Any]:
    """`name` is the column's in the store."""
    layer, validation = _doubt_layer(dataset, name), samples.get("validation", {}).get(column)
    suspects = samples.get("suspects", {}).get(column)
    width = drawing.HALF_WIDTH if len(view.slices) == 1 else drawing.FULL_WIDTH
    return {
        "name": column,
        "attrs": dataset[name].attrs,
        "map": _image(variable_map(view, dataset[name], drawing.FULL_WIDTH)),
        "is_single": len(view.slices) == 1,
        "layer": layer,
        "is_surface_std": layer == f"{name}_surface_std",
        "doubt": _image(variable_map(view, dataset[layer], width, "magma_r")) if layer else None,
        "suspects": _image(suspect_map(view, samples["coverage"], suspects)) if suspects else None,
        "residuals": _image(residual_figure(validation, view.distance_unit)) if validation else None,
    }


def _image(figure: Figure | None) -> str | None:
    return drawing.data_url(figure) if figure else None


def _crs_name(dataset: xarray.Dataset) -> str | None:
    """The first quoted text of a WKT is its name."""
    wkt = dataset["spatial_ref"].attrs.get("crs_wkt", "") if "spatial_ref" in dataset.variables else ""
    return wkt.split('"')[1] if '"' in wkt else None


def _stated(settings: dict[str, Any]) -> dict[str, Any]:
    """Without the keys that are unset."""
    inner = {key: _stated(item) if isinstance(item, dict) else item for key, item in settings.items()}
    return {key: item for key, item in inner.items() if item not in (None, "auto", {}, [])}


def _number(number: float | None) -> str:
    if number is None:
        return "–"
    return f"{number:,.0f}" if isinstance(number, int) or 1000 <= abs(number) < 1e9 else f"{number:.3g}"


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rbfpipe.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "method": describe_method, "yaml": as_yaml}
    environment.filters |= {"doubts": doubts, "error_by_gap": error_by_gap, "field": field_of}
    return environment.get_template("page.html")
