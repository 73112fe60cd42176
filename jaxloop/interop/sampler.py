"""The dimod sampler. This module needs dimod, so it is imported only on demand."""

import inspect
import warnings
from typing import Any

import dimod
import numpy as np
import scipy.sparse

from jaxloop.errors import InputError, JaxloopWarning, check_integer, check_number
from jaxloop.ground.solver import ground_state
from jaxloop.interop.conversions import from_dimod
from jaxloop.numerics.arrays import precision
from jaxloop.numerics.devices import double_precision_notice

_FIELDS_OF_ALL_READS = ("lower_bound", "hits", "runs")
_STATES_PER_READ = 8  # since many low states are one flip from a lower one
# The arguments of dwave-samplers that tune its algorithms, or end them early. Ours need none.
_WITHOUT_EFFECT = (
    *("beta_range", "beta_schedule", "beta_schedule_type", "num_sweeps_per_beta"),
    *("randomize_order", "proposal_acceptance_criteria", "interrupt_function"),
    *("tenure", "num_restarts", "energy_threshold", "lower_bound_z", "large_sparse_opt"),
    *("coefficient_z_first", "coefficient_z_restart", "initial_states_generator"),
)
_TRANSLATED = ("num_reads", "num_sweeps", "timeout", "initial_states")
_IN_FLOAT32 = (
    "For float32, call jl.ground_state(jl.interop.from_dimod(bqm)), or `jaxloop ground --float32`."
)


def _in_our_terms(options: dict[str, Any], num_reads: int) -> dict[str, Any]:
    """Translate a call's keywords into the options of `ground_state`."""
    ours = {name: x for name, x in options.items() if name not in _WITHOUT_EFFECT + _TRANSLATED}
    if options.get("num_sweeps") is not None:
        ours.setdefault("max_sweeps", max(1, check_integer("num_sweeps", options["num_sweeps"], 0)))
    if options.get("timeout") is not None:  # in milliseconds for each read
        ours.setdefault("time_limit", check_number("timeout", options["timeout"]) * num_reads / 1e3)
    seed = ours.get("seed", 0)
    if seed is None:  # in dimod's samplers, None asks for a random seed
        ours["seed"] = int(np.random.default_rng().integers(2**31))
    elif isinstance(seed, int | np.integer) and 2**31 <= seed < 2**32:
        ours["seed"] = int(np.random.default_rng(seed).integers(2**31))
    ours.setdefault("n_states", 1 if num_reads == 1 else _STATES_PER_READ * num_reads)
    return ours


def _initial_spins(bqm: Any, initial_states: Any) -> np.ndarray:
    """Convert states in any of dimod's forms to rows of spins, in the order of the variables."""
    if initial_states is None:
        return np.zeros((0, bqm.num_variables), np.int8)
    values, labels = dimod.as_samples(initial_states)
    if set(labels) != set(bqm.variables) or not np.isin(values, (-1, 0, 1)).all():
        raise InputError("initial_states must give each of the model's variables 0, 1 or -1.")
    column = {label: k for k, label in enumerate(labels)}
    return np.where(values[:, [column[x] for x in bqm.variables]] > 0, 1, -1).astype(np.int8)


def _is_local_minimum(bqm: Any, spins: np.ndarray) -> np.ndarray:
    """Tell for each state whether no single flip lowers its energy."""
    h, (i, j, J), _ = bqm.change_vartype("SPIN", False).to_numpy_vectors(list(bqm.variables))
    matrix = scipy.sparse.csr_array((J, (i, j)), (len(h), len(h)))
    matrix += matrix.T
    return (spins * (h + spins @ matrix) <= 1e-13 * (abs(h) + abs(matrix).sum(axis=0))).all(axis=1)


class GroundStateSampler(dimod.Sampler):
    """A dimod sampler whose reads are the lowest local minima that `ground_state` finds."""

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The keywords that `sample` accepts, each with an empty list of related properties."""
        options = list(inspect.signature(ground_state).parameters)[1:]
        return {name: [] for name in (*_TRANSLATED, *options, *_WITHOUT_EFFECT)}

    @property
    def properties(self) -> dict[str, Any]:
        """An empty dict: dimod requires this attribute, and the sampler has nothing to report."""
        return {}

    def sample(self, bqm: Any, *, num_reads: int | None = None, **options: Any) -> Any:
        """Search for the low states of `bqm` in float64, and return a `dimod.SampleSet`.

        `dimod_sampler` describes the keywords and the reads.
        """
        options = self.remove_unknown_kwargs(**options)
        given = _initial_spins(bqm, options.get("initial_states"))
        num_reads = max(1, len(given)) if num_reads is None else num_reads
        ours = _in_our_terms(options, check_integer("num_reads", num_reads, 1))
        terms = dimod.BinaryQuadraticModel(bqm, dtype=float)
        if not bqm.num_variables:
            terms.add_variable()  # a model needs a spin, which is left out again below
        if notice := double_precision_notice():
            warnings.warn(f"{notice} {_IN_FLOAT32}", JaxloopWarning, stacklevel=2)
        with precision(is_double=True):
            found = ground_state(from_dimod(terms), **ours)
        spins = np.asarray(found.states[found.energies != np.inf])
        is_kept = _is_local_minimum(terms, spins) | (np.arange(len(spins)) == 0)
        spins = np.vstack([spins[is_kept, : bqm.num_variables], given])
        spins = spins[np.sort(np.unique(spins, return_index=True, axis=0)[1])]
        states = spins if bqm.vartype is dimod.SPIN else (1 + spins) // 2
        labels = list(bqm.variables)
        energies = bqm.energies((states, labels))
        # A state that the caller gave takes the place of a higher one that was found.
        lowest = np.argsort(energies, kind="stable")[: min(num_reads, is_kept.sum())]
        rows = lowest[np.sort(np.arange(num_reads) % len(lowest))]
        rounding = 1e-14 * (abs(found.energy) + abs(terms.offset))
        is_first = (abs(energies[rows] - energies[0]) <= rounding) & (
            energies[0] <= energies.min() + rounding
        )
        vectors = {x: is_first & getattr(found, x) for x in ("proven", "converged")}
        vectors |= {x: np.full(len(rows), getattr(found, x)) for x in _FIELDS_OF_ALL_READS}
        info = {"method": found.method, "interrupted": found.interrupted}
        info["ignored"] = [name for name in _WITHOUT_EFFECT if name in options]
        labelled = (states[rows], labels)
        return dimod.SampleSet.from_samples_bqm(labelled, bqm, info=info, **vectors)
