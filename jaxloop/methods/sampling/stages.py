"""A run in stages: tune the ladder, rest, measure two halves, and double until done."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxloop.methods.sampling.design import Design
from jaxloop.methods.sampling.kernel import Kernel, Spins
from jaxloop.methods.sampling.ladder import (
    Ladder,
    Lengths,
    first_lengths,
    measured_lengths,
    place_rungs,
)
from jaxloop.methods.sampling.measuring import Centres, Means, Meter, Probe, merge_pairs
from jaxloop.methods.sampling.noise import Stream
from jaxloop.methods.sampling.tempering import (
    Chains,
    start_chains,
)

# The shares of the burn-in after which the ladder is tuned. In the other half it stays fixed.
_TUNING_DIVISORS = (16, 16, 8, 4)
_MIRROR_STAGE = 1
_FIRST_HALF = len(_TUNING_DIVISORS) + 1


class Schedule(NamedTuple):
    """The options that are data, and so cause no compilation. Each is a scalar."""

    seed: Any
    burn_in: Any
    half: Any  # of the measured sweeps
    interval: Any
    burn_in_interval: Any
    max_sweeps: Any
    target: Any
    tol: Any


class Run(NamedTuple):
    chains: Chains
    ladder: Ladder
    centres: Centres
    halves: tuple[Means, Means]
    counts: tuple[Int[Array, " S"], Int[Array, " S"]]  # of the measurements in each half
    sweeps: Int[Array, " S"]  # all that led to these halves
    done: Bool[Array, " S"]


class _Progress(NamedTuple):
    stage: Int[Array, ""]
    measured: Int[Array, ""]  # the sweeps since the burn-in
    goes_on: Bool[Array, ""]
    lengths: Lengths  # from which the next stage's ladder is made
    run: Run
    verdict: Any


def select(flags: Array, chosen: Any, other: Any) -> Any:
    """`flags` is a scalar, or has an entry for each sample."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(flags.reshape(flags.shape + (1,) * (a.ndim - flags.ndim)), a, b)

    return jax.tree.map(pick, chosen, other)


def turned_over(kernel: Kernel, spins: Spins, is_due: Bool[Array, ""]) -> Spins:
    """Cooling orders all chains along their fields, even if the other phase is the stable one.

    With half of them turned over, they agree only if they can leave a phase.
    """
    return kernel.select(is_due & (np.arange(spins.shape[1]) % 2 == 1), -spins, spins)


def _stage_length(schedule: Schedule, stage: Array, measured: Array) -> Array:
    tuning = [schedule.burn_in // divisor for divisor in _TUNING_DIVISORS]
    doubling = jnp.minimum(measured, schedule.max_sweeps - measured)
    lengths = [*tuning, schedule.burn_in - sum(tuning), schedule.half, schedule.half, doubling]
    return jnp.stack(lengths)[jnp.minimum(stage, len(lengths) - 1)]


def run_stages(
    kernel: Kernel,
    probe: Probe,
    stream: Stream,
    requested: Float[Array, " T"],
    design: Design,
    schedule: Schedule,
    judge: Callable[[Run], tuple[Any, Bool[Array, " S"]]] | None = None,
    axis_name: str | None = None,
) -> tuple[Run, Any]:
    """One loop serves all stages, so that the sweep compiles once.

    While a sample is not done, its run doubles, and its first quarter counts as burn-in. Samples
    that are vmapped under `axis_name` go on together; those that are done keep their means.
    `judge` gives a verdict and who is done. Its last verdict is returned, so it compiles once too.
    """
    lengths = first_lengths(kernel.typical_pull(), design.rungs.total)
    ladder = Ladder(lengths.length, jnp.zeros(len(requested), jnp.int32))  # until the first stage
    chains, meter = start_chains(kernel, stream), Meter(kernel, probe, stream, ladder, design)
    empty, none = meter.no_means(chains), jnp.zeros(kernel.n_samples, jnp.int32)
    start = Run(chains, ladder, meter.no_centres(), (empty, empty), (none, none), none, none > 0)

    def by_independent_chain(run: Run) -> Run:
        if design.cluster_move != "houdayer":
            return run
        return run._replace(halves=(merge_pairs(run.halves[0]), merge_pairs(run.halves[1])))

    def run_stage(state: _Progress) -> _Progress:
        stage, measured, _, lengths, run, verdict = state
        sweeps, is_measured = _stage_length(schedule, stage, measured), stage >= _FIRST_HALF
        interval = jnp.where(is_measured, schedule.interval, schedule.burn_in_interval)
        ladder = place_rungs(requested, lengths, design.rungs.n_hot)
        chains, means, count, balance = Meter(kernel, probe, stream, ladder, design).measure(
            run.chains, run.centres, sweeps, interval, is_measured
        )
        if design.has_target and kernel.has_fields:
            spins = turned_over(kernel, chains.spins, stage == _MIRROR_STAGE)
            chains = chains._replace(spins=spins)
        acceptance = means.acceptance.mean(axis=(0, 2)).astype(jnp.float32)
        tuned = measured_lengths(lengths.pull, ladder, acceptance)
        lengths = select((stage < len(_TUNING_DIVISORS)) & (count > 0), tuned, lengths)
        # Measured halves share the centres of their totals.
        shift = jnp.where(is_measured, 0, means.totals.mean(axis=-1)).astype(jnp.float32)
        centres = Centres(run.centres.totals + shift, balance)
        latest = ((run.halves[1], means), (run.counts[1], none + count), run.sweeps + sweeps)
        halves, counts, total = select(run.done, (run.halves, run.counts, run.sweeps), latest)
        run = Run(chains, ladder, centres, halves, counts, total, run.done)
        measured += jnp.where(is_measured, sweeps, 0)
        goes_on = stage <= _FIRST_HALF
        if judge is not None:
            verdict, is_done = judge(by_independent_chain(run))
            run = run._replace(done=run.done | (~goes_on & is_done))
            n_waiting = (~run.done).sum(dtype=jnp.int32)
            n_waiting = n_waiting if axis_name is None else lax.psum(n_waiting, axis_name)
            goes_on |= (n_waiting > 0) & (schedule.max_sweeps - measured >= (measured + 1) // 2)
        return _Progress(stage + 1, measured, goes_on, lengths, run, verdict)

    shapes = judge and jax.eval_shape(judge, by_independent_chain(start))[0]
    verdict = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = _Progress(jnp.int32(0), jnp.int32(0), jnp.array(True), lengths, start, verdict)
    last = lax.while_loop(lambda state: state.goes_on, run_stage, first)
    return by_independent_chain(last.run), last.verdict
