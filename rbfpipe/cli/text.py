"""Summaries as text for people."""

import json
from typing import Any


def _yaml(settings: dict[str, Any], depth: int) -> list[str]:
    """Nested mappings in block style. JSON's scalars and lists are YAML's too."""
    lines = []
    for key, setting in settings.items():
        lead = "  " * depth + (key if key.isidentifier() else json.dumps(key)) + ":"
        if isinstance(setting, dict):
            lines += [lead, *_yaml(setting, depth + 1)]
        else:
            lines.append(f"{lead} {setting if isinstance(setting, str) else json.dumps(setting)}")
    return lines


def _value_line(name: str, value: dict[str, Any]) -> str:
    rows, errors = value["rows"], value.get("validation", {})
    fates = ", ".join(f"{count:,} {fate}" for fate, count in rows.items() if count and fate != "read")
    line = f"{name}: {rows['read']:,} rows read ({fates})"
    if errors.get("rmse") is not None:
        line += (
            f"; cross-validated RMSE {errors['rmse']:.4g}, where the values vary by {errors['value_std']:.4g}"
        )
    return line + (f"; {value['clipped']:,} targets clipped" if value.get("clipped") else "")


def _method_lines(summary: dict[str, Any]) -> list[str]:
    if not any(value["tuned"] for value in summary["values"].values()):
        return []
    return [
        "Paste this into the config to get the same grid without tuning:",
        *_yaml({"method": summary["method"]}, 0),
    ]


def run_text(summary: dict[str, Any], path: str) -> str:
    if summary["up_to_date"]:
        return f"{path} is up to date"
    lines = [_value_line(name, value) for name, value in summary["values"].items()] + _method_lines(summary)
    stages = ", ".join(
        f"{stage} {seconds:.1f}" for stage, seconds in summary["seconds"].items() if stage != "total"
    )
    steps = (
        f", {summary['steps']['total']:,} time steps ({summary['steps']['computed']:,} computed)"
        if "steps" in summary
        else ""
    )
    return "\n".join(
        [
            *lines,
            f"Grid: {summary['grid']}{steps}",
            f"Wrote {path} in {summary['seconds']['total']:.1f} s ({stages})",
        ]
    )


def validation_text(summary: dict[str, Any]) -> str:
    lines = []
    for name, value in summary["values"].items():
        lines += [
            _value_line(name, value),
            f"  {'RMSE':>10}  candidate (* is chosen; a simpler one wins a close race)",
        ]
        for candidate in value["candidates"]:
            rmse = "-" if candidate["rmse"] is None else f"{candidate['rmse']:.4g}"
            lines.append(
                f"{'*' if candidate['method'] == value['method'] else ' '} {rmse:>10}  {describe_method(candidate['method'])}"
            )
    return "\n".join(lines + _method_lines(summary))


def describe_method(method: dict[str, Any]) -> str:
    parts = [
        method["kernel"] + (f" {method['power']:g}" if "power" in method else ""),
        f"degree {method['degree']}",
    ]
    parts += [f"{key} {method[key]:g}" for key in ("epsilon", "smoothing") if method.get(key)]
    if isinstance(method["anisotropy"], dict):
        parts += [f"{key} {number:g}" for key, number in method["anisotropy"].items()]
    if method["local_anisotropy"] > 1:
        parts.append(f"local_anisotropy {method['local_anisotropy']:g}")
    return ", ".join([*parts, f"patch_points {method['patch_points']}"])
