"""What a disorder average was made with, and whether a rerun may continue it."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxloop._version import __version__
from jaxloop.disorder.measure import Wanted
from jaxloop.engine.solver import solve_quietly
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph
from jaxloop.io.files import PathLike
from jaxloop.methods.base import Method, options_of
from jaxloop.methods.blocks import BlockMethod
from jaxloop.methods.user import UserMethod
from jaxloop.model import Ising
from jaxloop.solution import Solution
from jaxloop.text.values import shown


def describe(value: Any) -> Any:
    """Plain JSON data. Large things are given by their digest."""
    if isinstance(value, Graph):
        return {"n_spins": value.n_spins, "n_edges": value.n_edges, "edges": describe(value.edges)}
    if isinstance(value, Method):
        options = {name: describe(option) for name, option in options_of(value).items()}
        return options | {"type": type(value).__name__}
    if callable(value):
        return "function"
    if isinstance(value, Solution):
        return describe(value.messages)
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {"type": type(value).__name__} | fields
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    try:
        numbers = np.asarray(value, "<f8")
    except (TypeError, ValueError):  # an option of a user's method, which has a fingerprint too
        return type(value).__name__
    if numbers.ndim or not np.isfinite(numbers):
        return "sha256:" + hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
    return value.item() if hasattr(value, "item") else float(numbers)


def _digest(tree: Any) -> list[float]:
    """A few numbers that change when the arrays do, and not when their rounding does."""
    leaves = [
        np.nan_to_num(np.asarray(x, float).ravel(), posinf=0, neginf=0)
        for x in jax.tree.leaves(tree)
    ]
    return [float(x @ (1.5 + np.cos(np.arange(len(x)))) / max(1, len(x)) ** 0.5) for x in leaves]


def fingerprints(
    models: Ising, beta: Any, wanted: Wanted, method: BlockMethod
) -> dict[str, list[float]]:
    """Functions are recognised by what they return: the first samples, and a made-up solution."""
    prints = {
        "ensemble": _digest((models.J, models.h, models.offset, models.clamped, models.graph.edges))
    }
    if isinstance(method, UserMethod):
        solution = solve_quietly(models, beta, method)
        prints["method"] = _digest((solution.log_z, solution.magnetization, solution.correlation))
    if wanted.functions:

        def made_up(path: Any, leaf: Any) -> jax.Array:
            phase = sum(path[0].name.encode()) + np.arange(leaf.size).reshape(leaf.shape)
            return jnp.asarray(0.3 + 0.6 * np.sin(phase), leaf.dtype)

        shapes = jax.eval_shape(lambda: solve_quietly(models[0], 1.0, method))
        probe = jax.tree.map_with_path(made_up, shapes)
        prints |= {
            f"observable {name!r}": _digest(function(probe)) for name, function in wanted.functions
        }
    return prints


def versions() -> dict[str, str]:
    return {"jaxloop": __version__, "jax": jax.__version__, "numpy": np.__version__}


def _differences(stored: Any, asked: Any, name: str) -> list[str]:
    """Only what the file records is compared, so a later release may add settings."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        return [
            d for key in stored for d in _differences(stored[key], asked.get(key), f"{name}.{key}")
        ]
    return (
        []
        if stored == asked
        else [f"{name.lstrip('.')} was {shown(stored)} and is now {shown(asked)}"]
    )


def check_continues(path: PathLike, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    differences = _differences(stored["settings"], asked["settings"], "")
    for name, old in {} if differences else stored["fingerprints"].items():
        new = asked["fingerprints"].get(name, [])
        if len(new) != len(old) or not np.allclose(old, new, rtol=1e-5, atol=1e-6):
            differences.append(f"the {name} gives other values")
    if differences:
        raise InputError(
            f"The checkpoint {path} was made with other settings: {'; '.join(differences[:3])}. "
            "It is untouched. Restore the settings, or choose another path."
        )
