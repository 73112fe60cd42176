"""Fit fields and couplings to observed spins."""

import argparse
import dataclasses

import numpy as np

from jaxloop.cli import flags, inputs, output
from jaxloop.errors import InputError
from jaxloop.inverse.fit import EBIC, HELD_OUT, fit
from jaxloop.inverse.instant import FORMULAS
from jaxloop.inverse.result import Fit
from jaxloop.io.models import read
from jaxloop.io.observations import read_samples
from jaxloop.io.writing import write
from jaxloop.model import single_model
from jaxloop.plot.canvas import subplots
from jaxloop.text.tables import format_table

_COUPLINGS_SHOWN = 10


def _parse_penalty(text: str) -> float | str:
    """Parse the value of --l1 or --l2: a strength, or the name of a rule that chooses one."""
    try:
        return text if text in (HELD_OUT, EBIC) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number, {HELD_OUT} or {EBIC}, got {text!r}"
        ) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `jaxloop fit` to its parser."""
    inputs.add_sample_file_flags(parser)
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "-g",
        "--graph",
        metavar="FILE",
        help="a model file whose edges are fitted (default: all pairs)",
    )
    group.add_argument(
        "-m",
        "--method",
        default="auto",
        help="pseudolikelihood, nmf, tap, bethe, or a method for ln Z (default: auto)",
    )
    group.add_argument(
        "--hidden",
        type=int,
        default=0,
        metavar="COUNT",
        help="hidden spins: a restricted Boltzmann machine, or the last spins of --graph",
    )
    flags.add_width_flag(parser)
    group.add_argument(
        "--l1",
        type=_parse_penalty,
        help="a strength; cv to choose it on held-out rows; or ebic",
    )
    group.add_argument("--l2", type=_parse_penalty, help="a strength, or cv")
    group.add_argument("--gamma", type=float, help="how much ebic favours sparse graphs (0.25)")
    group.add_argument("--tol", type=float, help="the gradient at convergence")
    group.add_argument("--max-iter", type=int, help="the most steps")
    group.add_argument("--time-limit", type=float, metavar="SECONDS", help="without compilation")
    group.add_argument("--seed", type=int, default=0, help="for all random choices (default: 0)")
    group = parser.add_argument_group("results")
    group.add_argument("--test", metavar="FILE", help="report the log-likelihood of these data too")
    group.add_argument("--errors", action="store_true", help="add standard errors")
    group.add_argument(
        "--check", action="store_true", help="add the number of active spins, and triples"
    )
    group.add_argument("--network", metavar="FILE", help="the model without its zero couplings")
    group.add_argument("-o", "--output", metavar="FILE", help="the fitted model, for jaxloop solve")
    group.add_argument("--table", metavar="FILE", help="a CSV table of the parameters")
    group.add_argument("--plot", metavar="FILE", help="a .png, .pdf or .svg picture")


def run_command(arguments: argparse.Namespace) -> None:
    """Fit a model to the file of observations, print the result, and write the files asked for."""
    output.check_outputs(
        [arguments.output, arguments.network, arguments.table, arguments.plot],
        [arguments.file, arguments.test, arguments.graph],
    )
    if arguments.errors and arguments.method in FORMULAS:
        raise InputError(f"{arguments.method} gives no errors. Try --method pseudolikelihood.")
    output.prepare_plot(arguments.plot)
    reading = inputs.sample_options(arguments)
    samples = read_samples(arguments.file, **reading)
    if isinstance(samples, np.ndarray) and samples.ndim > 2:
        raise InputError(
            f"{arguments.file} holds a batch of data sets. Fit it with jl.fit in Python."
        )
    test = read_samples(arguments.test, **reading) if arguments.test else None
    graph = single_model(read(arguments.graph), "--graph")[1] if arguments.graph else None
    settings = {
        name: getattr(arguments, name)
        for name in ("hidden", "l1", "l2", "gamma", "tol", "max_iter", "seed", "time_limit")
    }
    (method,) = flags.with_width([arguments.method], arguments.width)
    result = fit(samples, graph, method, **settings)
    if arguments.output:
        result.save(arguments.output)
    if arguments.network:
        write(result.network(), arguments.network)
    if arguments.table:
        result.to_csv(arguments.table)

    likelihood = result.log_likelihood()
    fields = {
        name: getattr(result, name)
        for name in (
            "method",
            "converged",
            "matches_rates",
            "message",
            "l1",
            "l2",
            "names",
            "n_hidden",
        )
    }
    fields |= {"edges": result.model.graph.edges, "h": result.model.h, "J": result.model.J}
    fields |= {"log_likelihood": likelihood.value, "log_z_method": likelihood.log_z_method}
    fields["log_likelihood_error"] = likelihood.log_z_error
    fields["moment_error"] = np.sqrt(np.mean(np.concatenate(result.moment_errors) ** 2))
    if test is not None:
        fields["test_log_likelihood"] = result.log_likelihood(test).value
    if arguments.errors:
        fields["h_error"], fields["J_error"] = result.standard_errors()
    check = result.check(test, seed=arguments.seed) if arguments.check else None
    if arguments.json:
        output.print_json(fields | ({"check": dataclasses.asdict(check)} if check else {}))
    else:
        lines = [f"{arguments.file}: {samples!r}", *_summary_lines(result, fields)]
        output.print_lines([*lines, "", repr(check)] if check else lines)
    if arguments.plot:
        rows = 2 if check else 1
        axes = subplots(rows, 2, size=(10, 4.2 * rows)).ravel()
        if check:
            check.plot(axes[2:])
        result.plot_moments(axes[0])
        result.plot_couplings(axes[1])
        output.save_plot(axes[0].figure, arguments.plot)


def _summary_lines(result: Fit, fields: dict) -> list[str]:
    """Give the lines that report a fit: its status, likelihood, penalties and strongest couplings.

    `fields` holds the values that --json would print.
    """
    lines = [result.message, ""]
    for name in (
        "log_likelihood",
        "test_log_likelihood",
        "log_likelihood_error",
        "moment_error",
        "l1",
        "l2",
    ):
        if name in fields:
            lines.append(f"{name:<22}{fields[name]:.7g}")
    lines.append(f"{'log_z_method':<22}{fields['log_z_method']}")
    columns = {name: np.asarray(fields[name]) for name in ("J", "J_error") if name in fields}
    rows = [
        [" - ".join(str(result.names[spin]) for spin in fields["edges"][edge])]
        + [f"{x[edge]:.4f}" for x in columns.values()]
        for edge in np.argsort(-np.abs(columns["J"]), kind="stable")[:_COUPLINGS_SHOWN]
    ]
    ending = "--json, --table and --output give all parameters."
    return [*lines, "", format_table(["strongest couplings", *columns], rows), ending]
