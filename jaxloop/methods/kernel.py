"""`Kernel`, the part of a method that is compiled, and what it takes and returns.

A kernel works on a block: W instances on one graph, with the instances on the last axis.
"""

from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.graphs.graph import Graph, GraphStack

# What `Block.wanted` may hold, besides the names of single extras.
ERRORS = "errors"  # the `*_error` fields, even where they cost further runs
VALUE_ONLY = "value only"  # the caller needs no moments
TRAPPED = "trapped"  # the test for an unstable fixed point that a symmetric start cannot leave
CRUDER = "cruder"  # the moments get the derivatives of the approximation that checks the answer
SUSCEPTIBILITY = "susceptibility"  # the moments will be differentiated by the fields
# An extra for the check: the sum of the |K| whose rounding can add up in one moment.
COHERENT_WEIGHT = "coherent weight"


class Plan(NamedTuple):
    """What a kernel works out from the graph alone, once and on the host."""

    tables: Any  # a pytree of NumPy arrays, which reaches the compiled program as data
    footprint: int  # about how many floats one instance needs, its gradient included
    # The time of one instance, as the footprint of a message passing that takes equally long.
    # None means `footprint`.
    effort: float | None = None


class SizeClass(NamedTuple):
    """The sizes to which a model is padded, so that similar ones share a compiled program."""

    n_spins: int
    n_edges: int
    n_betas: int


def message_floats(graph: Graph | GraphStack) -> int:
    """Estimate the footprint of a kernel that keeps a few values for each spin and edge."""
    return 16 * (graph.n_spins + graph.n_edges)


class TreeInputs(NamedTuple):
    """What a sample's spanning tree is chosen from. All instances of a block share it."""

    tree_weight: Float[Array, " E"]
    antiferromagnetic: Bool[Array, " E"]
    is_given: Bool[Array, " 1"]  # False where the weights are just |J|


class Block(NamedTuple):
    """W instances on one graph, with B = beta h and K = beta J."""

    B: Float[Array, "N W"]
    K: Float[Array, "E W"]
    start: Float[Array, "M W"] | None  # the messages of a warm start
    sample: TreeInputs | None  # None if the kernel's `lanes` is "any"
    wanted: frozenset[str]  # the extras that cost something and were asked for
    constants: Any  # those of the `Route`


class Estimate(NamedTuple):
    """A kernel's result for each instance of a block."""

    log_z: Float[Array, " W"]
    converged: Bool[Array, " W"]
    iterations: Int[Array, " W"]
    residual: Float[Array, " W"]
    extras: dict[str, Array]  # instances last; those named like a field of Solution go there
    moments: tuple[Float[Array, "N W"], Float[Array, "E W"]] | None = None


def direct_estimate(log_z: Float[Array, " W"]) -> Estimate:
    """Build the estimate of a method that does not iterate. A NaN counts as not converged."""
    iterations = jnp.zeros(log_z.shape, jnp.int32)
    return Estimate(log_z, ~jnp.isnan(log_z), iterations, jnp.zeros_like(log_z), {})


class Kernel:
    """Computes ln Z for a block of instances.

    A kernel is a static argument of the compiled program, so it is immutable and holds no arrays.
    Equal kernels share a program.
    """

    name: ClassVar[str]
    # What may lie side by side in a block. "one sample" is several betas of the same J and h.
    lanes: ClassVar[Literal["any", "one sample", "one instance"]] = "any"
    # Where the moments come from: the engine differentiates ln Z, or `estimate` returns them.
    moments: ClassVar[Literal["autodiff", "own gradient", "not a gradient"]] = "autodiff"
    # How ln Z is tested against its rigorous bounds. "strictly" is for errors that are a bias, and
    # "partly" for a ln Z that may leave out terms on purpose.
    meets_bounds: ClassVar[Literal["within errors", "strictly", "partly"]] = "within errors"
    # It leaves out states or terms, so the engine holds its ln Z to mean field's lower bound.
    is_truncated: ClassVar[bool] = False
    # With `CRUDER` it gives other second derivatives, from which their errors are estimated.
    has_cruder_run: ClassVar[bool] = False
    # It draws random numbers, so its `Problem` numbers the samples.
    draws_noise: ClassVar[bool] = False
    # On a CPU, JAX shares a batch of LAPACK calls among the cores, so the engine does not split it.
    calls_lapack: ClassVar[bool] = False

    def plan(self, graph: Any) -> Plan:
        """Build the tables for a `Graph`, or for a `GraphStack` if the method takes stacks."""
        raise NotImplementedError

    def estimate(self, tables: Any, block: Block) -> Estimate:
        """Compute ln Z of each instance, in JAX. `tables` are those of the plan."""
        raise NotImplementedError

    def padded_route(self, route: Any, request: Any) -> Any:
        """Give this kernel's `Route` with a `size_class` for a lone model, or None if it has none.

        `plan` then gets the graph as a stack of one member, which has the sizes of that class.
        """
        return None
