"""The public interface as plain data, and what a change of it would break.

    python -m tests.released.interface

records the interface of a release in a new file. The files of earlier releases are never rewritten.
"""

import argparse
import dataclasses
import inspect
import json
import runpy
from importlib import import_module
from pathlib import Path
from unittest import mock

import cfgeo

FOLDER = Path(__file__).parent
PACKAGES = ["cfgeo", "cfgeo.cli", "cfgeo.datasets", "cfgeo.diagnostics", "cfgeo.plot", "cfgeo.sklearn"]
ONLY_IN_THE_REFERENCE = {"cfgeo.validation": ["CrossValidation"]}
OPERATORS = {"__bool__", "__contains__", "__getitem__", "__iter__", "__len__"}


def describe():
    """A dict from each public name and command to its kind and its parameters."""
    entries = {}
    for package, names in ({name: import_module(name).__all__ for name in PACKAGES} | ONLY_IN_THE_REFERENCE).items():
        for name in names:
            value = getattr(import_module(package), name)
            if inspect.isclass(value):
                entries |= describe_class(f"{package}.{name}", value)
            else:
                entries[f"{package}.{name}"] = describe_function(value) if callable(value) else {"kind": "attribute"}
    return entries | describe_command("$ cfgeo", _command_line())


def describe_function(function, bound=False):
    parameters = {}
    for position, parameter in enumerate(list(inspect.signature(function).parameters.values())[bound:]):
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind)
        facts = {"kind": parameter.kind.description}
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
            facts["position"] = position
        if parameter.default is not parameter.empty:
            facts["default"] = repr(parameter.default)
        elif not stars:
            facts["required"] = True
        parameters[stars or parameter.name] = facts
    return {"kind": "function", "parameters": parameters}


def describe_class(name, cls):
    """The class and its members, without what it inherits from other libraries."""
    bases = [base.__name__ for base in cls.__mro__[1:-1] if _is_public_base(base)]
    entries = {name: {"kind": "class", "bases": bases}}
    if inspect.isfunction(cls.__init__):
        constructor = describe_function(cls)
        if not any(parameter.startswith("_") for parameter in constructor["parameters"]):  # else it is not for users
            entries[name]["parameters"] = constructor["parameters"]
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    members = {member for base in cls.__mro__ if _is_ours(base) for member in vars(base)}
    for member in sorted(fields | members):
        if member.startswith("_") and member not in OPERATORS:
            continue
        value = inspect.getattr_static(cls, member, None)
        if inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
            entries[f"{name}.{member}"] = describe_function(getattr(cls, member), bound=inspect.isfunction(value))
        elif not type(value).__module__.startswith("sklearn"):  # it adds set_fit_request and the like
            entries[f"{name}.{member}"] = {"kind": "attribute"}
    return entries


def describe_command(name, parser):
    entries = {name: {"kind": "command", "parameters": {}}}
    parameters = entries[name]["parameters"]
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for verb, subparser in action.choices.items():
                entries |= describe_command(f"{name} {verb}", subparser)
            continue
        facts = {
            "kind": "repeatable" if isinstance(action, argparse._AppendAction) else "single",
            "values": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "default": repr(action.default),
            "choices": None if action.choices is None else list(action.choices),
            "required": action.required,
        }
        for flag in action.option_strings:
            parameters[flag] = facts
        if action in positionals:
            parameters[f"argument {positionals.index(action) + 1}"] = facts
    return entries


def breakages(released, current):
    """Each way in which a program written for `released` could fail, or do something else, under `current`."""
    found = []
    for name, old in released.items():
        new = current.get(name)
        if new is None or new["kind"] != old["kind"]:
            found.append(f"{name} is gone")
            continue
        found += [f"{name} is no longer a {base}" for base in old.get("bases", []) if base not in new["bases"]]
        if "parameters" in old:
            found += [f"{name}: {fault}" for fault in _parameter_faults(old["parameters"], new.get("parameters", {}))]
    return found


def _parameter_faults(released, current):
    for name, new in current.items():
        if new.get("required") and not released.get(name, {}).get("required"):
            yield f"{name} is now required"
    for name, old in released.items():
        if (new := current.get(name)) is None:
            yield f"{name} is gone"
            continue
        for fact in ("kind", "position", "default", "values", "type"):
            if fact in old and new.get(fact) != old[fact]:
                yield f"{name} changed its {fact} from {old[fact]} to {new.get(fact)}"
        if new.get("choices") is not None and not (old["choices"] and set(old["choices"]) <= set(new["choices"])):
            yield f"{name} has fewer choices"


def _is_ours(value):
    return (getattr(value, "__module__", None) or "").split(".")[0] == "cfgeo"


def _is_public_base(base):
    return base.__module__ in ("builtins", "sklearn.base") or base.__name__ in cfgeo.__all__


def _command_line():
    """The parser that `python -m cfgeo` builds, caught as it starts to parse."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
        try:
            runpy.run_module("cfgeo", run_name="__main__")
        except SystemExit:
            return parse.call_args.args[0]


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items()]
    with (FOLDER / f"interface-{cfgeo.__version__}.json").open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
