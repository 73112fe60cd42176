"""What `Chains` computes for one sample. The model may change from one call to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8, UInt32

from jaxloop.numerics.arrays import take
from jaxloop.numerics.control import counted_loop
from jaxloop.numerics.hashing import digest
from jaxloop.sampling.driver import ChainState, Driver, LadderTuning
from jaxloop.sampling.kernels import real_kernel
from jaxloop.sampling.kernels.base import in_row_order, in_spin_order
from jaxloop.sampling.kernels.plain import plain_kernel
from jaxloop.sampling.kernels.real import LARGEST_FIELD
from jaxloop.sampling.layout import Layout
from jaxloop.sampling.noise import open_stream

# With tempering, beta = 0 stands at this share of the largest beta. Clamps still hold there, and
# no field does, since fields are cut off at a size that already fixes their spins.
_HOTTEST, _STRONGEST_FIELD = 1e-27, 1e20
_STRONGEST_COUPLING = 1e15  # times beta, with tempering: sums of squares must fit float32
_LEAST_ROUNDS = 32  # between two tunings of the ladder


class Sample(NamedTuple):
    """The inputs of one sample's chains: its layout, couplings, fields, clamps and betas."""

    layout: Layout
    J: Float[Array, " E"]
    h: Float[Array, " N"]
    clamped: Float[Array, " N"]
    beta: Float[Array, " T"]


class Held(NamedTuple):
    """The state of one sample's chains, which `Chains` keeps between calls."""

    spins: Int8[Array, "N L"]
    position: Int[Array, " T"]  # the rung of each beta
    seed: UInt32[Array, ""]
    tuning: LadderTuning | None
    model_digest: UInt32[Array, ""]  # a hash of beta, J, h and the clamps
    changed_at: UInt32[Array, ""]  # the time at which that hash last changed


def sample_floats(sample: Sample, n_lanes: int) -> int:
    """Estimate the floats of working memory that the chains of one sample need."""
    return 2 * sample.h.shape[-1] * n_lanes + 12 * sample.J.shape[-1]


def is_in_range(J: Any, h: Any, beta: Any, is_tempered: bool, backend: Any = jnp) -> Any:
    """Tell whether the chains can work with these values in float32. A NaN is out of range.

    Each array has one last axis after those of the batch. `backend` is `jax.numpy`, or NumPy
    for values on the host.
    """
    coupling, field = (backend.abs(x).max(axis=-1, initial=0) for x in (J, h))
    is_valid = (beta >= 0).all(axis=-1) & (backend.maximum(coupling, field) < LARGEST_FIELD)
    if is_tempered:
        is_valid &= coupling * beta.max(axis=-1) < _STRONGEST_COUPLING
    return is_valid


def _checked(sample: Sample, is_tempered: bool) -> tuple[Sample, Bool[Array, ""]]:
    """Convert a sample to the float32 form that the kernels take, and tell whether it is valid.

    It is invalid if a beta is negative or NaN, or if J or h is NaN or too large. Its J, h and beta
    are then set to 0.
    """
    layout = sample.layout
    J, h, clamped, beta = (x.astype(jnp.float32) for x in sample[1:])
    J = jnp.where(jnp.arange(len(J), dtype=jnp.int32) < layout.sizes[1], J, 0)
    is_valid = is_in_range(J, h, beta, is_tempered)
    J, h, beta = (jnp.where(is_valid, x, 0) for x in (J, h, beta))
    # An optimizer's weight decay may have shrunk the clamps.
    return Sample(layout, J, jnp.where(clamped == 0, h, 0), jnp.sign(clamped), beta), is_valid


def _driver(sample: Sample, seed: Array, n_lanes: int, n_rungs: int | None) -> tuple[Driver, Array]:
    """Build the `Driver` of a sample, and give it with a hash of the sample's values.

    The noise depends on that hash. If `n_rungs` is None, the chains are not tempered.
    """
    layout, J, h, clamped, beta = sample
    model_digest = digest(0, beta, J, h, clamped)
    stream = open_stream(seed, model_digest, n_lanes)
    clamps = LARGEST_FIELD * clamped  # a field that nothing can outweigh
    if n_rungs is None:
        return Driver(plain_kernel(layout, h, clamps, J, n_lanes), stream, beta), model_digest
    largest = beta.max()
    shares = jnp.sort(jnp.where(largest > 0, beta / largest, 1).clip(_HOTTEST))
    B = jnp.clip(largest * h, -_STRONGEST_FIELD, _STRONGEST_FIELD)
    kernel = real_kernel(layout, B + clamps, largest * J)
    return Driver(kernel, stream, shares, n_rungs), model_digest


