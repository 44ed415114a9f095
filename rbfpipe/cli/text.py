"""Summaries as text for people."""

from collections.abc import Iterator
from typing import Any

from rbfpipe.report.remarks import doubts, error_by_gap, field_of
from rbfpipe.report.wording import as_yaml, describe_method

_MOST_NAMES = 6
_MOST_SHOWN = 3  # steps or lines; the summary and the report have more
_ACTIONS = {
    "none": "The store is up to date, so a run would do nothing.",
    "create": "A run would create the store.",
    "replace": "The store is out of date, so a run would replace it.",
    "append": "A run would append the new or changed time steps.",
}


def _value_line(name: str, value: dict[str, Any]) -> str:
    rows, errors = value["rows"], value.get("validation", {})
    fates = ", ".join(f"{count:,} {fate}" for fate, count in rows.items() if count and fate != "read")
    line = f"{name}: {rows['read']:,} rows read ({fates})"
    if errors.get("rmse") is not None and "wrong" not in errors:
        line += (
            f"; cross-validated RMSE {errors['rmse']:.4g}, where the values vary by {errors['value_std']:.4g}"
        )
    if "masked_share" in value:
        line += f"; {_percent(value['masked_share'])} of the targets masked"
    line += f"; {value['clipped']:,} targets clipped" if value.get("clipped") else ""
    return "\n  ".join([line, *_details(value)])


def _percent(share: float) -> str:
    """Only none shows as 0%, and only all as 100%."""
    return f"{100 * share:.3g}%" if 0.001 < share < 0.999 or share in (0, 1) else f"{share:.4%}"


def _details(value: dict[str, Any]) -> Iterator[str]:
    errors, lines = value.get("validation", {}), value.get("lines", {})
    if rules := value.get("dropped_by"):
        yield "dropped: " + ", ".join(f"{count:,} by {rule}" for rule, count in rules.items())
    if by_gap := error_by_gap(errors):
        yield by_gap
    yield from doubts(value)
    if "wrong" in errors:
        yield f"{_percent(errors['wrong'])} of the hidden points got another class"
    if len(steps := errors.get("worst_steps", [])) > 1:
        yield "worst steps: " + ", ".join(
            f"{field_of(step)} ({step['rmse']:.3g})" for step in steps[:_MOST_SHOWN]
        )
    for name, effect in value.get("covariates", {}).items():
        steps = f" (the median of {_count(effect['steps'], 'step')})" if "steps" in effect else ""
        if "fixed" in effect:
            yield f"{effect['slope']:+.4g} for each unit of {name}, as method.slopes states"
        elif effect["used"]:
            slope = f"{effect['slope']:+.4g} ± {effect['standard_error']:.2g} for each unit of {name}{steps}"
            knots = ", ".join(f"{knot:.4g}" for knot in effect.get("bends", []))
            yield f"{slope} in the middle of its range; the slope changes at {knots}" if knots else slope
        else:
            yield f"{name} does not help, and is left out"
    if beyond := value.get("beyond_covariates"):
        yield f"{_count(beyond, 'target')} beyond the range of the covariates at the points"
    if lines.get("levelled"):
        largest = ", ".join(
            f"{entry['line']!r} {entry['offset']:+.3g}"
            + (f" at {field_of(entry)}" if field_of(entry) else "")
            for entry in lines["offsets"][:_MOST_SHOWN]
        )
        yield (
            f"{lines['levelled']:,} lines levelled, most of all {largest}; where they meet, their median "
            f"difference fell from {lines['step_before']:.3g} to {lines['step_after']:.3g}"
        )


def _method_lines(summary: dict[str, Any]) -> list[str]:
    if not any(value["tuned"] for value in summary["values"].values()):
        return []
    return [
        "Paste this into the config to get the same grid without tuning:",
        as_yaml({"method": summary["method"]}),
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
            *(f'"{column}" is stored as "{name}"' for column, name in summary.get("renamed", {}).items()),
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
            mark = "*" if candidate["method"] == value["method"] else " "
            lines.append(f"{mark} {rmse:>10}  {describe_method(candidate['method'])}")
    return "\n".join(lines + _method_lines(summary))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def plan_text(plan: dict[str, Any]) -> str:
    from rbfpipe.config.units import show_bytes

    def cut(part: dict[str, Any]) -> str:
        shape = " × ".join(f"{size:,}" for size in part["shape"])
        return f"{part['count']:,} of {shape}" + " for each time step" * bool(grid["steps"])

    def disk(place: dict[str, Any], remark: str = "") -> str:
        free = "" if place["free"] is None else f" ({show_bytes(place['free'])} free)"
        return f"{show_bytes(place['bytes'])}{remark}, in {place['path']}{free}"

    source, grid, cluster = plan["input"], plan["grid"], plan["cluster"]
    rows = _count(source["rows"], "row")
    rows = f"about {rows}, not read" if source["points"] is None else f"{rows}, {source['points']:,} usable"
    names, more = grid["variables"][:_MOST_NAMES], len(grid["variables"]) - _MOST_NAMES
    workers, threads = _count(cluster["workers"], "worker"), _count(cluster["threads"], "thread")
    least, most = show_bytes(cluster["least_memory"]), show_bytes(cluster["memory"])
    facts = {
        "Input": f"{_count(source['files'], 'file')}, {show_bytes(source['bytes'])}, {rows}",
        "Grid": grid["description"] + (f", {_count(grid['steps'], 'time step')}" if grid["steps"] else ""),
        "Variables": ", ".join(names) + f" and {more:,} more" * (more > 0),
        "Chunks": cut(plan["chunks"]),
        **({"Shards": cut(plan["shards"])} if plan["shards"] else {}),
        "Tiles": cut(plan["tiles"]),
        "Cluster": f"{cluster['kind']}, {workers} with {threads}",
        "Memory": f"a worker needs {least}, and may use {most}",
        "Scratch": "about " + disk(plan["scratch"]),
        "Store": disk(plan["store"], " before compression"),
    }
    script = ["", "Each worker's job script:", plan["job_script"].rstrip()] if plan["job_script"] else []
    return "\n".join(
        [*(f"{name:<11}{fact}" for name, fact in facts.items()), _ACTIONS[plan["action"]], *script]
    )
