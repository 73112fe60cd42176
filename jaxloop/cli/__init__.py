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

_COMMANDS = {
    "solve": solve,
    "compare": compare,
    "ground": ground,
    "sweep": sweep,
    "fit": fit,
    "info": info,
}
_LESS_MEMORY = "Try fewer temperatures, --float32, another method, or for a sweep --chunk-size."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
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
    print(f"jaxloop: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 2 for bad input, and 1 if a file, a package, memory or the device is wanting."""
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", not arguments.float32)
    if not arguments.no_cache:
        use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxloopWarning)
            warnings.showwarning = _show_warning
            _COMMANDS[arguments.command].run_command(arguments)
            sys.stdout.flush()
    except (InputError, StorageError, ImportError, MemoryError) as error:
        print(f"jaxloop: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        if "RESOURCE_EXHAUSTED" in cause or "out of memory" in str(error).lower():
            cause = f"The device ran out of memory ({cause}). {_LESS_MEMORY}"
        elif not isinstance(error, jax.errors.JaxRuntimeError):
            raise
        print(f"jaxloop: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
