"""Flags that several commands share."""

import argparse
import dataclasses
import math
from typing import Any

import numpy as np

from jaxloop.errors import InputError, check_integer
from jaxloop.methods import METHODS, as_method
from jaxloop.methods.base import Method, options_of
from jaxloop.text.values import to_number

_METHOD_FLAGS: dict[str, dict[str, Any]] = {
    "tol": {"type": float, "help": "the tolerance of the method's test of convergence"},
    "max_iter": {"type": int, "help": "the most sweeps"},
    "damping": {"type": float, "help": "the share of the old message that a sweep keeps"},
    "init": {"choices": ["zero", "ordered", "random"], "help": "the first messages"},
    "tree": {"choices": ["max_weight", "random", "chain"], "help": "the spanning tree"},
    "width": {"type": int, "help": "il, clusters: the width of what is summed exactly"},
    "distance": {"type": int, "help": "cl: add the pairs of loops up to this distance"},
    "cavity": {"action": "store_const", "const": True, "help": "mfl: the cavity form"},
    "bond_dim": {"type": int, "help": "mps: the bond dimension"},
    "max_width": {"type": int, "help": "exact: the largest elimination width"},
    "mean_length": {"type": float, "help": "tree_ep: room for the paths of the loops"},
    "sweeps": {"type": int, "help": "mc: measured sweeps"},
    "burn_in": {"type": int, "help": "mc: sweeps before the measurement"},
    "rungs": {"type": int, "help": "mc: temperatures of parallel tempering"},
    "chains": {"type": int, "help": "mc: independent chains for each instance"},
    "target": {"type": float, "help": "mc: sample until this RMS error of the moments"},
    "max_sweeps": {
        "type": int,
        "help": "mc: the budget for --target, or in a sweep for --overlaps or -T 0",
    },
    "interval": {"type": int, "help": "mc: sweeps between swaps and measurements"},
}


def _flag_name(name: str) -> str:
    """Give the command-line flag of an option, such as "--max-iter" for "max_iter"."""
    return "--" + name.replace("_", "-")


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    """Add --method, --seed and the flags for the methods' options to a command's parser."""
    group = parser.add_argument_group("method")
    group.add_argument(
        "-m",
        "--method",
        default="auto",
        help=f"one of {', '.join(sorted(METHODS))} (default: auto)",
    )
    group.add_argument("--seed", type=int, default=0, help="for all random choices (default: 0)")
    for name, settings in _METHOD_FLAGS.items():
        group.add_argument(_flag_name(name), **settings)


def _given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Collect the methods' options that the user set by flags, by name."""
    return {name: x for name in _METHOD_FLAGS if (x := getattr(arguments, name)) is not None}


def build_method(arguments: argparse.Namespace) -> Method:
    """Build the method that --method names, with the options that the other flags give.

    A flag that does not apply to this method raises an InputError.
    """
    method: Any = as_method(arguments.method)
    given = _given_options(arguments)
    for name in given.keys() - options_of(method).keys():
        applicable = [other for other, cls in sorted(METHODS.items()) if name in options_of(cls())]
        raise InputError(
            f"{_flag_name(name)} does not apply to {method.name}. "
            f"It needs --method {' or '.join(applicable)}."
        )
    if "seed" in options_of(method):
        given["seed"] = arguments.seed
    return dataclasses.replace(method, **given)


def asks_for_zero_temperature(arguments: argparse.Namespace) -> bool:
    """Tell whether the only temperature given is zero, as `-T 0` or `--beta inf`."""
    if arguments.temperature:
        return len(arguments.temperature) == 1 and to_number(arguments.temperature[0]) == 0
    return arguments.beta == ["inf"]


def ground_state_method(arguments: argparse.Namespace) -> str:
    """Give the name of the method for T = 0, and refuse any method's flag but --max-sweeps."""
    for name in _given_options(arguments).keys() - {"max_sweeps"}:
        raise InputError(f"{_flag_name(name)} does not apply at T = 0.")
    return arguments.method


def add_width_flag(parser: argparse.ArgumentParser) -> None:
    """Add --width alone, for a command that offers no other option of the methods."""
    parser.add_argument("--width", **_METHOD_FLAGS["width"])


def with_width(names: list[str], width: int | None) -> list[str | Method]:
    """Replace the names of methods that have a `width` option by objects with this width.

    Other names stay as they are, and so do all if `width` is None. A width that none of the methods
    takes raises an InputError.
    """
    applicable = [name for name, cls in sorted(METHODS.items()) if "width" in options_of(cls())]
    if width is None:
        return [*names]
    if not set(names) & set(applicable):
        raise InputError(f"--width needs the method {' or '.join(applicable)}.")
    methods: Any = METHODS
    return [methods[name](width=width) if name in applicable else name for name in names]


def add_temperature_flags(parser: argparse.ArgumentParser, default: str) -> None:
    """Add --beta and --temperature, which exclude each other. `default` is that of --beta."""
    group = parser.add_mutually_exclusive_group()
    forms = "values, or FIRST:LAST:COUNT"
    group.add_argument(
        "-b", "--beta", nargs="+", default=[default], help=f"{forms} (default: {default})"
    )
    group.add_argument("-T", "--temperature", nargs="+", help=f"{forms}, in place of --beta")


def parse_values(text: str, what: str) -> list[float]:
    """Parse numbers and ranges FIRST:LAST:COUNT between commas. `what` names them in an error."""
    values: list[float] = []
    for item in text.split(","):
        try:
            first, *rest = item.split(":")
            last, count = rest or (first, "1")
            if not math.isfinite(float(first) + float(last)):
                raise ValueError
            values += np.linspace(
                float(first), float(last), check_integer("COUNT", int(count), 1, 10**6)
            ).tolist()
        except ValueError:
            raise InputError(
                f"{item!r} is no finite {what}. Write 0.5, or a range such as 0.2:1:9."
            ) from None
    return values


def parse_betas(arguments: argparse.Namespace) -> np.ndarray:
    """Give the inverse temperatures that --beta or --temperature lists, with ranges expanded.

    The result is a vector, or a scalar array if there is only one value.
    """
    values = parse_values(",".join(arguments.temperature or arguments.beta), "beta or temperature")
    if arguments.temperature and min(values) <= 0:
        raise InputError(
            "A temperature must be above 0. At 0, use `ground`, or `sweep -T 0` alone."
        )
    return np.squeeze(1 / np.array(values) if arguments.temperature else values)
