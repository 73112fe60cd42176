"""The public interface as a listing of promises, to which entries are only ever added.

`python -m tests.project.interface` adds what is new to tests/data/interface.json.
"""

import argparse
import ast
import dataclasses
import functools
import importlib
import inspect
import json
import sys
from pathlib import Path

import jaxloop as jl
from jaxloop.analysis.comparison import Row
from jaxloop.cli import _parser
from jaxloop.data.samples import Samples
from jaxloop.disorder.equilibration import Equilibration
from jaxloop.disorder.scaling.transition import Transition
from jaxloop.ground.options import ROUTES
from jaxloop.inverse.checks.checking import FitCheck
from jaxloop.inverse.checks.likelihood import LogLikelihood
from jaxloop.inverse.fitter import PSEUDOLIKELIHOOD
from jaxloop.inverse.instant import FORMULAS, Inversion
from jaxloop.inverse.result import MomentValues, Parameters, Trace
from jaxloop.methods import METHODS

LISTING = Path(__file__).parent.parent / "data" / "interface.json"
# Users receive these types, but cannot import them. They are listed without a module.
RETURNED = (Equilibration, LogLikelihood, MomentValues, Parameters, Row, Samples, Trace, Transition)
RETURNED += (FitCheck, Inversion)
OPERATORS = ("__getitem__", "__float__")
# Defaults that are spelled differently since a release, and still behave as they did. The earlier
# spelling was a subclass of float, which looked like the 0 that turns the choice of a penalty off.
RESPELLED = dict.fromkeys(
    ["jaxloop.fit: l1", "$ jaxloop fit: --l1"], ("default 0.0", "default None")
)
PYTREE_HOOKS = {"tree_flatten_with_keys", "tree_unflatten"}


def public_objects(path="jaxloop"):
    """Each path in `__all__` with its object, through the public modules."""
    module = importlib.import_module(path)
    objects = {path: module}
    for name in module.__all__:
        value = getattr(module, name)
        objects |= (
            public_objects(f"{path}.{name}")
            if inspect.ismodule(value)
            else {f"{path}.{name}": value}
        )
    return objects


def has_public_constructor(cls):
    return cls not in (*RETURNED, jl.Chains, jl.Fit, jl.GroundState) and not issubclass(
        cls, Exception
    )


def is_property(member):
    return isinstance(member, property | functools.cached_property)


def _names_declared_in(cls):
    tree = ast.parse(inspect.getsource(cls))
    assigned = [
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    ]
    return {*vars(cls), *inspect.get_annotations(cls), *assigned}


def public_members(cls):
    """Each name with what the class holds under it, or None if only instances have it."""
    if issubclass(cls, jl.Method) and cls is not jl.Method:
        # Whatever else a built-in method has is a hook of the engine.
        names = {*public_members(jl.Method), *parameters_of(cls)}
    else:
        ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxloop")]
        names = set().union(*map(_names_declared_in, ours)) - PYTREE_HOOKS
    return {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}


def parameters_of(function):
    parameters = inspect.signature(function).parameters
    return {name: x for name, x in parameters.items() if name != "self" and name[0] != "_"}


def _default_text(value):
    """A dataclass shows only what it overrides, so that it may gain a field."""
    if not dataclasses.is_dataclass(value):
        return repr(value)
    given = [x.name for x in dataclasses.fields(value) if getattr(value, x.name) != x.default]
    return f"{type(value).__name__}({', '.join(f'{x}={getattr(value, x)!r}' for x in given)})"


def describe_parameters(path, function):
    listing = {}
    for position, (name, x) in enumerate(parameters_of(function).items()):
        promises = listing[f"{path}: {name}"] = []
        if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD, x.VAR_POSITIONAL):
            promises.append(f"position {position}")
        if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY, x.VAR_KEYWORD):
            promises.append("keyword")
        if x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD):
            promises += ["optional", "variadic"]
        elif x.default is not x.empty:
            promises += ["optional", f"default {_default_text(x.default)}"]
    return listing


