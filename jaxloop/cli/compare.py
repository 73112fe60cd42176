"""Compare methods on a model file."""

import argparse
import dataclasses

from jaxloop.analysis.comparison import compare
from jaxloop.cli import flags, inputs, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `jaxloop compare` to its parser."""
    inputs.add_model_file_flags(parser)
    flags.add_temperature_flags(parser, "1")
    parser.add_argument(
        "-m", "--methods", nargs="+", metavar="NAME", help="default: all that suit the graph"
    )
    flags.add_width_flag(parser)


def run_command(arguments: argparse.Namespace) -> None:
    """Run several methods on the model file, and print their comparison as a table or as JSON."""
    beta, opened = flags.parse_betas(arguments), inputs.load_model(arguments)
    names = ",".join(arguments.methods).split(",") if arguments.methods else []
    methods = flags.with_width(names, arguments.width)
    comparison = compare(opened.model, beta.tolist(), methods or None)
    if arguments.json:
        fields = dataclasses.asdict(comparison) | {"beta": beta}
        output.print_json(fields | inputs.file_format_fields(opened))
    else:
        output.print_lines([*inputs.describe_model_file(arguments, opened), "", repr(comparison)])
