"""Compare methods on a model file."""

import argparse
import dataclasses

from jaxloop.analysis.comparison import compare
from jaxloop.cli import flags, output
from jaxloop.io.models import WITHOUT_SIGN


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model_file(parser)
    flags.add_temperatures(parser, "1")
    parser.add_argument(
        "-m", "--methods", nargs="+", metavar="NAME", help="default: all that suit the graph"
    )
    flags.add_width(parser)


def run_command(arguments: argparse.Namespace) -> None:
    beta, opened = flags.betas_of(arguments), flags.model_of(arguments)
    names = ",".join(arguments.methods).split(",") if arguments.methods else []
    methods = flags.with_width(names, arguments.width)
    comparison = compare(opened.model, beta.tolist(), methods or None)
    if arguments.json:
        convention = {"convention": arguments.convention} if opened.format in WITHOUT_SIGN else {}
        output.print_json(dataclasses.asdict(comparison) | {"beta": beta} | convention)
    else:
        output.print_lines([*output.describe_input(arguments, opened), "", repr(comparison)])
