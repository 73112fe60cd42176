"""Distributions of couplings, fields and graphs. Their numbers can be differentiated."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxloop.errors import InputError, check_integer, check_number, warn
from jaxloop.graphs.geometry import Geometry
from jaxloop.graphs.graph import Graph, GraphStack
from jaxloop.graphs.lattices import complete
from jaxloop.graphs.random import erdos_renyi, random_regular
from jaxloop.model import Ising, touches
from jaxloop.numerics.arrays import float_dtype, is_traced, real_array
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.seeds import Seed, as_seed, check_draws_from_key, concrete_seed, random_key

__all__ = [
    "Ensemble",
    "ErdosRenyi",
    "Gaussian",
    "PlusMinus",
    "RandomRegular",
    "Uniform",
    "power_law",
    "sherrington_kirkpatrick",
]

_VACANCY_STREAM = 1000  # apart from the keys of J, h and the dilution
_SAME_PLACE = 1e-12  # of the largest distance

# Drawn values, and the log probability of the discrete choices among them (0 if there are none).
# The latter gives averages their derivative with respect to a probability.
Draw = tuple[Float[Array, " n"], Float[Array, ""] | float]


class _PytreeDataclass:
    """A base class that registers a frozen dataclass as a pytree of its fields.

    A graph or a function among them is static. JAX rebuilds the object without its checks.
    """

    def __init_subclass__(cls) -> None:
        """Register each subclass with JAX as a pytree."""
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Split the fields for JAX into (leaves, (the leaves' names, the static fields))."""
        static = {k: v for k, v in vars(self).items() if k == "graph" or callable(v)}
        names = tuple(name for name in vars(self) if name not in static)
        return [vars(self)[name] for name in names], (names, tuple(static.items()))

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], leaves: Any) -> Any:
        """Rebuild an object from the output of `_flatten`, without running `__post_init__`."""
        node = object.__new__(cls)
        vars(node).update(dict(zip(structure[0], leaves, strict=True)), **dict(structure[1]))
        return node

    def _check_field(self, name: str, low: float = -math.inf, high: float = math.inf) -> None:
        """Check that the field `name` is a number in [low, high], and store it as a float."""
        object.__setattr__(self, name, _checked_number(name, getattr(self, name), low, high))


def _checked_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """Give a number in [low, high] as a float, or raise an InputError. A traced one is kept."""
    if is_traced(value):
        return value
    return check_number(
        name, value.item() if getattr(value, "shape", None) == () else value, low, high
    )


def _bernoulli(key: Array, size: int, p: Any) -> tuple[Array, Array]:
    """Draw `size` booleans, each True with probability p; return them and their log probability.

    The random numbers are float32, so both precisions give the same booleans.
    """
    flags = jax.random.uniform(key, (size,), jnp.float32) < jnp.asarray(p, jnp.float32)
    # At p = 0 or 1 the samples cannot give the derivative by p, so the square root makes it NaN.
    return flags, jnp.log(jnp.where(flags, p, 1 - p)).sum() + 0 * jnp.sqrt(p * (1 - p))


@dataclasses.dataclass(frozen=True)
class PlusMinus(_PytreeDataclass):
    """The distribution that gives +scale with probability p, and -scale otherwise.

    Args:
        p: The probability of the positive value.
        scale: The magnitude, at least 0.
    """

    p: float = 0.5
    scale: float = 1.0

    def __post_init__(self) -> None:
        """Check that `p` lies in [0, 1], and that `scale` is not negative."""
        self._check_field("p", 0, 1)
        self._check_field("scale", 0)

    def _draw(self, key: Array, size: int) -> Draw:
        """Draw `size` values of +-scale; return them and the log probability of their signs."""
        flags, log_probability = _bernoulli(key, size, self.p)
        return jnp.where(flags, self.scale, -self.scale), log_probability


@dataclasses.dataclass(frozen=True)
class Gaussian(_PytreeDataclass):
    """The normal distribution.

    Args:
        mean: Its mean.
        std: Its standard deviation, at least 0.
    """

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        """Check that `mean` is a number, and that `std` is not negative."""
        self._check_field("mean")
        self._check_field("std", 0)

    def _draw(self, key: Array, size: int) -> Draw:
        """Draw `size` normal values. The log probability is 0, since no choice is discrete."""
        # The uniform numbers are exact, so only the working precision rounds the result.
        noise = jax.random.uniform(key, (size,), jnp.float32).astype(float_dtype()) + 2**-24
        return self.mean + self.std * jax.scipy.special.ndtri(noise), 0.0


