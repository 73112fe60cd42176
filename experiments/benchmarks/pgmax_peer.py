"""PGMax 0.6.1 on an Ising model: 100 damped sum-product sweeps, and the magnetizations."""

from collections.abc import Callable
from types import SimpleNamespace

import jax
import jax.extend.backend
import jax.lib
import jax.numpy as jnp
import numpy as np

import jaxloop as jl

SWEEPS = 100


def magnetization_function(graph: jl.Graph) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """(J, h) of one instance at beta = 1 -> its magnetizations."""
    # PGMax asks for a module that JAX has since moved.
    jax.lib.xla_bridge = SimpleNamespace(get_backend=jax.extend.backend.get_backend)
    from pgmax import fgraph, fgroup, infer, vgroup

    spins = vgroup.NDVarArray(num_states=2, shape=(graph.n_spins,))
    pairs = fgroup.PairwiseFactorGroup(
        variables_for_factors=[[spins[i], spins[j]] for i, j in graph.edges.tolist()],
        log_potential_matrix=np.zeros((graph.n_edges, 2, 2)),
    )
    network = fgraph.FactorGraph(variable_groups=spins)
    network.add_factors(pairs)
    bp = infer.build_inferer(network.bp_state, backend="bp")

    def magnetization(J: jax.Array, h: jax.Array) -> jax.Array:
        arrays = bp.init(
            log_potentials_updates={pairs: J[:, None] * jnp.array([1, -1, -1, 1])},
            evidence_updates={spins: h[:, None] * jnp.array([-1, 1])},
        )
        arrays = bp.run(arrays, num_iters=SWEEPS, damping=0.5, temperature=1.0)
        marginals = infer.get_marginals(bp.get_beliefs(arrays))[spins]
        return marginals[:, 1] - marginals[:, 0]

    return magnetization


def batched(function: Callable) -> dict[str, Callable]:
    """Both ways to run it on a batch."""
    return {
        "vmap": jax.jit(jax.vmap(function)),
        "lax.map": jax.jit(lambda J, h: jax.lax.map(lambda x: function(*x), (J, h))),
    }