def _with_clamps(sample: Sample, spins: Int8[Array, "N L"]) -> Int8[Array, "N L"]:
    """Set the clamped spins to their clamps' values in all lanes."""
    return jnp.where(sample.clamped[:, None] == 0, spins, sample.clamped[:, None].astype(jnp.int8))


def _visible_spins(
    sample: Sample, spins: Int8[Array, "N L"], is_valid: Array
) -> Int8[Array, "N L"]:
    """Give the spins as the user sees them: with the clamps applied, and 0 where they are void.

    They are void in a stack's padding, and in all of a sample that is not valid.
    """
    is_real = jnp.arange(len(spins), dtype=jnp.int32) < sample.layout.sizes[0]
    return jnp.where(is_valid & is_real[:, None], _with_clamps(sample, spins), 0)


def _positions(sample: Sample, driver: Driver, tuning: LadderTuning | None) -> Int[Array, " T"]:
    """Give the rung of each of the sample's betas, in the order in which the user gave them."""
    position = driver.lanes(tuning).ladder.position
    return position if tuning is None else take(position, jnp.argsort(jnp.argsort(sample.beta)))


def start(
    sample: Sample,
    seed: Array,
    given: Int8[Array, "T C N"] | None,
    n_chains: int,
    n_rungs: int | None,
) -> Held:
    """Create one sample's chains, from random states or from the `given` ones for each beta.

    A rung between the betas takes the `given` states of the nearest beta's rung. If `n_rungs` is
    None, the chains are not tempered.
    """
    sample, is_valid = _checked(sample, n_rungs is not None)
    count = n_rungs or len(sample.beta)
    driver, model_digest = _driver(sample, seed, count * n_chains, n_rungs)
    state = driver.start()
    spins = in_spin_order(driver.kernel, state.spins)
    position = _positions(sample, driver, state.tuning)
    if given is not None:
        nearest = jnp.abs(jnp.arange(count, dtype=jnp.int32)[:, None] - position).argmin(axis=1)
        spins = take(given, nearest).reshape(count * n_chains, -1).T
    spins = _visible_spins(sample, spins, is_valid)
    return Held(spins, position, seed, state.tuning, model_digest, jnp.uint32(0))


def advance(sample: Sample, held: Held, time: UInt32[Array, ""], n_sweeps: Array) -> Held:
    """Run `n_sweeps` further sweeps of one sample's chains, which have had `time` so far.

    Clamped spins are set first. With tempering, swaps follow each sweep, and the ladder is retuned
    now and then, most often just after the model has changed.
    """
    n_rungs = held.tuning and len(held.tuning.lengths.knots)
    sample, is_valid = _checked(sample, n_rungs is not None)
    driver, model_digest = _driver(sample, held.seed, held.spins.shape[1], n_rungs)
    changed_at = jnp.where(model_digest == held.model_digest, held.changed_at, time)
    state = ChainState(
        in_row_order(driver.kernel, _with_clamps(sample, held.spins)), held.tuning, {}
    )

    def tempered_round(k: Array, state: ChainState) -> ChainState:
        assert state.tuning is not None
        now = time + jnp.uint32(k)
        # Tuning disturbs the equilibrium, so it grows rarer while the model stays the same.
        patience = jnp.maximum(_LEAST_ROUNDS, ((now - changed_at) // 2).astype(jnp.int32))
        return driver.step(driver.retune(state, state.tuning.n_rounds >= patience), now, 1)

    if n_rungs is None:
        state = driver.step(state, time, n_sweeps)
    else:
        state = counted_loop(n_sweeps, tempered_round, state)
    spins = _visible_spins(sample, in_spin_order(driver.kernel, state.spins), is_valid)
    position = _positions(sample, driver, state.tuning)
    return Held(spins, position, held.seed, state.tuning, model_digest, changed_at)