@dataclasses.dataclass(frozen=True)
class Uniform(_PytreeDataclass):
    """The uniform distribution on an interval.

    Args:
        low: The lower end.
        high: The upper end, at least `low`.
    """

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        """Check that the limits are numbers, with `low` <= `high`."""
        self._check_field("low")
        self._check_field("high", -math.inf if is_traced(self.low) else self.low)

    def _draw(self, key: Array, size: int) -> Draw:
        """Draw `size` uniform values. The log probability is 0, since no choice is discrete."""
        noise = jax.random.uniform(key, (size,), jnp.float32).astype(float_dtype())
        return self.low + (self.high - self.low) * noise, 0.0


@dataclasses.dataclass(frozen=True)
class RandomRegular:
    """A new random regular graph for each sample of an `Ensemble`.

    Args:
        n_spins: The number of spins, N.
        degree: The number of neighbours of each spin, below N. N times the degree must be even.
    """

    n_spins: int
    degree: int

    def __post_init__(self) -> None:
        """Check the arguments by drawing one graph."""
        self._draw_graph(np.random.default_rng(0))

    @property
    def _max_edges(self) -> int:
        """The number of edges that a stack of these graphs needs, which each has exactly."""
        return self.n_spins * self.degree // 2

    def _draw_graph(self, rng: np.random.Generator) -> Graph:
        """Draw one random regular graph."""
        return random_regular(self.n_spins, self.degree, rng)


@dataclasses.dataclass(frozen=True)
class ErdosRenyi:
    """A new Erdos-Renyi graph for each sample of an `Ensemble`.

    Args:
        n_spins: The number of spins, N.
        mean_degree: The expected number of neighbours, at most N - 1.
    """

    n_spins: int
    mean_degree: float

    def __post_init__(self) -> None:
        """Check the arguments by drawing one graph."""
        self._draw_graph(np.random.default_rng(0))

    @property
    def _max_edges(self) -> int:
        """The number of edges to which every sample's graph is padded.

        It lies over nine standard deviations above the mean, so one size serves all samples.
        """
        mean = self.n_spins * self.mean_degree / 2
        return min(math.ceil(mean + 9 * math.sqrt(mean)) + 16, math.comb(self.n_spins, 2))

    def _draw_graph(self, rng: np.random.Generator) -> Graph:
        """Draw one Erdos-Renyi graph."""
        return erdos_renyi(self.n_spins, self.mean_degree, rng)


Distribution = PlusMinus | Gaussian | Uniform | Callable[[Array, tuple[int]], Array] | ArrayLike


@dataclasses.dataclass(frozen=True)
class Ensemble(_PytreeDataclass):
    """Random models, with independent couplings and fields on a fixed or random graph.

    Args:
        graph: A `Graph`; or a `RandomRegular` or `ErdosRenyi`, for a new graph in each sample.
        J: The couplings: a `PlusMinus`, `Gaussian` or `Uniform` from `jl.ensembles`; fixed values,
            a scalar or of shape (E,); or a function of (key, shape) that draws from its key with
            `jax.random`. The default is +-1 with equal probability.
        h: The fields, in the same forms. Fixed values are a scalar or of shape (N,).
        dilution: The probability that a coupling is set to zero. None keeps all.
        vacancies: The probability, below 1, that a site is empty. Averages are then per occupied
            site, and `draw` marks the empty ones in `vacant`. A sample keeps at least one spin.
        strengths: A fixed factor for each coupling of a `Graph`, of shape (E,), or None.

    Examples:
        >>> import jaxloop as jl
        >>> ensemble = jl.Ensemble(jl.graphs.square(3), J=jl.ensembles.Gaussian(), h=0.1)
        >>> ensemble.draw(5)
        Ising(9 spins, 12 edges, batch (5,))
    """

    graph: Graph | RandomRegular | ErdosRenyi
    J: Distribution = PlusMinus()
    h: Distribution = 0.0
    dilution: float | None = None
    vacancies: float | None = None
    strengths: ArrayLike | None = None

    def __post_init__(self) -> None:
        """Check the arguments, and convert fixed values of J and h to floats or arrays."""
        if not isinstance(self.graph, Graph | RandomRegular | ErdosRenyi):
            raise InputError(
                f"graph must be a jl.Graph, RandomRegular or ErdosRenyi, got {self.graph!r}."
            )
        for name, value in (("J", self.J), ("h", self.h)):
            if not isinstance(value, _PytreeDataclass) and not callable(value):
                values = real_array(name, value)
                plain = values.ndim == 0 and not is_traced(values)
                object.__setattr__(self, name, float(value) if plain else values)  # type: ignore[arg-type]
        if self.dilution is not None:
            self._check_field("dilution", 0, 1)
        if self.vacancies is not None:
            self._check_field("vacancies", 0, 1)
            if not is_traced(self.vacancies) and self.vacancies == 1:
                raise InputError("vacancies=1 leaves no spin. Give a probability below 1.")
        if self.strengths is not None:
            factors = real_array("strengths", self.strengths)
            if not isinstance(self.graph, Graph) or factors.shape != (self.graph.n_edges,):
                raise InputError(
                    f"strengths needs one value for each edge of a jl.Graph, got {factors.shape} "
                    f"for {self.graph!r}."
                )
            object.__setattr__(self, "strengths", factors)

    def draw(self, n_samples: int, seed: Seed = 0, first: int = 0) -> Ising:
        """Draw a batch of samples, the same that `disorder_average` sees.

        Args:
            n_samples: The number of samples.
            seed: The seed. Sample k depends on (seed, k) alone.
            first: The index k of the first sample.

        Returns:
            A model with the batch shape (n_samples,). On random graphs it is a padded stack.
        """
        start = check_integer("first", first, 0, 2**30)
        indices = start + np.arange(check_integer("n_samples", n_samples, 1, 2**30))
        check_functions(self)
        return draw_models(self, as_seed(seed), indices)[0]


