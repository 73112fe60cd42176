"""Print versions, devices and precision, and with --check test the main jobs on the device."""

import argparse
import importlib.metadata
import platform

import jax

from jaxloop._version import __version__
from jaxloop.cli import output
from jaxloop.cli.device_check import check_device, markdown_table
from jaxloop.numerics.arrays import float_dtype

_PACKAGES = [
    "jax",
    "jaxlib",
    "optax",
    "numpy",
    "scipy",
    "matplotlib",
    "pandas",
    "xarray",
    "networkx",
    "dimod",
    "openpyxl",
    "h5py",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxloop info`."""
    parser.add_argument(
        "--check",
        action="store_true",
        help="compare the main jobs with exact values, repeat and time them, in about a minute",
    )


def _installed_version(package: str) -> str | None:
    """Give the version of a package, or None if it is not installed."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def run_command(arguments: argparse.Namespace) -> int:
    """Print the versions, devices, precision and cache's folder, and the check if it is asked for.

    It returns the exit status, which is 1 if a job of the check is wrong or does not repeat.
    """
    facts = {"jaxloop": __version__, "python": platform.python_version()}
    facts |= {package: _installed_version(package) or "not installed" for package in _PACKAGES}
    facts["backend"] = jax.default_backend()
    facts["devices"] = ", ".join(f"{device.device_kind}:{device.id}" for device in jax.devices())
    facts["precision"] = float_dtype().name
    facts["cache"] = jax.config.jax_compilation_cache_dir or "off"  # type: ignore[attr-defined]
    reports = check_device() if arguments.check else []
    passed = all(x.is_right and x.repeats for x in reports)
    if arguments.json:
        jobs = [x._asdict() | {"right": x.is_right} for x in reports]
        output.print_json(facts | ({"passed": passed, "check": jobs} if reports else {}))
    else:
        lines = [f"{name:<12}{value}" for name, value in facts.items()]
        lines.append("In Python the precision is float32, unless JAX's jax_enable_x64 is set.")
        if reports:
            verdict = "All jobs are right, and repeat." if passed else "The check FAILED."
            lines += ["", *markdown_table(reports), "", verdict]
        output.print_lines(lines)
    return 0 if passed else 1
