"""Compare methods on a model file."""

import argparse
import dataclasses

from jaxloop.cli import shared
from jaxloop.comparison import compare
from jaxloop.io.models import WITHOUT_SIGN


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model_file(parser)
    shared.add_temperatures(parser, "1")
    parser.add_argument(
        "-m", "--methods", nargs="+", metavar="NAME", help="default: all that suit the graph"
    )


def run(arguments: argparse.Namespace) -> None:
    beta, opened = shared.betas_of(arguments), shared.model_of(arguments)
    methods = arguments.methods and ",".join(arguments.methods).split(",")
    comparison = compare(opened.model, beta.tolist(), methods)
    if arguments.json:
        convention = {"convention": arguments.convention} if opened.format in WITHOUT_SIGN else {}
        shared.print_json(dataclasses.asdict(comparison) | {"beta": beta} | convention)
    else:
        shared.print_lines([*shared.describe_input(arguments, opened), "", repr(comparison)])
