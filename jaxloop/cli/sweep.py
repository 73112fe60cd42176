"""Average over disorder, at a range of temperatures."""

import argparse
import math
import signal
from typing import Any

import jax

from jaxloop import ensembles, graphs
from jaxloop.cli import flags, output
from jaxloop.disorder.averages import Averages
from jaxloop.disorder.driver import disorder_average
from jaxloop.disorder.scaling.result import Scaling
from jaxloop.disorder.scaling.study import finite_size_scaling
from jaxloop.disorder.scaling.transition import BIAS
from jaxloop.disorder.wanted import FLAGS
from jaxloop.errors import InputError

_LATTICES = ["chain", "square", "cubic", "triangular", "honeycomb"]
_DISTRIBUTIONS = {
    "pm": ensembles.PlusMinus,
    "gaussian": ensembles.Gaussian,
    "uniform": ensembles.Uniform,
}
_DISTRIBUTION_FORMS = "a number, pm[:P,SCALE], gaussian[:MEAN,STD] or uniform[:LOW,HIGH]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `jaxloop sweep` to its parser."""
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
    group.add_argument("-n", "--samples", type=int, default=100, help="default: 100")
    flags.add_temperature_flags(parser, "0.2:1:5")
    flags.add_method_flags(parser)
    group = parser.add_argument_group("results")
    group.add_argument("-C", "--specific-heat", action="store_true", help="add the specific heat")
    group.add_argument("-X", "--susceptibility", action="store_true", help="add the susceptibility")
    group.add_argument(
        "-Q",
        "--overlaps",
        action="store_true",
        help="add the moments of the overlap and the magnetization, Binder ratios and lengths",
    )
    group.add_argument("--no-stability", action="store_true", help="do not test the fixed points")
    group.add_argument("--keep-samples", action="store_true", help="store each sample's values too")
    group.add_argument(
        "-c", "--checkpoint", metavar="FILE", help="save progress here, and resume from it"
    )
    group.add_argument(
        "--checkpoint-every", type=float, default=10.0, metavar="SECONDS", help="default: 10"
    )
    group.add_argument(
        "-o", "--output", metavar="FILE", help="a .csv table, or else a jaxloop file"
    )
    group.add_argument("--plot", metavar="FILE", help="a .png, .pdf or .svg picture")
    parser.add_argument("--chunk-size", type=int, help="samples at a time (default: by the memory)")
    parser.add_argument(
        "--distributed", action="store_true", help="join the other processes of a Slurm or MPI job"
    )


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


def _build_ensemble(arguments: argparse.Namespace, size: Any) -> ensembles.Ensemble:
    """Build the ensemble of random models that the flags describe, on a graph of this size."""
    graph, is_sk = _build_graph(arguments, size), arguments.graph == "sk"
    J = _parse_distribution(arguments.couplings or ("gaussian" if is_sk else "pm"))
    if is_sk:
        if not isinstance(J, ensembles.Gaussian):
            raise InputError("--graph sk has Gaussian couplings. For others use --graph complete.")
        J = ensembles.sherrington_kirkpatrick(graph.n_spins, J.mean, J.std).J
    return ensembles.Ensemble(graph, J, _parse_distribution(arguments.fields), arguments.dilution)


def _average_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Turn the flags into keyword arguments of `disorder_average` and `finite_size_scaling`."""
    overlaps = bool(arguments.overlaps or arguments.sizes)
    names = ["seed", "specific_heat", "susceptibility", "keep_samples", "chunk_size"]
    names += ["checkpoint", "checkpoint_every"]
    options = {name: getattr(arguments, name) for name in names}
    options |= {"n_samples": arguments.samples, "stability": not arguments.no_stability}
    options |= {"overlaps": overlaps, "max_sweeps": arguments.max_sweeps}
    if flags.asks_for_zero_temperature(arguments):
        return options | {"beta": [math.inf], "method": flags.ground_state_method(arguments)}
    # With overlaps, the budget belongs to the average and not to its method.
    for_method = argparse.Namespace(**vars(arguments) | ({"max_sweeps": None} if overlaps else {}))
    options["beta"] = flags.parse_betas(arguments).ravel()
    options["method"] = flags.build_method(for_method)
    return options if overlaps else options | {"max_sweeps": None}


def _json_fields(result: Averages | Scaling) -> dict[str, Any]:
    """Collect what --json prints for a disorder average, or for a study of several sizes."""
    if isinstance(result, Scaling):
        transitions = {name: dict(vars(result.transition(name))) for name in result.quantities}
        for found in transitions.values():
            found["crossings"] = [
                {"sizes": sizes, "temperature": temperature, "error": error}
                for sizes, (temperature, error) in found["crossings"].items()
            ]
        averages = {size: _json_fields(each) for size, each in result.averages.items()}
        return {"averages": averages, "transitions": transitions, "note": BIAS}
    names = ["beta", "n_samples", "mean", "error", *FLAGS, "settings"]
    fields = {name: getattr(result, name) for name in names}
    if result.samples is not None:
        fields["samples"] = result.samples
    if (equilibration_tests := result.equilibration) is not None:
        fields |= {"q": result.q, "equilibration": vars(equilibration_tests)}
    return fields


def run_command(arguments: argparse.Namespace) -> None:
    """Run a disorder average, or one for each of --sizes, and print, save and plot the result.

    In a distributed job, only the first process reports.
    """
    if arguments.distributed:
        try:
            jax.distributed.initialize()
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"--distributed needs a launcher such as srun or mpirun: {error}"
            ) from None
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX's handler would not end the process
    output.check_outputs([arguments.checkpoint, arguments.output, arguments.plot])
    output.prepare_plot(arguments.plot)
    result: Averages | Scaling
    if arguments.sizes:
        by_size = {size: _build_ensemble(arguments, size) for size in arguments.sizes}
        if len(by_size) < 2:
            raise InputError("--sizes needs at least two different sizes. For one, use -L and -Q.")
        result = finite_size_scaling(by_size, **_average_options(arguments))
    else:
        size = arguments.size[0] if len(arguments.size) == 1 else arguments.size
        result = disorder_average(_build_ensemble(arguments, size), **_average_options(arguments))
    if jax.process_index():
        return
    if arguments.json:
        output.print_json(_json_fields(result))
    else:
        output.print_lines([repr(result)])
    if arguments.output:
        (result.to_csv if arguments.output.lower().endswith(".csv") else result.save)(
            arguments.output
        )
    if arguments.plot:
        output.save_plot(result.plot()[0].figure, arguments.plot)
