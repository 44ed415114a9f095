"""Methods and settings as text."""

import json
import re
from typing import Any

_PLAIN = re.compile(r"(?!(?i:true|false|null)$)[A-Za-z_]\w*")


def describe_method(method: dict[str, Any]) -> str:
    """One line with the settings in which candidates differ."""
    if "degree" not in method:
        return method["kernel"]
    parts = [
        method["kernel"] + (f" {method['power']:g}" if "power" in method else ""),
        f"degree {method['degree']}",
    ]
    parts += [f"{key} {method[key]:g}" for key in ("epsilon", "smoothing") if method.get(key)]
    if isinstance(method["anisotropy"], dict):
        parts += [f"{key} {number:g}" for key, number in method["anisotropy"].items()]
    if method.get("local_anisotropy", 1) > 1:
        parts.append(f"local_anisotropy {method['local_anisotropy']:g}")
    return ", ".join([*parts, f"patch_points {method['patch_points']}"])


def as_yaml(settings: dict[str, Any], depth: int = 0) -> str:
    """Nested mappings in block style."""
    lines = []
    for key, setting in settings.items():
        is_block = isinstance(setting, dict) and setting
        rest = f"\n{as_yaml(setting, depth + 1)}" if is_block else f" {_flow(setting)}"
        lines.append(f"{'  ' * depth}{_flow(key)}:{rest}")
    return "\n".join(lines)


def _flow(setting: Any) -> str:
    """JSON's scalars and lists are YAML's too."""
    is_plain = isinstance(setting, str) and _PLAIN.fullmatch(setting)
    return setting if is_plain else json.dumps(setting, ensure_ascii=False)
