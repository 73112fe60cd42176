"""The `jaxloop` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from jaxloop._version import __version__
from jaxloop.cli import compare, fit, ground, info, solve, sweep
from jaxloop.engine.cache import use_compilation_cache
from jaxloop.errors import InputError, JaxloopWarning, StorageError
from jaxloop.numerics.devices import double_precision_notice

_COMMANDS = {
    "solve": solve,
    "compare": compare,
    "ground": ground,
    "sweep": sweep,
    "fit": fit,
    "info": info,
}
_MEMORY_ADVICE = "Try fewer temperatures, --float32, another method, or for a sweep --chunk-size."


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports bad arguments in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        """Print the message with a pointer to --help, and exit with the status 2."""
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    """Build the parser of the whole command line, with a subparser for each command."""
    # Abbreviations would break as soon as a later release adds a flag.
    parser = _Parser(prog="jaxloop", description="Solve and fit Ising models.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxloop {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_argument("--float32", action="store_true", help="single precision, not double")
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs on disk"
        )
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    """Print a warning to stderr, without Python's file name and line number."""
    print(f"jaxloop: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return the exit status.

    It is 0 on success, 2 for bad input, 130 after Ctrl-C and 141 for a closed pipe. It is 1 if a
    file cannot be written, a package is missing, memory runs out or the device fails.
    """
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", not arguments.float32)
    if not arguments.no_cache:
        use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxloopWarning)
            warnings.showwarning = _show_warning
            if not arguments.float32 and (notice := double_precision_notice()):
                print(f"jaxloop: note: {notice} For float32, add --float32.", file=sys.stderr)
            status = _COMMANDS[arguments.command].run_command(arguments)
            sys.stdout.flush()
    except (InputError, StorageError, ImportError, MemoryError) as error:
        print(f"jaxloop: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        if "RESOURCE_EXHAUSTED" in cause or "out of memory" in str(error).lower():
            cause = f"The device ran out of memory ({cause}). {_MEMORY_ADVICE}"
        elif not isinstance(error, jax.errors.JaxRuntimeError):
            raise
        print(f"jaxloop: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes stdout again at exit, which would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status or 0
