"""Compare methods on a model file."""

import argparse
import dataclasses

from jaxloop.analysis.comparison import compare
from jaxloop.cli import flags, inputs, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_model_file(parser)
    flags.add_temperatures(parser, "1")
    parser.add_argument(
        "-m", "--methods", nargs="+", metavar="NAME", help="default: all that suit the graph"
    )
    flags.add_width(parser)


def run_command(arguments: argparse.Namespace) -> None:
    beta, opened = flags.betas_of(arguments), inputs.model_of(arguments)
    names = ",".join(arguments.methods).split(",") if arguments.methods else []
    methods = flags.with_width(names, arguments.width)
    comparison = compare(opened.model, beta.tolist(), methods or None)
    if arguments.json:
        fields = dataclasses.asdict(comparison) | {"beta": beta}
        output.print_json(fields | inputs.reading_fields(opened))
    else:
        output.print_lines([*inputs.describe_model_file(arguments, opened), "", repr(comparison)])
