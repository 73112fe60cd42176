"""quimb's loop cluster expansion, on the tensor network of an Ising model."""

from collections.abc import Callable

import numpy as np

import jaxloop as jl


def _network(model: jl.Ising, beta: float):
    """One tensor for each spin, with half of each of its bonds."""
    import quimb.tensor as qtn

    legs = [[] for _ in range(model.graph.n_spins)]
    for edge, (ends, K) in enumerate(
        zip(model.graph.edges, beta * np.asarray(model.J), strict=True)
    ):
        # exp(K s t) = (a + b s t) with a = cosh K and b = sinh K; the sign goes to one end.
        a, b = np.sqrt(np.cosh(K)), np.sqrt(abs(np.sinh(K)))
        for spin, sign in zip(ends, (1, np.sign(K)), strict=True):
            legs[spin].append((f"e{edge}", np.array([[a, sign * b], [a, -sign * b]])))
    tensors = []
    for spin, own in enumerate(legs):
        data = np.exp(beta * float(model.h[spin]) * np.array([1, -1]))
        for _, half in own:
            data = np.einsum("s...,sk->s...k", data, half)
        tensors.append(qtn.Tensor(data.sum(axis=0), [name for name, _ in own], tags=f"I{spin}"))
    return qtn.TensorNetwork(tensors)


def loop_cluster_job(model: jl.Ising, beta: float, size: int) -> Callable[[], float]:
    """ln Z from BP and all generalized loops of up to `size` spins.

    The loops are listed beforehand, as our regions are, since they depend on the graph alone.
    """
    from quimb.tensor.belief_propagation import D1BP

    network = _network(model, beta)
    loops = tuple(network.gen_gloops(max_size=size))

    def job() -> float:
        messages = D1BP(network)
        messages.run(tol=1e-6)
        mantissa, exponent = messages.contract_gloop_expand(loops, strip_exponent=True)
        return float(np.log(abs(mantissa)) + np.log(10) * exponent)

    return job
