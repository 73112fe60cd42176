"""What a disorder average was made with, and whether a rerun may continue it."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxloop._version import __version__
from jaxloop.disorder.fingerprints import changed_functions, ensemble_fingerprints
from jaxloop.disorder.job import Job, Json, Study
from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, has_given_positions
from jaxloop.graphs.waves import Waves
from jaxloop.methods.base import Method, options_of
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype
from jaxloop.paths import PathLike
from jaxloop.request import checked_request
from jaxloop.solution import Solution
from jaxloop.text.values import shown

_SIGNIFICANT_ERRORS = 4  # a mean coupling this many standard errors below 0 is an antiferromagnet


def describe(value: Any) -> Any:
    """Convert a setting, such as an ensemble or a method, to plain JSON data.

    Arrays are given by a hash of their values, and functions only as "function".
    """
    if isinstance(value, Graph):
        sizes = {"n_spins": value.n_spins, "n_edges": value.n_edges}
        return sizes | {"edges": describe(value.edges), "positions": _given_positions(value)}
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


def _given_positions(graph: Graph) -> Json:
    """Describe the positions and periods that a user gave to a graph, or give None."""
    if not has_given_positions(graph):
        return None
    return [describe(graph.positions), describe(graph.periods)]


def describe_models(first: Ising, waves: Waves | None) -> dict[str, Json]:
    """Record what the analysis of overlaps must know of the models, judged by the first samples.

    That is their number of spins, the geometry of the correlation lengths, and whether they have
    fields or are antiferromagnets.
    """
    J = np.asarray(checked_request(first, 1.0).J, float)
    return {
        "n_spins": first.graph.n_spins,
        "side": waves and waves.side,
        "spacing": waves.spacing if waves else 1,
        "is_periodic": bool(waves and waves.is_periodic),
        "has_fields": first.clamped is not None or bool(np.any(first.h)),
        "is_antiferromagnet": bool(J.sum() < -_SIGNIFICANT_ERRORS * np.linalg.norm(J)),
    }


def record_of(study: Study, job: Job, keep_samples: bool) -> dict[str, Any]:
    """Build the record that an average stores: its settings, fingerprints and versions."""
    description = job.describe()
    return {
        "settings": {
            "ensemble": describe(study.ensemble),
            "method": describe(description.method),
            "seed": study.seed,
            "beta": None if np.isnan(study.beta).all() else np.asarray(study.beta, float).tolist(),
            "precision": float_dtype().name,
            "observables": list(job.observables),
            "stability": bool(description.stability),
            "keep_samples": bool(keep_samples),
        },
        "fingerprints": ensemble_fingerprints(study) | dict(description.fingerprints),
        "versions": {"jaxloop": __version__, "jax": jax.__version__, "numpy": np.__version__},
        "noise": "independent",
        "sees_padding": False,
        **description.notes,
    }


def _differences(stored: Any, asked: Any, name: str) -> list[str]:
    """List in words each setting that differs between `stored` and `asked`, through nested dicts.

    `name` is the dotted path so far. Only what the file records is compared, so a later release may
    add settings.
    """
    if isinstance(stored, dict) and isinstance(asked, dict):
        # The options of two different types cannot be compared.
        keys = stored if stored.get("type", asked.get("type")) == asked.get("type") else ["type"]
        return [
            d for key in keys for d in _differences(stored[key], asked.get(key), f"{name}.{key}")
        ]
    return (
        []
        if stored == asked
        else [f"{name.lstrip('.')} was {shown(stored)} and is now {shown(asked)}"]
    )


def check_continues(path: PathLike, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    """Raise an InputError unless the run `asked` for may continue the checkpoint at `path`.

    `stored` and `asked` are their records, whose settings and fingerprints must agree.
    """
    settings = stored["settings"]
    if settings["method"].get("type") == "IndependentLoops":  # older files lack a width: it was 1
        settings = settings | {"method": {"width": 1} | settings["method"]}
    if isinstance(ensemble := settings.get("ensemble"), dict):  # older files lack these
        settings = settings | {"ensemble": {"vacancies": None, "strengths": None} | ensemble}
    differences = _differences(settings, asked["settings"], "")
    differences = differences or changed_functions(stored["fingerprints"], asked["fingerprints"])
    if differences:
        raise InputError(
            f"The checkpoint {path} was made with other settings: {'; '.join(differences[:3])}. "
            "It is untouched. Restore the settings, or choose another path."
        )
