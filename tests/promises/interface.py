"""The public interface as a set of one-line facts. A release's facts must hold in every later one."""

import inspect
import json

import typer

import rbfpipe
from rbfpipe.api import _KEYWORDS
from rbfpipe.cli.commands import app
from tests.cli.invoke import succeed


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"python {name} takes {parameter.name} at place {place}"
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"python {name} takes further keywords"
        elif parameter.default is parameter.empty:
            yield f"python {name} takes {parameter.name}"
            yield f"REQUIRED python {name} {parameter.name}"
        else:
            yield f"python {name} takes {parameter.name}"
            yield f"python {name} takes {parameter.name}={parameter.default!r}"


def python_facts():
    for name in rbfpipe.__all__:
        item = getattr(rbfpipe, name)
        yield f"python {name} exists"
        if inspect.isclass(item):
            yield from (f"python {name} is a {base.__name__}" for base in item.__mro__[1:-1])
        if hasattr(item, "exit_status"):
            yield f"python {name} has exit status {item.exit_status}"
        if callable(item) and item is not rbfpipe.RbfpipeWarning:
            yield from parameters(name, item)
    for name, member in vars(rbfpipe.Interpolator).items():
        if isinstance(member, property) and name[0] != "_":
            yield f"python Interpolator.{name} is a property"
        elif name == "__call__" or name[0] != "_":
            yield from parameters(f"Interpolator.{name}", member)
    for name in ("__call__", "save", "load"):
        yield from parameters(f"Regridder.{name}", getattr(rbfpipe.Regridder, name))
    yield from (f"python to_grid takes {key}" for keys in _KEYWORDS.values() for key in keys)


def config_facts(node, definitions, key):
    if not isinstance(node, dict):
        return
    node = definitions.get(node.get("$ref", "").rpartition("/")[2], {}) | node
    if node.get("default") is not None:
        yield f"{key} defaults to {json.dumps(node['default'])}"
    if choices := node.get("enum") or [node[name] for name in ["const"] if name in node]:
        yield from (f"{key} takes {json.dumps(choice)}" for choice in choices)
    elif node.get("type") not in (None, "null"):
        yield f"{key} takes any {node['type']}"
    yield from (f"REQUIRED {key} {name}" for name in node.get("required", ()))
    inner = [(branch, key) for branch in node.get("anyOf", ())]
    inner += [(node.get("items"), f"{key}[]"), (node.get("additionalProperties"), f"{key}.*")]
    inner += [(child, f"{key}.{name}") for name, child in node.get("properties", {}).items()]
    for child, name in inner:
        yield from config_facts(child, definitions, name)


def command_facts():
    group = typer.main.get_command(app)
    for name, command in {"rbfpipe": group, **group.commands}.items():
        yield f"command {name} exists"
        for place, parameter in enumerate(command.params):
            if parameter.param_type_name == "argument":
                yield f"command {name} takes {parameter.metavar} at place {place}"
            else:
                kind = (
                    "flag" if parameter.is_flag else "repeatable option" if parameter.multiple else "option"
                )
                yield from (f"command {name} takes the {kind} {option}" for option in parameter.opts)
            if parameter.required:
                yield f"REQUIRED command {name} {parameter.metavar}"


def keys(tree, path):
    """Of the methods, whose settings vary with the data, only the key itself."""
    for key, item in tree.items():
        yield f"{path}.{key}"
        for child in item if isinstance(item, list) else [item]:
            if isinstance(child, dict) and key != "method":
                yield from keys(child, f"{path}.{key}")


def facts(config_file):
    """`config_file` is a job that has not run yet."""
    schema = json.loads(succeed("schema").out)
    found = {*python_facts(), *config_facts(schema, schema["$defs"], "config"), *command_facts()}
    for name in ("plan", "validate", "run"):
        found.update(keys(json.loads(succeed(name, config_file, "--json").out), f"json {name}"))
    return {fact for fact in found if not fact.endswith(".seconds.compile")}  # only a first run has it
