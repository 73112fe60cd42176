"""Average over disorder, at a range of temperatures."""

import argparse
import signal
from typing import Any

import jax

from jaxloop import ensembles, graphs
from jaxloop.cli import flags, output
from jaxloop.disorder.driver import disorder_average
from jaxloop.disorder.measure import FLAGS
from jaxloop.errors import InputError

_LATTICES = ["chain", "square", "cubic", "triangular", "honeycomb"]
_DISTRIBUTIONS = {
    "pm": ensembles.PlusMinus,
    "gaussian": ensembles.Gaussian,
    "uniform": ensembles.Uniform,
}
_FORMS = "a number, pm[:P,SCALE], gaussian[:MEAN,STD] or uniform[:LOW,HIGH]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("ensemble")
    group.add_argument(
        "-g",
        "--graph",
        default="square",
        choices=[*_LATTICES, "complete", "sk", "regular", "erdos-renyi"],
        help="default: square",
    )
    group.add_argument(
        "-L",
        "--size",
        type=int,
        nargs="+",
        default=[8],
        help="the sides of a lattice, or the number of spins (default: 8)",
    )
    group.add_argument("-p", "--periodic", action="store_true", help="periodic boundaries")
    group.add_argument(
        "-k", "--degree", type=float, help="the (mean) degree of a random graph (default: 3)"
    )
    group.add_argument(
        "-J", "--couplings", help=f"{_FORMS} (default: pm; for sk, gaussian before its scaling)"
    )
    group.add_argument("-H", "--fields", default="0", help="in the same forms (default: 0)")
    group.add_argument(
        "-d", "--dilution", type=float, help="the probability that a coupling is zero"
    )
    group.add_argument("-n", "--samples", type=int, default=100, help="default: 100")
    flags.add_temperatures(parser, "0.2:1:5")
    flags.add_method(parser)
    group = parser.add_argument_group("results")
    group.add_argument("-C", "--specific-heat", action="store_true", help="add the specific heat")
    group.add_argument("-X", "--susceptibility", action="store_true", help="add the susceptibility")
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


def _distribution(text: str) -> Any:
    name, _, numbers = text.partition(":")
    try:
        if name not in _DISTRIBUTIONS:
            return float(text)
        return _DISTRIBUTIONS[name](*map(float, filter(None, numbers.split(","))))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{text!r} is no distribution. Write {_FORMS}.") from None


def _graph(arguments: argparse.Namespace) -> Any:
    name, sides = arguments.graph, arguments.size
    size = sides[0] if len(sides) == 1 else sides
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


def _ensemble(arguments: argparse.Namespace) -> ensembles.Ensemble:
    graph, is_sk = _graph(arguments), arguments.graph == "sk"
    J = _distribution(arguments.couplings or ("gaussian" if is_sk else "pm"))
    if is_sk:
        if not isinstance(J, ensembles.Gaussian):
            raise InputError("--graph sk has Gaussian couplings. For others use --graph complete.")
        J = ensembles.sherrington_kirkpatrick(graph.n_spins, J.mean, J.std).J
    return ensembles.Ensemble(graph, J, _distribution(arguments.fields), arguments.dilution)


def run_command(arguments: argparse.Namespace) -> None:
    if arguments.distributed:
        try:
            jax.distributed.initialize()
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"--distributed needs a launcher such as srun or mpirun: {error}"
            ) from None
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX would only note it, and run on
    output.check_outputs([arguments.checkpoint, arguments.output, arguments.plot])
    output.prepare_plot(arguments.plot)
    result = disorder_average(
        _ensemble(arguments),
        flags.betas_of(arguments).ravel(),
        arguments.samples,
        flags.method_of(arguments),
        seed=arguments.seed,
        specific_heat=arguments.specific_heat,
        susceptibility=arguments.susceptibility,
        stability=not arguments.no_stability,
        keep_samples=arguments.keep_samples,
        checkpoint=arguments.checkpoint,
        checkpoint_every=arguments.checkpoint_every,
        chunk_size=arguments.chunk_size,
    )
    if jax.process_index():
        return
    if arguments.json:
        names = ["beta", "n_samples", "mean", "error", *FLAGS, "settings"]
        if arguments.keep_samples:
            names.append("samples")
        output.print_json({name: getattr(result, name) for name in names})
    else:
        output.print_lines([repr(result)])
    if arguments.output:
        (result.to_csv if arguments.output.lower().endswith(".csv") else result.save)(
            arguments.output
        )
    if arguments.plot:
        output.save_plot(result.plot()[0].figure, arguments.plot)
