"""Tree-reweighted belief propagation (Wainwright, Jaakkola and Willsky, 2005): an upper bound."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float

from jaxloop.graphs.graph import Graph, find_edges
from jaxloop.graphs.wiring import Wiring, build_wiring
from jaxloop.methods.belief.bethe import BetheParameters, EdgeFields
from jaxloop.methods.belief.incoming import sum_at_spins, with_neutral_edge
from jaxloop.methods.built_in import named_method
from jaxloop.methods.iterative import Iterative
from jaxloop.methods.kernel import Block, Estimate, Plan, message_floats
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.implicit import Equations
from jaxloop.numerics.ising import log_2cosh, log_pair, message
from jaxloop.request import Request

_MIN_FORESTS = 12


class ReweightedTables(NamedTuple):
    """The index tables of BP, and each edge's probability to appear in a spanning forest."""

    wiring: Wiring
    share: Float[Table, "E+1 1"]  # rho: the share of the forests that hold each edge


def _forest_shares(graph: Graph) -> Float[np.ndarray, " E"]:
    """Compute the share of a set of spanning forests that holds each edge.

    Forests of the least used edges are added until there are 12, and every edge is covered.
    """
    used, count, rng = np.zeros(graph.n_edges), 0, np.random.default_rng(0)
    while count < _MIN_FORESTS or not used.all():
        cost = 1 + used + rng.random(graph.n_edges) / 2
        matrix = scipy.sparse.csr_array((cost, graph.edges.T), (graph.n_spins,) * 2)
        used[find_edges(graph, *scipy.sparse.csgraph.minimum_spanning_tree(matrix).nonzero())] += 1
        count += 1
    return used / count


def _cavities(
    tables: ReweightedTables, parameters: BetheParameters, u: EdgeFields
) -> tuple[Array, EdgeFields]:
    """Compute each spin's total field, and the cavity field at both ends of each edge."""
    total = parameters.B + sum_at_spins(tables.wiring, u * tables.share)
    return total, take(total, tables.wiring.ends) - u


def _update(tables: ReweightedTables, parameters: BetheParameters, u: EdgeFields) -> EdgeFields:
    """Compute the new messages of one parallel sweep of tree-reweighted BP."""
    return message(parameters.K / tables.share, _cavities(tables, parameters, u)[1][::-1])


def _functional(tables: ReweightedTables, parameters: BetheParameters, u: EdgeFields) -> Array:
    """Compute the tree-reweighted ln Z of each instance from the messages `u`."""
    total, cavity = _cavities(tables, parameters, u)
    spins = log_2cosh(total)
    pairs = log_pair(parameters.K / tables.share, cavity[0], cavity[1])
    return spins.sum(0) + (tables.share * (pairs - take(spins, tables.wiring.ends).sum(0))).sum(0)


_REWEIGHTED = Equations(_update, _functional)


@named_method
class TreeReweightedBP(Iterative):
    """Tree-reweighted belief propagation, "trw": BP on a mixture of spanning forests.

    Its ln Z is an upper bound, converged or not.

    Args:
        tol: The largest change of a message at convergence. None is 1e-10 in float64 and 5e-6 in
            float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
        max_iter: The most sweeps.
        damping: The share of the old message that each sweep keeps, from 0 to below 1.
        init: The first messages: "zero", "ordered" (all spins up), "random", or an earlier
            `Solution` of the same method.
        seed: The seed of `init="random"`.
    """

    damping: float = 0.3

    name: ClassVar[str] = "trw"

    def may_be_trapped(self, request: Request) -> bool:
        """Tell that no symmetry can trap the run, since its free energy is convex."""
        return False

    def plan(self, graph: Graph) -> Plan:
        """Build the tables of BP, and each edge's share of a set of spanning forests."""
        shares = np.append(_forest_shares(graph), 1)[:, None]
        return Plan(ReweightedTables(build_wiring(graph), shares), message_floats(graph))

    def estimate(self, tables: ReweightedTables, block: Block) -> Estimate:
        """Iterate the messages, and give an upper bound on ln Z, whether or not they converge."""
        parameters = BetheParameters(block.B, with_neutral_edge(block.K))
        start = self.first_messages(
            block, tables.wiring.ends.shape, lambda m: m * parameters.K / tables.share
        )
        run = self.find_fixed_point(_REWEIGHTED, tables, parameters, start)
        estimate = self.estimate_at(_REWEIGHTED, tables, parameters, run, block)
        # Off the fixed point, summing out a forest's leaf gains at most twice its message's error.
        error = jnp.abs(_update(tables, parameters, run.messages) - run.messages).max(axis=0)
        slack = lax.stop_gradient(2 * (tables.share * error).sum(axis=0))
        return estimate._replace(log_z=estimate.log_z + slack)
