"""`Chains`: Markov chains that the user holds and advances."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8
from numpy.typing import ArrayLike

from jaxloop.engine.programs import WIDE_VECTORS, StoredProgram
from jaxloop.errors import InputError, check_integer
from jaxloop.graphs.graph import Graph, GraphStack, per_graph_and_device
from jaxloop.io.archive import load_archive, reporting_damage, save_archive
from jaxloop.io.files import file_bytes
from jaxloop.model import Ising, check_model
from jaxloop.numerics.arrays import checked_beta, is_traced, real_array
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.control import BURST
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.hashing import scramble
from jaxloop.numerics.seeds import Seed, as_seed, seed_array
from jaxloop.paths import PathLike
from jaxloop.sampling import held
from jaxloop.sampling.driver import LadderTuning
from jaxloop.sampling.ladder import Lengths, count_rungs_by_size
from jaxloop.sampling.layout import Layout, lay_out

KIND, VERSION = "jaxloop chains", 1
# The names of the arrays in a file, in the order of the leaves.
_STORED = ("beta", "sweeps", "spins", "position", "seed")
_STORED_LADDER = ("pull", "knots", "length", "acceptance", "n_rounds")
_STORED_MODEL = ("model_digest", "changed_at")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Chains:
    """Markov chains that you hold and advance, as a pytree. `Chains.start` makes them.

    Both `start` and `advance` are pure functions, and work inside `jit`, `scan` and `vmap`. Nothing
    tests whether the chains are in equilibrium: for that, use `solve` or `sample`.

    Attributes:
        beta: The inverse temperatures of the last call, of shape batch + beta's shape.
        sweeps: The number of sweeps since the start, of shape batch.

    Examples:
        >>> import jax
        >>> import jaxloop as jl
        >>> magnet = jl.Ising(jl.graphs.square(4), J=1.0, h=-3.0)
        >>> chains = jl.Chains.start(jax.random.key(0), magnet, beta=5.0, spins=1, tempering=False)
        >>> chains = chains.advance(magnet, n_sweeps=20)
        >>> print(chains.spins.shape, chains.spins.mean())
        (64, 16) -1.0
    """

    beta: Float[Array, "*shape"]
    sweeps: Int[Array, "*batch"]
    _held: held.Held  # each leaf starts with the batch
    _n_chains: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def start(
        cls,
        key: Seed,
        model: Ising,
        beta: ArrayLike = 1.0,
        n_chains: int = 64,
        spins: ArrayLike | None = None,
        tempering: bool = True,
        *,
        rungs: int | None = None,
    ) -> "Chains":
        """Make chains for every sample of a model at every beta.

        Args:
            key: A JAX key or an integer. It decides the noise of all later sweeps too.
            model: One model, or a batch of them.
            beta: The inverse temperature, at least 0: a number, or an array of any shape. Without
                tempering it may be infinite.
            n_chains: The number of chains for each sample and beta.
            spins: The first states, +1 or -1, which broadcast to batch + beta's shape +
                (n_chains, N). None draws them at random. Clamped spins take their clamps' values.
            tempering: With True, each chain is a ladder of temperatures that swap their states,
                which crosses barriers. With False, the chains follow plain heat-bath dynamics.
            rungs: With tempering, the number of temperatures from beta = 0 to the largest beta;
                each further beta adds one. None takes about 1.2 sqrt(N), as a cold model needs.

        Returns:
            The chains, before their first sweep.
        """
        model, n_chains = check_model(model), check_integer("n_chains", n_chains, 1)
        if not isinstance(tempering, bool | np.bool_):
            raise InputError(f"tempering must be True or False, got {tempering!r}.")
        betas = _checked_beta(beta, tempering)
        batch, n_spins = model.batch_shape, model.graph.n_spins
        if 0 in batch + betas.shape:
            raise InputError("The batch or beta is empty. Give at least one sample and one beta.")
        n_rungs = None
        if rungs is not None and not tempering:
            raise InputError("rungs belong to tempering. Leave them out, or set tempering=True.")
        if rungs is not None:
            n_rungs = check_integer("rungs", rungs, 2) + betas.size - 1
        elif tempering:
            n_rungs = count_rungs_by_size(n_spins, betas.size)
        if spins is not None:
            spins = _checked_spins(spins, model, (*batch, *betas.shape, n_chains, n_spins))
        inputs = _inputs(model, jnp.broadcast_to(betas, batch + betas.shape), batch, tempering)
        chains = _start(inputs, seed_array(as_seed(key, "key")), spins, n_chains, n_rungs)
        return chains if model.vacant is None else _without_vacancies(chains, model.vacant)

    def advance(self, model: Ising, n_sweeps: int = 10, beta: ArrayLike | None = None) -> "Chains":
        """Run further sweeps, and return the new chains. These stay as they are.

        Args:
            model: The model of these sweeps. Its J, h and clamps may differ from the last call's
                without a new compilation. Its batch must broadcast to that of the chains.
            n_sweeps: The number of sweeps, each of which updates every free spin once. It may be
                traced.
            beta: The inverse temperatures from now on, which broadcast to the shape of `self.beta`.
                None keeps them.

        Returns:
            The chains after those sweeps.
        """
        n_spins, is_tempered = self._held.spins.shape[-2], self._held.tuning is not None
        if check_model(model).graph.n_spins != n_spins:
            raise InputError(
                f"These chains have {n_spins} spins, and the model {model.graph.n_spins}."
            )
        if not is_traced(n_sweeps):
            n_sweeps = np.int32(check_integer("n_sweeps", n_sweeps, 0, 2**31 - 1))  # type: ignore[assignment]
        elif np.ndim(n_sweeps) or not jnp.issubdtype(jnp.result_type(n_sweeps), jnp.integer):
            raise InputError(f"n_sweeps must be one integer, got {n_sweeps!r}.")
        betas = self.beta
        if beta is not None:
            betas = _broadcast("beta", _checked_beta(beta, is_tempered), self.beta.shape)
        chains, inputs = self, _inputs(model, betas, self.sweeps.shape, is_tempered)
        for count in _in_calls(n_sweeps):
            chains = _advance(chains, inputs, count)
        return chains if model.vacant is None else _without_vacancies(chains, model.vacant)

    @property
    def spins(self) -> Int8[Array, "*shape n_chains N"]:
        """The states, +1 or -1 in int8, of shape batch + beta's shape + (n_chains, N).

        They are 0 at vacancies and in a stack's padding, and for a sample whose traced J, h or beta
        was not valid.
        """
        return _spins(self)

    @property
    def swap_rate(self) -> Float[Array, "*batch"] | None:
        """The lowest recent rate of swaps between two rungs, of shape batch.

        Below about 0.02 the ladder has a gap, and needs more `rungs`. It is NaN before the first
        sweep and for a sample that is not valid, and None without tempering.
        """
        if (ladder := self._held.tuning) is None:
            return None
        is_known = (ladder.n_rounds > 0) & (self._held.spins[..., 0] != 0).any(axis=-1)
        return jnp.where(is_known, ladder.acceptance.min(axis=-1), jnp.nan)

    def save(self, path: PathLike) -> None:
        """Write the chains, without the model, for `Chains.load`.

        Args:
            path: The file, which is in NumPy's .npz format.
        """
        if is_traced(self):
            raise InputError("Chains cannot be saved inside jit. Return them, and save them then.")
        ladder = _STORED_LADDER if self._held.tuning else ()
        arrays = zip(_STORED + ladder + _STORED_MODEL, jax.tree.leaves(self), strict=True)
        save_archive(path, KIND, VERSION, {"n_chains": self._n_chains}, dict(arrays))

    @classmethod
    def load(cls, path: PathLike) -> "Chains":
        """Read chains that `save` wrote. With the same model they go on to the same states.

        Args:
            path: The file.

        Returns:
            The chains.
        """
        with file_bytes(path) as content, reporting_damage():
            header, stored = load_archive(content, KIND, VERSION)
            arrays, ladder = {name: jnp.asarray(x) for name, x in stored.items()}, None
            if "knots" in arrays:
                parts = [arrays[name] for name in _STORED_LADDER]
                ladder = LadderTuning(Lengths(*parts[:3]), *parts[3:])
            beta, sweeps, spins, position, seed = (arrays[name] for name in _STORED)
            state = held.Held(spins, position, seed, ladder, *(arrays[x] for x in _STORED_MODEL))
            return cls(beta, sweeps, state, header["n_chains"])

    def __repr__(self) -> str:
        if not isinstance(self.sweeps, jax.Array | np.ndarray) or is_traced(self):
            return "Chains(...)"
        shape = (*self.beta.shape, self._n_chains, self._held.spins.shape[-2])
        is_tempered = self._held.tuning is not None
        return f"Chains(shape={shape}, tempering={is_tempered}, sweeps={np.max(self.sweeps)})"


def _checked_beta(beta: Any, is_tempered: bool) -> Any:
    """Check beta, and convert it to float32, in which the chains work.

    An infinite beta is allowed only without tempering.
    """
    try:
        is_infinite = False if is_traced(beta) else np.isposinf(beta)
    except (TypeError, ValueError):
        is_infinite = False  # `checked_beta` says what is wrong
    if not np.any(is_infinite):
        return _as_float32(checked_beta(beta))
    if is_tempered:
        raise InputError("No ladder reaches an infinite beta. For T = 0, set tempering=False.")
    finite = _as_float32(checked_beta(np.where(is_infinite, 0, beta)))
    return np.where(is_infinite, np.float32(np.inf), finite)


def _as_float32(beta: Any) -> Any:
    """Convert a finite beta to float32, and raise an `InputError` if it is too large for that."""
    if not is_traced(beta) and (np.asarray(beta) > np.finfo(np.float32).max).any():
        raise InputError("Chains need a beta below 3e38. For T = 0, give inf and tempering=False.")
    return beta.astype(np.float32)


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast `values` to the chains' `shape`, or raise an `InputError` about `name`."""
    try:
        return values if values.shape == shape else jnp.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"{name} has the shape {values.shape}, which does not broadcast to the chains' {shape}."
        ) from None


