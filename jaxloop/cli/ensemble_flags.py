"""The flags of `jaxloop sweep` that describe an ensemble of random models."""

import argparse
import dataclasses
from typing import Any

from jaxloop import ensembles, graphs
from jaxloop.cli.flags import parse_values
from jaxloop.errors import InputError

_LATTICES = ["chain", "square", "cubic", "triangular", "honeycomb"]
_DISTRIBUTIONS = {
    "pm": ensembles.PlusMinus,
    "gaussian": ensembles.Gaussian,
    "uniform": ensembles.Uniform,
}
_DISTRIBUTION_FORMS = "a number, pm[:P,SCALE], gaussian[:MEAN,STD] or uniform[:LOW,HIGH]"
_PLAIN_PARAMETERS = ("dilution", "vacancies", "degree", "decay")
_PARAMETER_FORMS = f"{', '.join(_PLAIN_PARAMETERS)}, J, h, or a number of their distributions"


def add_ensemble_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the graph, its sizes, the disorder and the number of samples."""
    group = parser.add_argument_group("ensemble")
    group.add_argument(
        "-g",
        "--graph",
        default="square",
        choices=[*_LATTICES, "complete", "sk", "regular", "erdos-renyi"],
        help="default: square",
    )
    size = group.add_mutually_exclusive_group()
    size.add_argument(
        "-L",
        "--size",
        type=int,
        nargs="+",
        default=[8],
        help="the sides of a lattice, or the number of spins (default: 8)",
    )
    size.add_argument(
        "--sizes",
        type=int,
        nargs="+",
        metavar="L",
        help="run each of these sizes with --overlaps, and estimate the transition",
    )
    group.add_argument("-p", "--periodic", action="store_true", help="periodic boundaries")
    group.add_argument(
        "-k", "--degree", type=float, help="the (mean) degree of a random graph (default: 3)"
    )
    group.add_argument(
        "-J",
        "--couplings",
        help=f"{_DISTRIBUTION_FORMS} (default: pm; for sk, gaussian before its scaling)",
    )
    group.add_argument("-H", "--fields", default="0", help="in the same forms (default: 0)")
    group.add_argument(
        "-d", "--dilution", type=float, help="the probability that a coupling is zero"
    )
    group.add_argument("--vacancies", type=float, help="the probability that a site is empty")
    group.add_argument(
        "--decay", type=float, help="couple all pairs of a lattice, by J / distance^DECAY"
    )
    group.add_argument(
        "--scan",
        action="append",
        metavar="NAME=VALUES",
        help=f"vary one of {_PARAMETER_FORMS}, as in J.p=0.8,0.85 or h.std=1:3:9",
    )
    group.add_argument("-n", "--samples", type=int, default=100, help="default: 100")


def _parse_distribution(text: str) -> Any:
    """Parse the value of -J or -H, such as "gaussian:0,1", into a distribution or a constant."""
    name, _, numbers = text.partition(":")
    try:
        if name not in _DISTRIBUTIONS:
            return float(text)
        return _DISTRIBUTIONS[name](*map(float, filter(None, numbers.split(","))))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{text!r} is no distribution. Write {_DISTRIBUTION_FORMS}.") from None


def _build_graph(arguments: argparse.Namespace, size: Any) -> Any:
    """Build the graph that --graph names, or for a random graph the object that draws them.

    `size` is the side or sides of a lattice, and otherwise the number of spins.
    """
    name = arguments.graph
    if arguments.periodic and name not in _LATTICES:
        raise InputError(f"--periodic applies to lattices, and {name} is none.")
    if name in ("regular", "erdos-renyi"):
        degree = 3.0 if arguments.degree is None else arguments.degree
        if name == "regular":
            return ensembles.RandomRegular(size, int(degree) if degree.is_integer() else degree)  # type: ignore[arg-type]
        return ensembles.ErdosRenyi(size, degree)
    if arguments.degree is not None:
        raise InputError("--degree applies to --graph regular and erdos-renyi.")
    return (
        getattr(graphs, name)(size, arguments.periodic)
        if name in _LATTICES
        else graphs.complete(size)
    )


def parse_scan(arguments: argparse.Namespace) -> tuple[str, list[float]] | None:
    """Give the name and the values of the parameter that --scan varies, or None without it."""
    if arguments.scan is None:
        return None
    if len(arguments.scan) > 1:
        raise InputError("--scan varies one parameter. Run the command for each value of another.")
    name, _, values = arguments.scan[0].partition("=")
    if not values or (name not in _PLAIN_PARAMETERS and name.partition(".")[0] not in ("J", "h")):
        raise InputError(f"--scan takes NAME=VALUES, with one of {_PARAMETER_FORMS}, such as J.p.")
    return name, parse_values(values, f"value of {name}")


def _with_number(distribution: Any, name: str, value: float) -> Any:
    """Set the number that `name`, such as "J.p", picks in a distribution. "J" replaces it."""
    part, _, field = name.partition(".")
    fields = [] if isinstance(distribution, float) else list(vars(distribution))
    if field not in (fields or [""]):
        choices = " or ".join(f"{part}.{x}" for x in fields) or part
        raise InputError(f"With {part} = {distribution!r}, --scan can vary {choices}, not {name}.")
    return dataclasses.replace(distribution, **{field: value}) if field else value


def build_ensemble(
    arguments: argparse.Namespace, size: Any, value: float | None
) -> ensembles.Ensemble:
    """Build the ensemble that the flags describe, at this size and at this `value` of --scan."""
    scanned = "" if value is None else arguments.scan[0].partition("=")[0]
    if scanned in _PLAIN_PARAMETERS:
        arguments = argparse.Namespace(**vars(arguments) | {scanned: value})
    graph, is_sk = _build_graph(arguments, size), arguments.graph == "sk"
    texts = {"J": arguments.couplings or ("gaussian" if is_sk else "pm"), "h": arguments.fields}
    terms = {part: _parse_distribution(text) for part, text in texts.items()}
    if value is not None and (part := scanned.partition(".")[0]) in terms:
        terms[part] = _with_number(terms[part], scanned, value)
    J, h = terms.values()
    if is_sk:
        if not isinstance(J, ensembles.Gaussian):
            raise InputError("--graph sk has Gaussian couplings. For others use --graph complete.")
        J = ensembles.sherrington_kirkpatrick(graph.n_spins, J.mean, J.std).J
    if arguments.decay is None:
        ensemble = ensembles.Ensemble(graph, J, h)
    elif arguments.graph in _LATTICES:
        ensemble = ensembles.power_law(graph, arguments.decay, J, h)
    else:
        raise InputError(f"--decay applies to lattices, and {arguments.graph} is none.")
    return dataclasses.replace(ensemble, dilution=arguments.dilution, vacancies=arguments.vacancies)
