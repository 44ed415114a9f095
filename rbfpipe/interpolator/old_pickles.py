"""Pickles of formats 1 and 2: turning them into today's, and keeping the `std` that they had.

Format 1 held an `Interpolator`'s objects, and so named their modules. Importing this module makes those names
resolve, and classes that have moved load as plain records. These must stay where they are:
`rbf.method.Method`, `rbf.kernels.Anisotropy`, `config.method.MethodConfig`, `config.method.Anisotropy` and
`config.fields.Range`.

An Interpolator that had nothing to tune calibrates its `std` only when that is first asked for. So one of
format 1 may have that still to do, and must do it as its own release would have.
"""

import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from rbfpipe.config.fields import Section
from rbfpipe.interpolator.groups import ColumnGroup
from rbfpipe.machine import usable_cores
from rbfpipe.model.fields import data_numbers_of
from rbfpipe.model.fitted import SharedFit
from rbfpipe.model.validation import MANY_HOLES, VALIDATING_WORK, TargetSample, std_factor, validate
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.cover.cells import Patches
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.kernels import NEAREST, Anisotropy
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, HoleSample, wendland
from rbfpipe.rbf.tuning.holes import Holes, choose_points_to_hide

_MOVED: dict[str, dict[str, type]] = {
    "rbfpipe.rbf.index": {"Index": SimpleNamespace},
    "rbfpipe.rbf.tree": {"Tree": namedtuple("Tree", "rows nodes boxes summaries")},
    "rbfpipe.rbf.lattice": {"Lattice": namedtuple("Lattice", "corner side")},
    "rbfpipe.rbf.choice": {"Choice": namedtuple("Choice", "method validation candidates")},
    "rbfpipe.rbf.trial": {"Validation": namedtuple("Validation", "observed predicted std gaps")},
}
OldGroup = SimpleNamespace  # format 1 calls it `rbfpipe.interpolator._Group`

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """A pickle's state in today's format. One that is not old is returned as it is."""
    if "_groups" in saved:
        saved = _from_format_1(saved)
    return _from_format_2(saved) if saved["version"] == 2 else saved


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """To format 2, from the attributes of the Interpolator."""
    own = "_shape", "_complex", "_width", "_config", "_scale", "_groups"
    groups = [
        {
            "rows": group.index.top.rows,
            **group.index.lattice._asdict(),
            "columns": group.columns,
            "merged": group.merged,
            "dropped": 0,
            "methods": [vars(method) for method in group.methods],
            "std_factors": [_std_factor(choice.validation) for choice in group._choices],
            "format_1": True,
        }
        for group in old["_groups"]
    ]
    return {
        "version": 2,
        "shape": old["_shape"],
        "complex": old["_complex"],
        "settings": _settings(old["_config"]),
        "offsets": {},
        "groups": groups,
        "attributes": {name: item for name, item in old.items() if name not in own},
    }


def _std_factor(validation: Any) -> float:
    return std_factor(validation.predicted - validation.observed, validation.std)


def _settings(section: Any) -> Any:
    """From the section's attributes alone, since its class may have gained keys that the pickle lacks."""
    if not isinstance(section, Section):
        return section
    return {key: _settings(setting) for key, setting in vars(section).items() if setting is not None}


def _from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    width = 2 if old["settings"].get("transform") == "angle" else 1
    methods: dict[str, dict[str, Any]] = {}
    std_factors: dict[str, float] = {}
    groups = []
    for group in old["groups"]:
        names, trends = [str(column) for column in group["columns"]], group.get("trends")
        methods.update(zip(names, map(_method_settings, group["methods"]), strict=True))
        std_factors.update(zip(names, group["std_factors"], strict=False))  # none, until it is calibrated
        groups.append(
            {
                **{key: group[key] for key in ("rows", "corner", "side")},
                "covariates": len(trends[0][0]) if trends else 0,  # a trend starts with its slopes
                "fields": [
                    {"column": column, "first": place * width, "trend": trends[place] if trends else None}
                    for place, column in enumerate(group["columns"])
                ],
                "format_1": group.get("format_1", False),
            }
        )
    dropped = max(group["dropped"] for group in old["groups"])
    return old | {
        "version": 3,
        "barriers": old.get("barriers"),
        "cleaning": {"outliers": "drop"} if dropped else {},
        "merged": max(group["merged"] for group in old["groups"]),
        "dropped": dropped,
        "model": {"methods": methods, "std_factors": std_factors},
        "groups": groups,
    }


def _method_settings(fields: dict[str, Any]) -> dict[str, Any]:
    """From the fields of a `Method`. Format 1 has no `gap_growth`, since its patches did not grow."""
    if fields["kernel"] == NEAREST:
        return {"kernel": NEAREST}
    anisotropy = Anisotropy(*fields["anisotropy"]) if fields["anisotropy"] else None
    complete: dict[str, Any] = {"gap_growth": 1.0, **fields, "anisotropy": anisotropy}
    return Method(**complete).settings()


class _Format1Validation(CrossValidation):
    def rough_weights(self, patches: Patches, distances: Floats, cover: Cover) -> Floats:
        """Patches were judged as if none had anchors."""
        return wendland(distances / patches.balls[:, -1] / cover.weight_reach)


class Format1Group(ColumnGroup):
    """Its `std` is calibrated in holes that are centred on their points."""

    def std_factors(self, shared: SharedFit) -> list[float]:
        index, columns = self.point_set.open(), self.point_set.columns
        hidden = choose_points_to_hide(index, 0.0, TargetSample().around(self.point_set), MANY_HOLES, seed=0)
        holes = Holes(np.column_stack([columns.positions(hidden.rows), hidden.gaps]), hidden.rows)
        sample = HoleSample(index, holes, data_numbers_of(fitted.field for fitted in shared.fields)[None])
        sample = sample.affordable(shared.estimator.cover.patch_points, VALIDATING_WORK)
        validator = _Format1Validation([sample], 0.0, usable_cores())
        return [found.std_factor for found in validate(validator, [[shared]], columns)]
