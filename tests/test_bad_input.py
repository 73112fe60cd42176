"""Each mistake gets a ValueError that names its cause."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl

RING = jl.graphs.chain(4, periodic=True)
MODEL = jl.Ising(RING, 1.0)

MISTAKES = {
    "out of range": lambda: jl.Graph(3, [(0, 3)]),
    "index out of range": lambda: jl.Graph(3, [(0, -1)]),
    "repeated edge": lambda: jl.Graph(3, [(0, 1), (1, 0)]),
    "self-loop": lambda: jl.Graph(3, [(1, 1)]),
    "integers": lambda: jl.Graph(3, [(0, 1.5)]),
    "shape \\(E, 2\\)": lambda: jl.Graph(3, [(0, 1, 2)]),
    "at least 1": lambda: jl.graphs.square(0),
    "must be even": lambda: jl.graphs.random_regular(5, 3),
    "4 edges": lambda: jl.Ising(RING, np.ones(3)),
    "4 spins": lambda: jl.Ising(RING, 1.0, np.ones(5)),
    "batch shapes": lambda: jl.Ising(RING, np.ones((2, 4)), np.ones((3, 4))),
    "J\\[1\\] is NaN": lambda: jl.Ising(RING, [0, np.nan, 0, 0]),
    "h is NaN or infinite": lambda: jl.Ising(RING, 1.0, np.inf),
    "real number": lambda: jl.Ising(RING, 1j),
    "not be negative": lambda: jl.solve(MODEL, [1.0, -1.0]),
    "beta is NaN": lambda: jl.solve(MODEL, np.nan),
    "is empty": lambda: jl.solve(MODEL, []),
    "Unknown method 'bp'.*lbp": lambda: jl.solve(MODEL, 1.0, "bp"),
    "not a class": lambda: jl.solve(MODEL, 1.0, jl.LoopyBP),
    "jl.Ising": lambda: jl.solve(RING),
    "form a cycle": lambda: jl.solve(MODEL, 1.0, jl.IndependentLoops(tree=[True] * 4)),
    "spins apart": lambda: jl.solve(
        MODEL, 1.0, jl.IndependentLoops(tree=[True, True, False, False])
    ),
    "boolean mask": lambda: jl.IndependentLoops(tree=[0, 1, 2]),
    "lattice": lambda: jl.solve(
        jl.Ising(jl.Graph(4, [(0, 2)]), 1.0), 1.0, jl.SpanningTree(tree="chain")
    ),
    "damping": lambda: jl.LoopyBP(damping=1),
    "max_iter": lambda: jl.LoopyBP(max_iter=0),
    "No run reaches": lambda: jl.MonteCarlo(target=0),
    "budget for a target": lambda: jl.MonteCarlo(max_sweeps=5000),
    "interval": lambda: jl.MonteCarlo(interval=0),
    "Unknown init": lambda: jl.LoopyBP(init="hot"),
    "\\+1 or -1": lambda: MODEL.clamp({0: 0}),
    "Spin index 4": lambda: MODEL.clamp({4: 1}),
    "No spin is labelled": lambda: jl.loops.tree_average(MODEL, jnp.array([0.9])),
    "opposite value": lambda: MODEL.clamp({0: 1}).clamp({0: -1}),
    "at least one model": lambda: jl.stack([]),
    "p must lie": lambda: jl.ensembles.PlusMinus(1.5),
    "n_samples": lambda: jl.disorder_average(jl.Ensemble(RING), 1.0, 0),
    "reserved": lambda: jl.disorder_average(jl.Ensemble(RING), 1.0, 2, observables={"energy": abs}),
    "limit for a sum": lambda: jl.loops.expansion(jl.Ising(jl.graphs.square(6), 1.0)),
    "3 columns": lambda: jl.fit(np.ones((5, 3)), RING),
    "weights": lambda: jl.fit(np.eye(3), weights=[1, -1, 1]),
    "needs samples": lambda: jl.fit(jl.Moments([0, 0], [0.1]), method="pseudolikelihood"),
    "No distribution": lambda: jl.fit(jl.Moments([0.9, 0.9], [0.0])),
    "Cannot read": lambda: jl.read("no such file.uai"),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_is_refused(cause):
    with pytest.raises(ValueError, match=cause) as caught:
        MISTAKES[cause]()
    assert isinstance(caught.value, jl.InputError)