def check_functions(ensemble: Ensemble) -> None:
    """Refuse a function for J or h that has randomness of its own, and warn if it has none."""
    graph = ensemble.graph
    n_edges = graph.n_edges if isinstance(graph, Graph) else graph._max_edges
    for name, source, size in (("J", ensemble.J, n_edges), ("h", ensemble.h, graph.n_spins)):
        if not callable(source):
            continue
        draw = functools.partial(_draw_values, name, source, size=size)
        check_draws_from_key(f"function for {name}", draw)
        traced, values = jax.make_jaxpr(draw)(random_key(0)).jaxpr, draw(random_key(0))[0]
        uses_key = any(x is traced.invars[0] for step in traced.eqns for x in step.invars)
        if not uses_key and not is_traced(values) and len(np.unique(values)) > 1:
            warn(
                f"The function for {name} does not use its key, so all samples get the same "
                "values. Draw from the key with jax.random, or give fixed values as an array."
            )


def draw_models(
    ensemble: Ensemble, seed: Seed, indices: np.ndarray
) -> tuple[Ising, Float[Array, " S"]]:
    """Draw the samples with these indices, and return them as one batch with a score for each.

    A score is zero, but has the derivative of the sample's log probability. It lets an average be
    differentiated with respect to probabilities, such as the dilution.
    """
    source = ensemble.graph
    if isinstance(source, Graph):
        graph: Graph | GraphStack = source
    else:
        number = concrete_seed(seed)
        members = [source._draw_graph(np.random.default_rng([number, k])) for k in indices.tolist()]
        graph = GraphStack(members, source.n_spins, source._max_edges)
    mask = graph.edge_mask if isinstance(graph, GraphStack) else True
    edges = None if ensemble.vacancies is None else graph.edges
    # A user's function may close over values that change, so it is never cached.
    draw = _draw_batch if callable(ensemble.J) or callable(ensemble.h) else _compiled_draw_batch
    J, h, vacant, score = draw(ensemble, sample_keys(seed, indices), mask, edges, graph.n_edges)
    return Ising.tree_unflatten(graph, (J, h, 0 * h[:, 0], None, vacant)), score


@bounded_jit
def sample_keys(seed: Any, indices: Any) -> Array:
    """Derive a random key for each sample from the seed and the sample's index alone."""
    return jax.vmap(jax.random.fold_in, (None, 0))(random_key(seed), indices)


def _draw_values(name: str, source: Any, key: Array, size: int) -> Draw:
    """Draw one sample's `size` couplings or fields, and return them with their log probability.

    `source` is a distribution, a function of (key, shape), or fixed values. `name` is "J" or "h",
    for the error message.
    """
    if isinstance(source, _PytreeDataclass):
        values, log_probability = source._draw(key, size)  # type: ignore[attr-defined]
    else:
        values, log_probability = source(key, (size,)) if callable(source) else source, 0.0
    if np.shape(values) not in [(), (size,)]:
        raise InputError(f"{name} of a sample must have shape ({size},), got {np.shape(values)}.")
    return jnp.broadcast_to(jnp.asarray(values, float_dtype()), (size,)), log_probability


