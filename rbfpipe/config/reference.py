"""Prints docs/config.md from the schema: ``python -m rbfpipe.config.reference > docs/config.md``."""

import json
import sys
from typing import Any

from rbfpipe.config.document import MOST_BYTES, MOST_DEPTH, MOST_NODES
from rbfpipe.config.schema import json_schema
from rbfpipe.config.secrets import SHORTEST_SECRET

Schema = dict[str, Any]

INTRODUCTION = f"""\
# Config reference

<!-- Generated: python -m rbfpipe.config.reference > docs/config.md -->

A job is one YAML file. This is the least that it needs:

```yaml
input:
  path: soundings.csv
  coords: [x, y]
  values: [depth]
grid:
  spacing: 100
output:
  path: depth.zarr
```

## Rules

| Subject | Rule |
| --- | --- |
| Syntax | YAML 1.2 in UTF-8 or UTF-16: `1e-3` is a number and `no` is text. Unknown and repeated keys are \
errors. A key with nothing after its colon is as good as left out. A list of one needs no brackets. |
| Paths | Relative paths start at the config file, also those given with `--set`. Those of a Python dict \
start at the working folder. `~` is the home folder. |
| Variables | `${{NAME}}` reads the environment, and an unset variable is an error. Within `[...]` or \
`{{...}}` it needs quotes. `$${{` is a literal `${{`. |
| Overrides | `--set grid.spacing=500` replaces one key, and `--set "grid.shape=[200, 100]"` a list. \
`--set grid.spacing=null` removes a key. |
| Secrets | `storage_options`, `cluster.options`, and the user info and query strings of URLs are kept out \
of messages and the store. So is the text of a variable whose name holds a word such as `KEY`, `TOKEN`, \
`SECRET` or `PASS`, if it has {SHORTEST_SECRET} characters or more. Other variables are \
recorded as they expand. |
| Editors | `rbfpipe schema` prints a JSON Schema for completion and checking. |
| Limits | {MOST_BYTES // 2**20} MiB, {MOST_NODES:,} items and {MOST_DEPTH} levels of nesting. |
"""
_TYPES = {"string": "text", "integer": "integer", "number": "number", "boolean": "boolean"}
_LIMITS = {"exclusiveMinimum": ">", "minimum": "≥", "maximum": "≤"}
_NESTED = {"Range": "range", "Reduce": "reduce", "Anisotropy": "anisotropy"}
_LARGEST_SHOWN = 1e9  # larger maxima only guard against overflow


def render() -> str:
    """The whole page."""
    schema = json_schema()
    models = schema["$defs"]
    sections = {name: field["$ref"].rpartition("/")[2] for name, field in schema["properties"].items()}
    parts = [_table(f"## {name}", models[model]) for name, model in sections.items()]
    parts.append("## Nested settings\n")
    parts += [_table(f"### {name}", models[model]) for model, name in _NESTED.items()]
    return "\n".join([INTRODUCTION, *parts])


def _table(heading: str, model: Schema) -> str:
    rows = [heading, "", model["description"], "", "| Key | Takes | Default | Meaning |", "| --- " * 4 + "|"]
    for key, field in model["properties"].items():
        default = "required" if key in model.get("required", ()) else _default(field.get("default"))
        rows.append(f"| `{key}` | {_takes(field)} | {default} | {field['description']} |")
    return "\n".join(rows) + "\n"


def _default(value: Any) -> str:
    return "" if value in (None, [], {}) else _literal(value)


def _literal(value: Any) -> str:
    return f"`{value if isinstance(value, str) and value[0].isalpha() else json.dumps(value)}`"


def _choices(field: Schema) -> list[Schema]:
    if "anyOf" not in field:
        return [] if field.get("type") == "null" else [field]
    return [choice for branch in field["anyOf"] for choice in _choices(branch)]


def _takes(field: Schema) -> str:
    choices = _choices(field)
    lone_items = [item for choice in choices if "items" in choice for item in _choices(choice["items"])]
    return ", ".join(dict.fromkeys(_describe(choice) for choice in choices if choice not in lone_items))


def _describe(choice: Schema) -> str:
    if "$ref" in choice:
        model = choice["$ref"].rpartition("/")[2]
        if model in _NESTED:
            return f"[{_NESTED[model]}](#{_NESTED[model]})"
        return "method keys" if model in ("ValueMethod", "SliceMethod") else "anything"
    if "enum" in choice or "const" in choice:
        return ", ".join(_literal(value) for value in choice.get("enum") or [choice["const"]])
    if choice["type"] == "array":
        return f"[{_takes(choice['items'])}, …]" if choice.get("maxItems") is None else "[low, high]"
    if choice["type"] == "object":
        inner = choice.get("additionalProperties")
        return f"{{name: {_takes(inner) if isinstance(inner, dict) and inner else 'anything'}}}"
    limits = [
        f"{sign} {choice[key]:g}"
        for key, sign in _LIMITS.items()
        if choice.get(key, _LARGEST_SHOWN) < _LARGEST_SHOWN
    ]
    return f"{_TYPES[choice['type']]} {' and '.join(limits)}".strip()


if __name__ == "__main__":
    sys.stdout.buffer.write(render().encode())
