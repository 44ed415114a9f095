"""Pickles of format 1, which held an `Interpolator`'s objects and so named their modules.

Importing this module makes those names resolve. Classes that have moved load as plain records, and `upgrade`
turns them into the state that is pickled today. These must stay where they are: `rbf.method.Method`,
`rbf.kernels.Anisotropy`, `config.method.MethodConfig`, `config.method.Anisotropy` and `config.fields.Range`.
"""

import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace
from typing import Any

from rbfpipe.config.fields import Section
from rbfpipe.interpolator.pickling import save_method
from rbfpipe.rbf.tuning.cross_validation import Validation

_MOVED: dict[str, dict[str, type]] = {
    "rbfpipe.rbf.index": {"Index": SimpleNamespace},
    "rbfpipe.rbf.tree": {"Tree": namedtuple("Tree", "rows nodes boxes summaries")},
    "rbfpipe.rbf.lattice": {"Lattice": namedtuple("Lattice", "corner side")},
    "rbfpipe.rbf.choice": {"Choice": namedtuple("Choice", "method validation candidates")},
    "rbfpipe.rbf.trial": {"Validation": namedtuple("Validation", "observed predicted std gaps")},
}
OldGroup = SimpleNamespace  # was `rbfpipe.interpolator._Group`

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """From the attributes of an old `Interpolator`."""
    own = "_shape", "_complex", "_width", "_config", "_scale", "_groups"
    return {
        "version": 2,
        "shape": old["_shape"],
        "complex": old["_complex"],
        "settings": _settings(old["_config"]),
        "offsets": {},
        "groups": [_group(group) for group in old["_groups"]],
        "attributes": {name: item for name, item in old.items() if name not in own},
    }


def _settings(section: Any) -> Any:
    """From the attributes alone, since the class may have gained keys that the pickle lacks."""
    if not isinstance(section, Section):
        return section
    return {key: _settings(setting) for key, setting in vars(section).items() if setting is not None}


def _group(old: Any) -> dict[str, Any]:
    return {
        "rows": old.index.top.rows,
        **old.index.lattice._asdict(),
        "columns": old.columns,
        "merged": old.merged,
        "dropped": 0,
        "methods": [save_method(method) for method in old.methods],
        "std_factors": [Validation(*choice.validation).std_factor for choice in old._choices],
        "format_1": True,
    }
