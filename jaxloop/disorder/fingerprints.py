"""Numbers that change when a user's function does, so that a checkpoint can refuse it.

A function is recognised by what it returns for fixed inputs, and by its traced program. Inputs
can miss a rare event, and a program can be compared only under the versions that traced it.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxloop._version import __version__
from jaxloop.disorder.job import Study
from jaxloop.disorder.observables import Functions
from jaxloop.disorder.sources import user_functions_of
from jaxloop.disorder.spin_observables import SpinObservables, first_sample, probed_values
from jaxloop.engine.solver import solve_quietly
from jaxloop.methods.user import UserMethod
from jaxloop.model import Ising
from jaxloop.numerics.seeds import random_key
from jaxloop.numerics.traces import all_equations, embedded_numbers

Fingerprints = dict[str, list[float]]

PROGRAM_OF = "program of the "
THESE_VERSIONS = f" (jaxloop {__version__}, jax {jax.__version__})"
_PROBED_VALUES, _PROBED_SAMPLES, _PROBED_SOLUTIONS = 2**18, 256, 64
_MOMENTS = ("magnetization", "correlation")


def weighted_sum(array: Any) -> float:
    """Reduce an array to one weighted sum, in which NaN and infinity count as 0.

    The sum changes when the array does. Unlike a hash, it barely changes with rounding.
    """
    x = np.nan_to_num(np.asarray(array, float).ravel(), posinf=0, neginf=0)
    return float(x @ (1.5 + np.cos(np.arange(len(x)))) / max(1, len(x)) ** 0.5)


def _digest(tree: Any) -> list[float]:
    """Give the `weighted_sum` of each array of a pytree."""
    return list(map(weighted_sum, jax.tree.leaves(tree)))


def _digest_models(models: Ising) -> list[float]:
    """Give a checksum for each array of these models: its leaves, and its graph's edges."""
    return _digest((models, models.graph.edges))


def _holds_only_numbers(value: Any) -> bool:
    """Tell whether every leaf of a pytree is a Python int or float."""
    return all(isinstance(x, int | float) for x in jax.tree.leaves(value))


def digest_program(function: Callable[..., Any], example: Any) -> list[float]:
    """Trace `function` on `example`, and give numbers that change when its program does.

    They are 8 bytes of a hash of the operations, their inputs by name and the scalar constants, and
    then a checksum for each larger constant.
    """
    closed = jax.make_jaxpr(function)(example)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(example)]
    names = dict(zip(map(id, closed.jaxpr.invars), paths, strict=True))
    steps = [
        (
            equation.primitive.name,
            [names.get(id(x)) for x in equation.invars],
            sorted((name, x) for name, x in equation.params.items() if _holds_only_numbers(x)),
        )
        for equation in all_equations(closed.jaxpr)
    ]
    arrays = [
        jax.random.key_data(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x
        for x in (*closed.consts, *embedded_numbers(closed.jaxpr))
    ]
    scalars = [f"{x:.7g}" for x in _digest([x for x in arrays if x.size == 1])]
    text = hashlib.sha256(repr((steps, scalars)).encode()).digest()
    return [*map(float, text[:8]), *_digest([x for x in arrays if x.size != 1])]


def _synthetic_result(shapes: Any, scale: float = 1.0, shift: float = 0.0) -> Any:
    """Fill the `shapes` of a `Solution` or `GroundState` with fixed, arbitrary numbers.

    `scale` multiplies them, though moments stay within [-1, 1]. Another `shift` gives other
    numbers.
    """

    def values(path: Any, leaf: Any) -> jax.Array:
        phase = shift + sum(path[0].name.encode()) + np.arange(leaf.size).reshape(leaf.shape)
        factor = np.clip(scale, -1.1, 1.1) if path[0].name in _MOMENTS else scale
        return jnp.asarray(factor * (0.3 + 0.6 * np.sin(phase)), leaf.dtype)

    return jax.tree.map_with_path(values, shapes)


def observable_fingerprints(functions: Functions, model: Ising, shapes: Any) -> Fingerprints:
    """Fingerprint the user's observables, by their values on synthetic results and by their code.

    `shapes` are those of a result for `model`. The keys are the titles that an error message shows.
    """
    size = model.graph.n_spins + model.graph.n_edges
    count = int(np.clip(_PROBED_VALUES // size, 2, _PROBED_SOLUTIONS))
    scales = np.geomspace(0.1, 4 * size, count) * (-1) ** np.arange(count)
    probes = [_synthetic_result(shapes, scale, math.sqrt(k)) for k, scale in enumerate(scales)]
    many = jax.tree.map(lambda *x: np.stack(x), *probes)
    fingerprints = {}
    for name, function in functions:
        title = f"observable {name!r}"
        fingerprints[title] = _digest(function(_synthetic_result(shapes)))
        fingerprints[f"{title}, on further inputs,"] = _digest(jax.vmap(function)(many))
        fingerprints[f"{PROGRAM_OF}{title}{THESE_VERSIONS}"] = digest_program(function, shapes)
    return fingerprints


def spin_observable_fingerprints(observables: SpinObservables, first: Ising) -> Fingerprints:
    """Fingerprint the user's functions of states, by their values and by their code."""
    sample, state = first_sample(first), jnp.ones_like(first.h[0])
    values = probed_values(observables, sample)
    program = digest_program(lambda x: observables(*x), (sample, state, state))
    return {f"spin observable {name!r}": _digest(x) for name, x in values.items()} | {
        f"{PROGRAM_OF}dict of spin observables{THESE_VERSIONS}": program
    }


def ensemble_fingerprints(study: Study) -> Fingerprints:
    """Fingerprint the first samples, and any of the user's functions that draw them."""
    first, source, seed = study.first, study.source, study.seed
    fingerprints = {"ensemble": _digest_models(first)}
    functions = user_functions_of(study.ensemble, first)
    if functions:
        size = first.graph.n_spins + first.graph.n_edges
        count = int(np.clip(_PROBED_VALUES // size, 2, _PROBED_SAMPLES))
        fingerprints["ensemble, in further samples,"] = _digest_models(
            source(seed, np.arange(count))[0]
        )
    for title, function in functions.items():
        fingerprints[f"{PROGRAM_OF}{title}{THESE_VERSIONS}"] = digest_program(
            function, random_key(0)
        )
    return fingerprints


def method_fingerprints(study: Study, method: UserMethod) -> Fingerprints:
    """Fingerprint a user's method by its results on the first samples."""
    solution = solve_quietly(study.first, study.beta, method)
    return {"method": _digest((solution.log_z, solution.magnetization, solution.correlation))}


def changed_functions(stored: Fingerprints, asked: Fingerprints) -> list[str]:
    """List in words which `stored` fingerprints differ from those of the call now `asked` for.

    A program's fingerprint is skipped if other versions of jaxloop or JAX made it.
    """
    changes = []
    for name, old in stored.items():
        is_program, new = name.startswith(PROGRAM_OF), asked.get(name, [])
        if is_program and not name.endswith(THESE_VERSIONS):
            continue
        if len(new) != len(old) or not np.allclose(old, new, rtol=1e-5, atol=1e-6):
            title = name.removeprefix(PROGRAM_OF).removesuffix(THESE_VERSIONS)
            changes.append(
                f"the {title} {'has other code' if is_program else 'gives other values'}"
            )
    return changes
