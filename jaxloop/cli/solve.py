"""Solve a model file."""

import argparse

import numpy as np

from jaxloop.cli import flags, inputs, output
from jaxloop.engine.solver import solve
from jaxloop.errors import InputError
from jaxloop.graphs.graph import spin_names
from jaxloop.io.models import ModelFile
from jaxloop.io.writing import write
from jaxloop.solution import Solution

_TOTALS = [
    "log_z",
    "log_z_error",
    "free_energy",
    "energy",
    "energy_error",
    "entropy",
    "entropy_error",
]
_DIAGNOSTICS = [
    "converged",
    "physical",
    "iterations",
    "residual",
    "leading_eigenvalue",
    "truncation_error",
    "cycle_discount",
]
_SPINS_SHOWN = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `jaxloop solve` to its parser."""
    inputs.add_model_file_flags(parser)
    flags.add_temperature_flags(parser, "1")
    flags.add_method_flags(parser)
    parser.add_argument("--stability", action="store_true", help="add the leading eigenvalue")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="without compilation")
    parser.add_argument("--pr", metavar="FILE", help="write log10 Z in the UAI format")
    parser.add_argument("--mar", metavar="FILE", help="write the marginals in the UAI format")


def run_command(arguments: argparse.Namespace) -> None:
    """Solve the model file, print the solution, and write the UAI result files asked for."""
    beta, method = flags.parse_betas(arguments), flags.build_method(arguments)
    opened = inputs.load_model(arguments)
    output.check_outputs([arguments.pr, arguments.mar], [arguments.file, opened.evidence])
    model = opened.model
    if (arguments.pr or arguments.mar) and (beta.ndim or model.batch_shape):
        raise InputError("--pr and --mar hold one result. Solve one model at one beta.")
    solution = solve(
        model, beta, method, stability=arguments.stability, time_limit=arguments.time_limit
    )
    if arguments.json:
        values = vars(solution)
        fields = {name: x for name, x in values.items() if x is not None and name != "messages"}
        fields |= {"method": solution.method.name, "beta": beta} | inputs.file_format_fields(opened)
        fields |= {"labels": spin_names(model.graph), "edges": model.graph.edges}
        output.print_json(fields | _binary_results(opened, solution))
    else:
        output.print_lines(
            inputs.describe_model_file(arguments, opened) + _summary_lines(opened, beta, solution)
        )
    for task, path in (("PR", arguments.pr), ("MAR", arguments.mar)):
        if path:
            write(solution, path, format=task)


def _binary_results(opened: ModelFile, solution: Solution) -> dict[str, np.ndarray]:
    """Give the mean of the file's own objective and each P(x = 1), for a file of 0/1 variables.

    For any other file the dict is empty.
    """
    if opened.meaning is None or not opened.is_binary:
        return {}
    return {
        "objective": opened.meaning.sign * np.asarray(solution.energy),
        "probability": (1 + np.asarray(solution.magnetization)) / 2,
    }


def _summary_lines(opened: ModelFile, beta: np.ndarray, solution: Solution) -> list[str]:
    """Give the lines that report a solution: its totals, diagnostics and first magnetizations.

    Several instances get a table with one row each, and no magnetizations.
    """
    model, shape, binary = opened.model, solution.log_z.shape, _binary_results(opened, solution)
    columns = {"beta": np.broadcast_to(beta, shape)}
    columns |= {
        name: np.asarray(x)
        for name in _TOTALS + _DIAGNOSTICS
        if (x := getattr(solution, name)) is not None
    }
    if binary:
        columns["objective"] = binary["objective"]
    digits = {name: 3 if name in _DIAGNOSTICS or name.endswith("error") else 10 for name in columns}
    cells = {
        name: [output.format_cell(x, digits[name]) for x in values.ravel()]
        for name, values in columns.items()
    }
    for name in ("magnetization_error", "correlation_error"):
        if (errors := getattr(solution, name)) is not None:
            rms = np.sqrt(np.square(errors).sum(axis=-1) / max(1, errors.shape[-1]))
            cells[f"rms_{name[0]}_error"] = [output.format_cell(x, 3) for x in np.ravel(rms)]
    cells |= {name: cells.pop(name) for name in _DIAGNOSTICS if name in cells}
    lines = [f"Method: {solution.method.name}, {solution.method!r}", ""]
    if shape:
        if model.batch_shape:
            cells = {
                "sample": [
                    ",".join(map(str, k[: len(model.batch_shape)])) for k in np.ndindex(shape)
                ]
            } | cells
        return [*lines, output.format_columns(cells), "", "--json gives the moments."]
    lines += [f"{name:<20}{values[0]}" for name, values in cells.items()]
    spins = {"spin": [str(name) for name in spin_names(model.graph)[:_SPINS_SHOWN]]}
    spins["magnetization"] = [f"{m:.6f}" for m in solution.magnetization[:_SPINS_SHOWN]]
    if solution.magnetization_error is not None:
        spins["error"] = [f"{x:.2g}" for x in solution.magnetization_error[:_SPINS_SHOWN]]
    if binary:
        spins["P(x = 1)"] = [f"{p:.6f}" for p in binary["probability"][:_SPINS_SHOWN]]
    lines += ["", output.format_columns(spins)]
    more = f"... {model.graph.n_spins} spins in all. " if model.graph.n_spins > _SPINS_SHOWN else ""
    return [*lines, f"{more}--json gives all moments."]