def _checked_spins(spins: Any, model: Ising, shape: tuple[int, ...]) -> Array:
    """Broadcast the user's first states to `shape`, and check that they are +1 or -1.

    Traced values, vacancies and a stack's padding are not checked.
    """
    values, graph = _broadcast("spins", real_array("spins", spins), shape), model.graph
    if not is_traced((spins, model.vacant)):
        is_wrong = np.broadcast_to(np.abs(np.asarray(spins)) != 1, shape)
        if model.vacant is not None:
            added = tuple(range(len(model.batch_shape), len(shape) - 1))
            is_wrong = is_wrong & np.expand_dims(np.asarray(model.vacant) == 0, added)
        if isinstance(graph, GraphStack):
            is_wrong = np.moveaxis(is_wrong, 0, -2) & graph.spin_mask
        if is_wrong.any():
            raise InputError("spins must be +1 or -1. For data x of 0 and 1, give 2 * x - 1.")
    return values


@per_graph_and_device
def _tables(graph: Graph | GraphStack, is_tempered: bool, dtype: np.dtype) -> tuple[Layout, Array]:
    """Give the graph's layout and a vector of zeros that means "no clamps", both on the device.

    With those zeros in place of None, a first clamp compiles nothing.
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put((lay_out(graph, not is_tempered), np.zeros(graph.n_spins, dtype)))


def _inputs(model: Ising, betas: Any, batch: tuple[int, ...], is_tempered: bool) -> held.Sample:
    """Collect the layout, J, h, clamps and betas, with the model broadcast to the chains' batch."""
    graph = model.graph
    if isinstance(graph, GraphStack) and batch != (len(graph.members),):
        raise InputError(
            f"A stack of {len(graph.members)} graphs cannot have the batch shape {batch}."
        )
    layout, no_clamps = _tables(graph, is_tempered, model.h.dtype)
    clamped = no_clamps if model.clamped is None else model.clamped
    J = _broadcast("The model's J", model.J, (*batch, graph.n_edges))
    h, clamped = (
        _broadcast("The model's h", x, (*batch, graph.n_spins)) for x in (model.h, clamped)
    )
    if not is_traced((J, h, betas)):
        _check_range(graph, np.asarray(J), np.asarray(h), np.asarray(betas), is_tempered)
    return held.Sample(layout, J, h, clamped, betas)


