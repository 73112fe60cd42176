"""Average over disorder, at a range of temperatures or of a parameter."""

import argparse
import math
import signal
from typing import Any

import jax
import numpy as np

from jaxloop.cli import flags, output
from jaxloop.cli.ensemble_flags import add_ensemble_flags, build_ensemble, parse_scan
from jaxloop.disorder.averages import Averages
from jaxloop.disorder.driver import disorder_average
from jaxloop.disorder.order import GLASS, MAGNETIC
from jaxloop.disorder.scaling.result import Scaling
from jaxloop.disorder.scaling.study import run_sizes, seed_of_size
from jaxloop.disorder.scaling.transition import BIAS, Transition
from jaxloop.disorder.scan import scan
from jaxloop.disorder.scan_result import Scan
from jaxloop.disorder.wanted import FLAGS, ON_REQUEST, STANDARD
from jaxloop.errors import InputError, check_choice
from jaxloop.numerics.seeds import concrete_seed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `jaxloop sweep` to its parser."""
    add_ensemble_flags(parser)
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
    group.add_argument(
        "--quantity", metavar="NAME", help="the mean by which --sizes locates the transition"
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


def _average_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Turn the flags into keyword arguments of `disorder_average`, but for the checkpoint."""
    overlaps = bool(arguments.overlaps or arguments.sizes)
    names = ["seed", "specific_heat", "susceptibility", "keep_samples", "chunk_size"]
    options = {name: getattr(arguments, name) for name in (*names, "checkpoint_every")}
    options |= {"n_samples": arguments.samples, "stability": not arguments.no_stability}
    options |= {"overlaps": overlaps, "max_sweeps": arguments.max_sweeps}
    if flags.asks_for_zero_temperature(arguments):
        return options | {"beta": [math.inf], "method": flags.ground_state_method(arguments)}
    # With overlaps, the budget belongs to the average and not to its method.
    for_method = argparse.Namespace(**vars(arguments) | ({"max_sweeps": None} if overlaps else {}))
    options["beta"] = flags.parse_betas(arguments).ravel()
    options["method"] = flags.build_method(for_method)
    return options if overlaps else options | {"max_sweeps": None}


def _run(arguments: argparse.Namespace) -> Averages | Scan | Scaling:
    """Run the average that the flags describe, for each of --sizes and each value of --scan."""
    scanned, options = parse_scan(arguments), _average_options(arguments)
    sizes = list(dict.fromkeys(arguments.sizes or ()))
    one_size = arguments.size[0] if len(arguments.size) == 1 else arguments.size
    if len(sizes) == 1:
        raise InputError("--sizes needs at least two different sizes. For one, use -L and -Q.")
    if arguments.quantity is not None:
        if not sizes:
            raise InputError("--quantity applies to --sizes.")
        check_choice("quantity", arguments.quantity, [*STANDARD, *ON_REQUEST, *GLASS, *MAGNETIC])
    if sizes and scanned and np.size(options["beta"]) > 1:
        raise InputError("--sizes with --scan needs one temperature. Give it by -T or --beta.")
    for size in sizes or [one_size]:  # so that a bad value shows before any work is done
        for value in scanned[1] if scanned else [None]:
            build_ensemble(arguments, size, value)

    def average(size: Any, value: float | None, **own: Any) -> Averages:
        seed: Any = {"seed": seed_of_size(concrete_seed(arguments.seed), size)} if sizes else {}
        return disorder_average(build_ensemble(arguments, size, value), **options | seed | own)

    if sizes:
        return run_sizes(average, sizes, arguments.checkpoint, scanned)
    if scanned is None:
        return average(one_size, None, checkpoint=arguments.checkpoint)
    return scan(lambda x: average(one_size, x), checkpoint=arguments.checkpoint, **dict([scanned]))


def _transition_fields(found: Transition) -> dict[str, Any]:
    """Collect what --json prints for a transition."""
    crossings = [
        {"sizes": sizes, "temperature": place, "critical": place, "error": error}
        for sizes, (place, error) in found.crossings.items()
    ]
    critical = {"critical": found.critical, "critical_error": found.critical_error}
    return vars(found) | critical | {"crossings": crossings}


def _json_fields(result: Averages | Scan | Scaling, quantity: str | None = None) -> dict[str, Any]:
    """Collect what --json prints for a disorder average, a scan, or a study of several sizes."""
    if isinstance(result, Scaling):
        quantities = [quantity] if quantity else result.quantities
        transitions = {name: _transition_fields(result.transition(name)) for name in quantities}
        averages = {size: _json_fields(each) for size, each in result.averages.items()}
        return {"averages": averages, "transitions": transitions, "note": BIAS}
    if isinstance(result, Scan):
        points = list(map(_json_fields, result.averages))
        return {"parameter": result.parameter, "values": result.values, "averages": points}
    names = ["beta", "n_samples", "mean", "error", *FLAGS, "settings"]
    fields = {name: getattr(result, name) for name in names}
    if result.samples is not None:
        fields["samples"] = result.samples
    if (equilibration_tests := result.equilibration) is not None:
        fields |= {"q": result.q, "equilibration": vars(equilibration_tests)}
    return fields


def run_command(arguments: argparse.Namespace) -> None:
    """Run the averages that the flags describe, and print, save and plot the result.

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
    result, quantity = _run(arguments), arguments.quantity
    if jax.process_index():
        return
    try:
        if arguments.json:
            output.print_json(_json_fields(result, quantity))
        elif quantity and isinstance(result, Scaling):
            output.print_lines([repr(result), "", repr(result.transition(quantity))])
        else:
            output.print_lines([repr(result)])
    finally:  # even if these averages lack the quantity
        if arguments.output:
            is_table = arguments.output.lower().endswith(".csv")
            (result.to_csv if is_table else result.save)(arguments.output)
    if arguments.plot:
        output.save_plot(result.plot(quantity)[0].figure, arguments.plot)
