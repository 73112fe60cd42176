"""quimb's loop cluster expansion, on the tensor network of an Ising model."""

import time
from typing import Any

import numpy as np

import jaxloop as jl


def _network(model: jl.Ising, beta: float) -> Any:
    """One tensor for each spin, with half of each of its bonds."""
    import quimb.tensor as qtn

    legs = [[] for _ in range(model.graph.n_spins)]
    for edge, K in enumerate(beta * np.asarray(model.J)):
        # exp(K s t) = cosh K + s t sinh K, and the sign goes to one end.
        even, odd = np.sqrt(np.cosh(K)), np.sqrt(abs(np.sinh(K)))
        for spin, sign in zip(model.graph.edges[edge], (1, np.sign(K)), strict=True):
            legs[spin].append((f"e{edge}", np.array([[even, sign * odd], [even, -sign * odd]])))
    tensors = []
    for spin, own in enumerate(legs):
        data = np.exp(beta * float(model.h[spin]) * np.array([1, -1]))
        for _, half in own:
            data = np.einsum("s...,sk->s...k", data, half)
        tensors.append(qtn.Tensor(data.sum(axis=0), [name for name, _ in own], tags=f"I{spin}"))
    return qtn.TensorNetwork(tensors)


def loop_clusters(models: jl.Ising, beta: float, size: int) -> tuple[np.ndarray, float]:
    """ln Z of each model from all generalized loops of up to `size` spins, and the least time.

    Listing and counting the regions depends on the graph alone. Like our tables, it is not timed.
    """
    from quimb.tensor.belief_propagation import D1BP, gen_region_counts

    networks = [_network(models[k], beta) for k in range(len(models.J))]
    loops = tuple(networks[0].gen_gloops(max_size=size))
    start = time.perf_counter()
    list(gen_region_counts([*loops, *((spin,) for spin in networks[0].tensor_map)]))
    counting, values, times = time.perf_counter() - start, [], []
    for network in networks:
        start = time.perf_counter()
        messages = D1BP(network)
        messages.run(tol=1e-6)
        # The default search for contraction paths would take far longer than the contractions.
        mantissa, exponent = messages.contract_gloop_expand(
            loops, strip_exponent=True, optimize="greedy"
        )
        times.append(time.perf_counter() - start - counting)
        values.append(np.log(abs(mantissa)) + np.log(10) * exponent)
    return np.array(values), min(times)
