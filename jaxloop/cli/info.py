"""Print versions, devices and precision."""

import argparse
import importlib.metadata
import platform

import jax

from jaxloop._version import __version__
from jaxloop.cli import output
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
    """Add nothing, since `jaxloop info` takes only the flags that all commands share."""


def _installed_version(package: str) -> str | None:
    """Give the version of a package, or None if it is not installed."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def run_command(arguments: argparse.Namespace) -> None:
    """Print the versions of packages, JAX's devices, the precision and the cache's folder."""
    facts = {"jaxloop": __version__, "python": platform.python_version()}
    facts |= {package: _installed_version(package) or "not installed" for package in _PACKAGES}
    facts["backend"] = jax.default_backend()
    facts["devices"] = ", ".join(f"{device.device_kind}:{device.id}" for device in jax.devices())
    facts["precision"] = float_dtype().name
    facts["cache"] = jax.config.jax_compilation_cache_dir or "off"  # type: ignore[attr-defined]
    if arguments.json:
        output.print_json(facts)
    else:
        note = "In Python the precision is float32, unless JAX's jax_enable_x64 is set."
        output.print_lines([*(f"{name:<12}{value}" for name, value in facts.items()), note])
