"""The observables of one chunk of samples, on all local devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxloop.disorder.jobs.pairs import order_from_pairs
from jaxloop.disorder.observables import observe
from jaxloop.disorder.wanted import DRIFT, FLAGS, STANDARD, Wanted
from jaxloop.engine.flags import STANDARD_ERRORS, Flags, rounding
from jaxloop.engine.moments import estimate_with_extras, solve_at
from jaxloop.engine.problem import Problem, label_leaves
from jaxloop.engine.second_derivatives import specific_heat_of, total_susceptibility_of
from jaxloop.methods.kernel import ERRORS, Estimate
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.summation import sum_accurately
from jaxloop.solution import Solution

_LOG_Z_MARGIN = 0.5  # added to the error of ln Z, which few chains underestimate


# ((the values by name, the solution), the flags). The solution is None, unless the user's
# observables must still be applied to each member of a padded stack.
Measured = tuple[tuple[dict[str, Float[Array, "..."]], Solution | None], Flags]


def _misses_aligned_state(problem: Problem, estimate: Estimate) -> Bool[Array, "*shape"]:
    """Tell where the sampled Z is clearly below the weight of all spins up, or all spins down.

    That is impossible for the true Z, and shows that no chain found that state.
    """
    aligned = problem.beta * problem.per_instance(problem.J.sum(-1) + jnp.abs(problem.h.sum(-1)))
    slack = STANDARD_ERRORS * estimate.extras["log_z_error"] + _LOG_Z_MARGIN
    return estimate.log_z + slack < aligned - rounding(aligned) * jnp.abs(aligned)


def values_from_totals(
    wanted: Wanted, problem: Problem, estimate: Estimate, constant: Array
) -> Measured:
    """Compute the observables per spin, and the flags, from the totals that Monte Carlo measured.

    This needs no moments of single spins or edges. `constant` is what clamps, vacancies and the
    offset add to ln Z.
    """
    beta, log_z, totals = problem.beta, estimate.log_z + constant, estimate.extras
    temperature = 1 / jnp.where(beta > 0, beta, 1)
    energy = problem.per_instance(problem.offset) - temperature * totals["log_weight"]
    values = {name: totals[name] for name in ("magnetization", "overlap", *wanted.responses)} | {
        "free_energy": jnp.where(beta > 0, -temperature * log_z, -jnp.inf),
        "energy": energy,
        "entropy": log_z + beta * energy,
        DRIFT: -temperature * totals["log_weight_drift"],
    }
    physical = jnp.isfinite(jnp.asarray(sum(values[x] for x in values if x != "free_energy")))
    physical &= ~_misses_aligned_state(problem, estimate)
    if "susceptibility" in values:  # the chains took each vacancy for a free spin, which adds 1
        values["susceptibility"] -= problem.h.shape[-1] - problem.n_occupied
    values = {name: total / problem.n_occupied for name, total in values.items()}
    flags = Flags(estimate.converged, physical, trapped=jnp.zeros_like(physical))
    return (_with_flags(values, flags, unstable=flags.trapped), None), flags


def _with_flags(values: dict[str, Array], flags: Flags, unstable: Array) -> dict[str, Array]:
    """Return `values` with "unconverged", "unphysical" and "unstable", as floats of 0 or 1."""
    dtype = values["energy"].dtype
    failures = (~flags.converged, ~flags.physical, unstable)
    return values | {name: x.astype(dtype) for name, x in zip(FLAGS, failures, strict=True)}


def _measure(wanted: Wanted, problem: Problem) -> Measured:
    """Solve a batch of samples, and compute the wanted observables and flags of each instance.

    Returns ((values by name, solution), flags). The solution is None, unless the user's observables
    must still be applied to the members of a padded stack.
    """
    if isinstance(problem.kernel, Sampler) and problem.kernel.design.totals_only:
        return values_from_totals(wanted, problem, *estimate_with_extras(problem))
    with_errors = dataclasses.replace(problem, extras=problem.extras | {ERRORS})  # for observables
    solution, flags, extras = solve_at(with_errors, *problem.reduced())
    m = solution.magnetization
    overlap = sum_accurately(m**2, -1) - extras.get("overlap_bias", 0)
    totals = (solution.free_energy, solution.energy, solution.entropy, m.sum(-1), overlap)
    values = dict(zip(STANDARD, totals, strict=True))
    plain = dataclasses.replace(problem, extras=frozenset())
    if "specific_heat" in wanted.responses:
        values["specific_heat"] = specific_heat_of(plain)[0]
    if "susceptibility" in wanted.responses:
        values["susceptibility"] = total_susceptibility_of(plain)
    for name in wanted.responses:
        flags = flags.requiring(jnp.isfinite(values[name]))
    values = {name: total / problem.n_occupied for name, total in values.items()}
    if wanted.overlaps:
        order, is_possible = order_from_pairs(plain, solution, wanted.waves)
        values, flags = values | order, flags.requiring(is_possible)
    if not wanted.is_padded:
        values |= {name: observe(function, solution) for name, function in wanted.functions}
    values = _with_flags(values, flags, extras.get("unstable", jnp.zeros_like(flags.physical)))
    return (values, solution if wanted.is_padded and wanted.functions else None), flags


def _measure_sharded(wanted: Wanted, devices: tuple[Any, ...], problem: Problem) -> Measured:
    """Solve and measure a batch as `_measure` does, with its samples split over the devices."""
    measure = functools.partial(_measure, wanted)
    if len(devices) == 1 or not problem.offset.ndim:
        return measure(problem)
    split = PartitionSpec("samples")
    specs = label_leaves(problem, split, PartitionSpec())
    mesh = Mesh(devices, ("samples",), axis_types=(AxisType.Auto,))
    return jax.shard_map(measure, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)(
        problem
    )


_compiled = bounded_jit(_measure_sharded, static=(0, 1))


def compiled_measurement(wanted: Wanted, devices: tuple[Any, ...]) -> Callable[[Problem], Measured]:
    """Give the jitted function that solves a `Problem` and measures `wanted`, on these devices.

    A user's observables may close over values that change, so with those it is compiled anew for
    each average.
    """
    if wanted.functions:
        return jax.jit(functools.partial(_measure_sharded, wanted, devices))
    return functools.partial(_compiled, wanted, devices)