def draw_terms(
    ensemble: Ensemble, key: Array, n_edges: int, n_spins: int
) -> tuple[Float[Array, " E"], Float[Array, " N"], Float[Array, ""]]:
    """Draw diluted couplings and fields, and give them with their log probability."""
    keys = jax.random.split(key, 3)
    J, log_p_J = _draw_values("J", ensemble.J, keys[0], n_edges)
    h, log_p_h = _draw_values("h", ensemble.h, keys[1], n_spins)
    log_probability = jnp.asarray(log_p_J + log_p_h, J.dtype)
    if ensemble.dilution is not None:
        cut, log_p_cuts = _bernoulli(keys[2], n_edges, ensemble.dilution)
        J, log_probability = jnp.where(cut, 0, J), log_probability + log_p_cuts
    if ensemble.strengths is not None:
        J *= jnp.asarray(ensemble.strengths, J.dtype)
    return J, h, log_probability


def _draw_vacancies(key: Array, n_spins: int, p: Any) -> tuple[Bool[Array, " N"], Array]:
    """Mark the empty sites of one sample, and give the log probability of that draw.

    If all are empty, a random one is filled, so that values per occupied site exist.
    """
    keys = jax.random.split(jax.random.fold_in(key, _VACANCY_STREAM))
    is_vacant, log_probability = _bernoulli(keys[0], n_spins, p)
    filled = jax.random.randint(keys[1], (), 0, n_spins, jnp.int32)
    is_filled = is_vacant.all() & (np.arange(n_spins, dtype=np.int32) == filled)
    return is_vacant & ~is_filled, log_probability


def _draw_batch(
    ensemble: Ensemble, keys: Array, mask: Any, edges: Any, n_edges: int
) -> tuple[Array, Array, Array | None, Array]:
    """Draw one sample for each key, and return the batch's J, h, vacancies and scores.

    J is zero where `mask` is False, which marks a stack's padding. Only vacancies need the `edges`.
    A score is zero, but has the derivative of the sample's log probability.
    """
    n_spins, vacant = ensemble.graph.n_spins, None
    J, h, log_p = jax.vmap(lambda key: draw_terms(ensemble, key, n_edges, n_spins))(keys)
    if ensemble.vacancies is not None:
        draw = jax.vmap(lambda key: _draw_vacancies(key, n_spins, ensemble.vacancies))
        is_vacant, of_sites = draw(keys)
        mask, h = mask & ~touches(edges, is_vacant), jnp.where(is_vacant, 0, h)
        vacant, log_p = is_vacant.astype(h.dtype), log_p + of_sites
    return jnp.where(mask, J, 0), h, vacant, log_p - lax.stop_gradient(log_p)


_compiled_draw_batch = bounded_jit(_draw_batch, static=(4,))


def power_law(
    sites: Graph, exponent: float, J: Distribution | None = None, h: Distribution = 0.0
) -> Ensemble:
    """Make the ensemble in which all pairs are coupled, by J / distance^exponent.

    In a periodic space a distance is the shortest way round. The couplings are not normalized.

    Args:
        sites: A lattice, or any graph with `positions`. Its edges are not used.
        exponent: The power by which the couplings decay.
        J: The couplings at the distance 1, in any form that `Ensemble` takes. None is `Gaussian()`.
        h: The fields, likewise.

    Returns:
        An `Ensemble` on the complete graph, which has the positions and periods of `sites`.

    Examples:
        >>> import jaxloop as jl
        >>> ring = jl.ensembles.power_law(jl.graphs.chain(4, periodic=True), 2, J=1.0)
        >>> ring.draw(1).J.tolist()
        [[1.0, 0.25, 1.0, 1.0, 0.25, 1.0]]
    """
    if not isinstance(sites, Graph) or sites.positions is None or sites.periods is None:
        raise InputError(
            f"power_law needs a lattice, or a jl.Graph with positions=; got {sites!r}."
        )
    pairs, places = complete(sites.n_spins).edges, Geometry(sites.positions, sites.periods)
    distances = places.distances(pairs)
    if (is_same := distances <= _SAME_PLACE * distances.max(initial=0)).any():
        first, second = pairs[is_same][0]
        raise InputError(f"The spins {first} and {second} lie at one place. Move them apart.")
    power = _checked_number("exponent", exponent)
    graph = Graph(sites.n_spins, pairs, sites.labels, **places._asdict())
    return Ensemble(graph, Gaussian() if J is None else J, h, strengths=distances**-power)


def sherrington_kirkpatrick(
    n_spins: int, mean: float = 0.0, std: float = 1.0, h: Distribution = 0.0
) -> Ensemble:
    """Make the Sherrington-Kirkpatrick ensemble: all pairs, with Gaussian couplings.

    Args:
        n_spins: The number of spins, N.
        mean: The couplings have the mean `mean` / N.
        std: They have the standard deviation `std` / sqrt(N).
        h: The fields, in any form that `Ensemble` takes.

    Returns:
        An `Ensemble` on the complete graph.
    """
    graph = complete(n_spins)
    return Ensemble(graph, Gaussian(mean / n_spins, std / math.sqrt(n_spins)), h)
