"""What an `Interpolator`'s pickle holds: a version, arrays and settings, and no class of ours but itself.

The tree is not saved. It is built again from the points, so its layout may change between releases.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rbfpipe.config.method import MethodConfig, parse_method
from rbfpipe.errors import InputError
from rbfpipe.interpolator import old_pickles
from rbfpipe.interpolator.groups import ColumnGroup
from rbfpipe.interpolator.state import State, geometry_of
from rbfpipe.model.fields import Census, Field, Label
from rbfpipe.model.fitted import FittedField
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.in_memory import PointsInMemory
from rbfpipe.model.saved import SavedModel
from rbfpipe.model.settings import ValueSettings
from rbfpipe.model.steps.trend import Trend
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.estimator import Estimator
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.rbf.points.tree import build_tree
from rbfpipe.rbf.tuning.choose import untuned_estimator
from rbfpipe.version import __version__

PICKLE_VERSION = 3


def save(state: State, attributes: dict[str, Any]) -> dict[str, Any]:
    """`attributes` are those that a subclass or the user has added to the Interpolator."""
    fields = {str(fitted.field.label.value): fitted for group in state.groups for fitted in group.fields}
    settings = {estimator: estimator.settings() for estimator in {one.estimator for one in fields.values()}}
    model = SavedModel(
        methods={name: settings[fitted.estimator] for name, fitted in fields.items()},
        std_factors={name: one.std_factor for name, one in fields.items() if one.std_factor is not None},
    )
    return {
        "version": PICKLE_VERSION,
        "shape": state.shape,
        "complex": state.is_complex,
        "settings": state.config.model_dump(exclude_none=True),
        "barriers": state.barriers,
        "cleaning": state.cleaning,
        "offsets": state.offsets,
        "merged": state.merged,
        "dropped": state.dropped,
        "model": model.to_json(),
        "groups": [_save_group(group) for group in state.groups],
        "attributes": attributes,
    }


def load(saved: dict[str, Any]) -> tuple[State, dict[str, Any]]:
    """The state, and the further attributes, from a pickle of this format or any earlier one."""
    saved = old_pickles.upgraded(saved)
    if saved["version"] > PICKLE_VERSION:
        raise InputError(
            f"this Interpolator was pickled in format {saved['version']}, and rbfpipe {__version__} reads up "
            f"to {PICKLE_VERSION}. Upgrade rbfpipe"
        )
    dim = len(saved["groups"][0]["corner"])
    config, model = parse_method(saved["settings"], dim), SavedModel.from_json(saved["model"])
    geometry = geometry_of(config, dim, saved["barriers"])
    state = State(
        shape=saved["shape"],
        is_complex=saved["complex"],
        config=config,
        barriers=saved["barriers"],
        cleaning=saved["cleaning"],
        groups=[_load_group(group, config, model, geometry) for group in saved["groups"]],
        offsets=saved["offsets"],
        merged=saved["merged"],
        dropped=saved["dropped"],
    )
    return state, saved["attributes"]


def _save_group(group: ColumnGroup) -> dict[str, Any]:
    point_set = group.point_set
    return {
        "rows": point_set.top.rows,  # merged, in lattice order, and with every step applied
        "corner": point_set.lattice.corner,
        "side": point_set.lattice.side,
        "covariates": point_set.columns.covariate_count,
        "has_group": point_set.columns.has_group,
        "fields": [
            {
                "column": field.label.value,
                "first": field.first,
                "trend": field.trend and field.trend.to_plain(),
                "range": (field.census.lowest, field.census.highest),
            }
            for field in point_set.fields
        ],
        "format_1": isinstance(group, old_pickles.Format1Group),
    }


def _load_group(
    saved: dict[str, Any], config: MethodConfig, model: SavedModel, geometry: Geometry
) -> ColumnGroup:
    # Compiled code takes a read-only array for another type.
    rows = np.require(saved["rows"], float, ["C", "W"])
    lattice = Lattice(np.array(saved["corner"], float), saved["side"])
    basins = geometry.barriers.basins_of(rows) if geometry.barriers else None
    index = Index(build_tree(rows, lattice.keys(rows), lattice.dim), lattice, basins=basins)
    # The columns differ only in their estimators and their trends, which hold any stated slopes.
    settings = ValueSettings.of("", config.model_copy(update={"slopes": None}))
    estimators: dict[str, Estimator] = {}  # by the text of the method, which thousands of columns may share
    fitted = []
    for saved_field in saved["fields"]:
        name = str(saved_field["column"])
        census = Census(0, *saved_field.get("range", ()))  # only `clip: local` needs that
        field = Field.as_read(Label(0, saved_field["column"]), settings, census)
        field = replace(field, first=saved_field["first"])
        if saved_field["trend"]:
            field = field.after(Trend.from_plain(saved_field["trend"]))
        method = repr(model.methods[name])
        if method not in estimators:
            estimators[method] = untuned_estimator(model.fixed(name, lattice.dim), lattice.dim, index.count)
        fitted.append(FittedField(field, estimators[method], settings.clip, model.std_factors.get(name)))
    columns = Columns(lattice.dim, saved["covariates"], has_group=saved.get("has_group", False))
    point_set = PointsInMemory.of(index, [one.field for one in fitted], columns, geometry)
    group_class = old_pickles.Format1Group if saved["format_1"] else ColumnGroup
    return group_class(point_set, fitted)
