"""Monte Carlo's options, and the sampler that they give for a request."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxloop.errors import InputError, check_integer, check_number, check_target
from jaxloop.graphs.graph import GraphStack
from jaxloop.methods.base import DefaultCount
from jaxloop.methods.built_in import BuiltIn, named_method
from jaxloop.methods.route import Route
from jaxloop.methods.sampling.design import (
    Design,
    StrongestSample,
    cluster_move_for,
    find_strongest_sample,
    kernel_for,
    local_field_sizes,
)
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.batching import ceil_div
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.seeds import Seed, as_seed, seed_array
from jaxloop.request import Request, known_values
from jaxloop.sampling.kernels.packed import WORD
from jaxloop.sampling.ladder import SPACING, Rungs, count_rungs, count_rungs_by_size
from jaxloop.sampling.overlaps import TESTED_BINS
from jaxloop.sampling.schedules import Schedule, stage_ends

_MAX_INTERVAL = 10
_LEAST_BURN_IN = 40  # ln Z needs typical states before its sums begin, even without a burn-in
_BUDGET = 256  # the default `max_sweeps`, in multiples of `sweeps`
_MOST_PACKED_FLOATS = 2**27  # in one chain set
_LEAST_WORK_FOR_PHASES = 2**17  # measured sweeps times lanes


class _Preset(NamedTuple):
    """Settings of the sampler that differ between single instances and disorder averages."""

    measurements: int  # in each chain, where the sweeps allow a pause between them
    spacing: float  # the thermodynamic length between two rungs
    sweeps_hot_rungs_less: bool
    moves_clusters: bool  # which needs many chains to fill its lanes


_FOR_INSTANCES = _Preset(250, SPACING, sweeps_hot_rungs_less=False, moves_clusters=True)
# These make each sample's values noisier, which costs an average less than it saves.
_FOR_AVERAGES = _Preset(100, 2.0, sweeps_hot_rungs_less=True, moves_clusters=False)


@named_method
class MonteCarlo(BuiltIn):
    """Monte Carlo, "mc": sampling with parallel tempering, on any graph.

    One ladder of temperatures serves all betas of a call. The spread between independent chains
    gives the standard errors. The solution's `residual` is the largest split R-hat minus 1, and
    its `iterations` are the sweeps that ran.

    Args:
        seed: The seed of the chains: an integer or a JAX key. Each sample of a batch gets its own
            noise from it, and so does each other model or beta.
        sweeps: The number of measured sweeps; with a `target`, the least number.
        burn_in: The number of sweeps before those. Below 40, it borrows up to 5% of them.
        chains: The number of independent chains, at least 2; few widen the errors. Unless you set
            it, a disorder average uses 4 for each sample where that is enough.
        rungs: The number of temperatures from beta = 0 to the largest beta; each further beta adds
            one. None takes as many as the model and the betas need.
        tol: The largest `residual` that counts as converged. Convergence also needs no drift of the
            energy, and swaps between all rungs.
        target: The RMS standard error to reach, in the magnetizations and in the correlations. The
            run doubles until it gets there, and an instance that does not is unconverged. None
            runs `sweeps` sweeps.
        max_sweeps: The budget of a run with a target, without the burn-in. None is 256 `sweeps`.
        interval: The number of sweeps from one round of swaps and measurements to the next. None is
            `sweeps` / 250, or `sweeps` / 100 in a disorder average, and from 1 to 10.

    Examples:
        >>> import jaxloop as jl
        >>> model = jl.Ising(jl.graphs.chain(3), J=0.5)
        >>> solution = jl.solve(model, 1.0, jl.MonteCarlo(target=2e-3))
        >>> print(f"{solution.correlation[0]:.2f}", solution.converged)  # tanh(0.5)
        0.46 True
    """

    seed: Seed = 0
    sweeps: int = DefaultCount(1000)
    burn_in: int = DefaultCount(500)
    chains: int = DefaultCount(32)
    rungs: int | None = None
    tol: float = 0.1
    target: float | None = None
    max_sweeps: int | None = None
    interval: int | None = None

    name: ClassVar[str] = "mc"

    def __post_init__(self) -> None:
        """Check the options, and turn a JAX key into an integer seed."""
        object.__setattr__(self, "seed", as_seed(self.seed))
        check_integer("sweeps", self.sweeps, 2, 2**29)
        check_integer("burn_in", self.burn_in, 0, 2**29)
        check_integer("chains", self.chains, 2)
        check_number("tol", self.tol)
        if self.rungs is not None:
            check_integer("rungs", self.rungs, 2)
        if self.target is not None:
            check_target(self.target)
        if self.max_sweeps is not None:
            check_integer("max_sweeps", self.max_sweeps, self.sweeps, 2**29)
            if self.target is None:
                raise InputError("max_sweeps is the budget for a target. Set target=, or sweeps=.")
        if self.interval is not None:
            check_integer("interval", self.interval, 1, 2**29)

    @property
    def advice(self) -> str:  # type: ignore[override]
        """What a warning advises the user to change when a run has not converged."""
        if self.target is None:
            return (
                "The chains disagree or still drift, so they are not in equilibrium, and the "
                "errors may be too small. Raise sweeps, burn_in or rungs, or set a target."
            )
        return (
            f"The chains did not reach equilibrium and the target {self.target:g}. "
            "Raise max_sweeps, chains or rungs."
        )

    def takes_stack(self, stack: GraphStack) -> bool:
        """Tell whether a stack of different graphs can be solved as one batch: always True."""
        return True

    def route(self, request: Request) -> Route:
        """Design the sampler for a request, and give the route that runs it.

        A batch of at least 32 samples with couplings 0 and +-J in zero field is packed into bits,
        if that fits in memory.
        """
        graph, (J, h, _) = request.graph, known_values(request)
        is_batch = np.prod(np.shape(request.J)[:-1]) >= WORD
        has_fields = bool(is_traced(h) or request.is_clamped or np.any(h))
        may_pack = is_batch and not has_fields and not is_traced(J)
        kernel = kernel_for(graph, np.abs(J)) if may_pack else "real"
        if kernel != "real":
            packed = self.build_sampler(request, kernel=kernel, has_fields=False)
            if packed.chain_set_floats(graph.n_spins, graph.n_edges, False) <= _MOST_PACKED_FLOATS:
                return self.route_of(packed)
        # Only a run with a target is long enough to repay a separate program for zero field.
        return self.route_of(
            self.build_sampler(request, has_fields=has_fields or self.target is None)
        )

    def _count_rungs(
        self, request: Request, strongest: StrongestSample | None, preset: _Preset
    ) -> Rungs:
        """Count the ladder's rungs: from the option `rungs` if set, and else from the model.

        `strongest` is None if the model's values are traced. Then only its size decides.
        """
        n_betas = np.size(request.beta)
        if self.rungs:
            return Rungs(int(self.rungs) + n_betas - 1)
        if strongest is None:
            return Rungs(count_rungs_by_size(request.graph.n_spins, n_betas))
        rungs = count_rungs(local_field_sizes(strongest), strongest.betas, preset.spacing)
        return rungs if preset.sweeps_hot_rungs_less else Rungs(rungs.total)

    def build_sampler(self, request: Request, **design: Any) -> Sampler:
        """Build the `Sampler` for a request, with the rungs and the cluster move that suit it.

        `design` sets further fields of the `Design`.
        """
        preset = _FOR_AVERAGES if design.get("totals_only") else _FOR_INSTANCES
        with np.errstate(all="ignore"):
            strongest = find_strongest_sample(request)
            rungs = self._count_rungs(request, strongest, preset)
            if strongest and preset.moves_clusters and design.get("kernel", "real") == "real":
                design["cluster_move"] = cluster_move_for(request.graph, strongest, self.chains)
        plain = Design(rungs, int(self.chains), self.target is not None, **design)
        intervals = set(self._schedule(plain).intervals.tolist()) if tuning().is_accelerator else ()
        is_plain = plain.totals_only or plain.overlaps or plain.kernel != "real"
        # The search would take longer than a very short run itself.
        is_long = plain.has_target or plain.n_lanes * self.sweeps >= _LEAST_WORK_FOR_PHASES
        fitted = dataclasses.replace(
            plain, usual_intervals=tuple(sorted(intervals)), seeks_phases=is_long and not is_plain
        )
        return Sampler(fitted, int(np.size(request.beta)))

    def route_of(self, sampler: Sampler) -> Route:
        """Give the route on which `sampler` runs for as long as these options say."""
        schedule = self._schedule(sampler.design)
        return Route(self, sampler, constants=schedule, n_sweeps=int(schedule.first_end))

    def _schedule(self, design: Design) -> Schedule:
        """Turn the options into a `Schedule`: the ends of the stages, and the sweeps of a round."""
        preset, n_draws = _FOR_AVERAGES if design.totals_only else _FOR_INSTANCES, design.n_draws
        borrowed = min(self.sweeps // 40, max(0, _LEAST_BURN_IN - self.burn_in) // 2)
        burn_in, half = self.burn_in + 2 * borrowed, self.sweeps // 2 - borrowed
        intervals = [
            self.interval or int(np.clip(sweeps // preset.measurements, 1, _MAX_INTERVAL))
            for sweeps in (2 * self.burn_in, self.sweeps)
        ]
        if n_draws:  # each of which needs a round of its own, of two sweeps or more
            intervals[1] = min(intervals[1], max(2, 2 * half // n_draws))
            half = intervals[1] * ceil_div(max(half, n_draws), intervals[1])
        # The ladder is fixed well before the measurements, and before the tested bins begin.
        tuned_by = min(
            burn_in // 2, (burn_in + 2 * half) >> (TESTED_BINS if design.overlaps else 0)
        )
        if tuning().is_accelerator and tuned_by > 8 * intervals[0]:
            # The first tuning comes after an eighth of that. The host waits less for whole rounds.
            tuned_by -= tuned_by % (8 * intervals[0])
        budget = self.max_sweeps or min(_BUDGET * self.sweeps, 2**29)
        return Schedule(
            seed_array(self.seed),
            stage_ends(tuned_by, burn_in, half, budget if self.target else 0),
            np.array(intervals, np.int32),
            *(np.float32(x) for x in (self.target or 0, min(self.tol, 1e30))),
        )


def unpacked(route: Route, request: Request) -> Route:
    """Give a route of Monte Carlo with one plain run for each sample, and any other as it is.

    The packed kernel suits only whole words of 32 samples, which then share their random numbers.
    """
    method = route.method
    if not isinstance(method, MonteCarlo) or not isinstance(route.kernel, Sampler):
        return route
    return method.route_of(method.build_sampler(request))._replace(fallback=route.fallback)