def describe_class(path, cls):
    known = [
        base
        for base in cls.__mro__[1:-1]
        if base is jl.Method or base.__module__ in ("builtins", "numpy")
    ]
    listing = {path: ["class", *(f"subclass of {base.__name__}" for base in known)]}
    listing[path] += [f"has {name}" for name in OPERATORS if name in vars(cls)]
    if issubclass(cls, tuple):  # callers unpack it, so it cannot even grow
        listing[path].append(f"unpacks to {', '.join(cls._fields)}")
    if has_public_constructor(cls):
        listing |= describe_parameters(path, cls)
    for name, member in public_members(cls).items():
        if inspect.isfunction(member) or inspect.ismethod(member):
            listing[f"{path}.{name}"] = ["class method" if inspect.ismethod(member) else "method"]
            listing |= describe_parameters(f"{path}.{name}", member)
        else:
            listing[f"{path}.{name}"] = ["attribute"]
    return listing


def describe_object(path, value):
    if inspect.isclass(value):
        return describe_class(path, value)
    if callable(value):
        return {path: ["function"]} | describe_parameters(path, value)
    return {path: ["module" if inspect.ismodule(value) else "value"]}


def describe_command(path, parser):
    listing, position = {path: ["command"]}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                listing |= describe_command(f"{path} {name}", command)
            continue
        promises = ["no value" if action.nargs == 0 else "one value"]
        if action.nargs in ("+", "*"):
            promises.append("several values")
        if isinstance(action, argparse._AppendAction):
            promises.append("repeatable")
        if not action.required:
            promises.append("optional")
            if action.default != argparse.SUPPRESS:
                promises.append(f"default {action.default!r}")
        promises += [f"choice {choice}" for choice in action.choices or ()]
        if not action.option_strings:
            listing[f"{path}: argument {position}"] = promises
            position += 1
        long = [flag for flag in action.option_strings if flag.startswith("--")]
        for flag in action.option_strings:
            aliases = [] if flag in long else [f"short for {name}" for name in long]
            listing[f"{path}: {flag}"] = aliases + promises
    return listing


def describe_interface():
    """Each entry with its promises. "OWNER: NAME" is a parameter or a flag of OWNER."""
    listing = {}
    for path, value in (public_objects() | {cls.__name__: cls for cls in RETURNED}).items():
        listing |= describe_object(path, value)
    listing |= {f"method name {name}": [cls.__name__] for name, cls in METHODS.items()}
    listing |= {f"method name {name}": ["for fit"] for name in (PSEUDOLIKELIHOOD, *FORMULAS)}
    listing |= {f"ground-state method {name}": ["for ground_state"] for name in ROUTES}
    return listing | describe_command("$ jaxloop", _parser())


def find_breaks(released, current):
    """Why a program written against `released` could fail on `current`."""
    breaks = [f"{entry} is gone" for entry in released if entry not in current]
    for entry, promises in current.items():
        lost = [promise for promise in released.get(entry, []) if promise not in promises]
        lost = [x for x in lost if not any(RESPELLED.get(entry) == (x, new) for new in promises)]
        breaks += [f"{entry} has lost '{promise}'" for promise in lost]
        owner = entry.rpartition(": ")[0]
        if entry not in released and owner in released and "optional" not in promises:
            breaks.append(f"{entry} is new and required")
    return breaks


def find_additions(released, current):
    return [
        entry
        for entry, promises in current.items()
        if entry not in released or not set(promises) <= set(released[entry])
    ]


def record_additions(path, current):
    """Add to the listing at `path`. After a break it is left alone."""
    released = json.loads(path.read_text())
    if breaks := find_breaks(released, current):
        sys.exit("\n".join(["Nothing was recorded, since the interface is broken:", *breaks]))
    lines = [f"  {json.dumps(entry)}: {json.dumps(current[entry])}" for entry in sorted(current)]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"Recorded {len(find_additions(released, current))} additions.")


if __name__ == "__main__":
    record_additions(LISTING, describe_interface())