@np.errstate(all="ignore")
def _check_range(
    graph: Graph | GraphStack, J: np.ndarray, h: np.ndarray, betas: np.ndarray, is_tempered: bool
) -> None:
    """Raise an `InputError` for values that the chains cannot work with in float32."""
    J = np.where(graph.edge_mask, J, 0) if isinstance(graph, GraphStack) else J
    if not held.is_in_range(J, h, betas.reshape(*h.shape[:-1], -1), is_tempered, np).all():
        raise InputError(
            "Chains need J and h below 1e30 in size and not NaN, and with tempering beta |J| "
            "below 1e15. To hold a spin fixed, use model.clamp."
        )


def _map_samples(
    job: Callable[..., Any], inputs: held.Sample, n_lanes: int, *per_sample: Any
) -> Any:
    """Call job(one sample's inputs, its slice of each of `per_sample`) for the whole batch.

    The leaves of `per_sample` and of the result start with the batch's axes. `n_lanes` decides how
    many samples run side by side.
    """
    batch, is_stack = inputs.h.shape[:-1], inputs.layout.row.ndim > 1
    own = lax.stop_gradient(inputs._replace(beta=inputs.beta.reshape(*batch, -1)))
    own = own if is_stack else own._replace(layout=None)  # type: ignore[arg-type]
    flat = jax.tree.map(
        lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), (own, *per_sample)
    )
    by_size = tuning().group_floats // (inputs.h.shape[-1] * n_lanes)
    results = map_in_groups(
        lambda x, *parts: job(x._replace(layout=x.layout or inputs.layout), *parts),
        min(by_size, tuning().block_floats // held.sample_floats(inputs, n_lanes)),
        *flat,
    )
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


@functools.partial(bounded_jit, static=(3, 4))
def _start(
    inputs: held.Sample, seed: Array, spins: Any, n_chains: int, n_rungs: int | None
) -> Chains:
    """Create the `Chains` of a batch from checked inputs, with a different seed for each sample.

    `spins` holds the first states, or None for random ones. `n_rungs` is None without tempering.
    """
    batch = inputs.h.shape[:-1]
    n_betas = inputs.beta.size // math.prod(batch)
    seeds = scramble(scramble(seed) + np.arange(math.prod(batch), dtype=np.uint32)).reshape(batch)
    if spins is not None:
        spins = spins.astype(jnp.int8).reshape(*batch, n_betas, *spins.shape[-2:])
    job = functools.partial(held.start, n_chains=n_chains, n_rungs=n_rungs)
    state = _map_samples(job, inputs, (n_rungs or n_betas) * n_chains, seeds, spins)
    return Chains(inputs.beta, jnp.zeros(batch, jnp.int32), state, n_chains)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _FixedCount:
    """A number of sweeps that is compiled into the program."""

    value: int


def _in_calls(n_sweeps: Any) -> list[Any]:
    """Split a number of sweeps into those of one or two calls of `_advance`.

    An accelerator's host would wait for each sweep that fills no burst, so these are a fixed count.
    """
    if not tuning().is_accelerator or is_traced(n_sweeps):
        return [n_sweeps]
    if n_sweeps < 4 * BURST:
        return [_FixedCount(int(n_sweeps))]
    rest = n_sweeps % BURST
    return [n_sweeps - rest, _FixedCount(int(rest))] if rest else [n_sweeps]


@functools.partial(StoredProgram, options=WIDE_VECTORS)
def _advance(chains: Chains, inputs: held.Sample, n_sweeps: Array | _FixedCount) -> Chains:
    """Run `n_sweeps` sweeps of every sample's chains under `inputs`, and give the new `Chains`."""
    count: Any = getattr(n_sweeps, "value", None)
    if not isinstance(n_sweeps, _FixedCount):
        count = jnp.maximum(n_sweeps, 0).astype(jnp.int32)
    n_lanes, times = chains._held.spins.shape[-1], chains.sweeps.astype(jnp.uint32)
    job = functools.partial(held.advance, n_sweeps=count)
    state = _map_samples(job, inputs, n_lanes, chains._held, times)
    return Chains(inputs.beta, chains.sweeps + count, state, chains._n_chains)


@bounded_jit
def _without_vacancies(chains: Chains, vacant: Float[Array, "*batch N"]) -> Chains:
    """Set the states to 0 at the vacancies, which the sweeps take for free spins."""
    spins = jnp.where(vacant[..., None] == 0, chains._held.spins, 0)
    return dataclasses.replace(chains, _held=chains._held._replace(spins=spins))


@bounded_jit
def _spins(chains: Chains) -> Int8[Array, "*shape n_chains N"]:
    """Extract the states at the user's betas, of shape batch + beta's shape + (n_chains, N)."""
    spins, position = chains._held.spins, chains._held.position
    by_rung = spins.mT.reshape(*spins.shape[:-2], -1, chains._n_chains, spins.shape[-2])
    if chains._held.tuning is not None:
        by_rung = jnp.take_along_axis(by_rung, position[..., None, None], axis=-3)
    return by_rung.reshape(chains.beta.shape + by_rung.shape[-2:])
