"""Ground states of planar glasses by a matching."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ground import matching
from tests.methods.planar.cases import KINDS, couplings, diluted, shuffled, triangulation
from tests.support import close

pytest.importorskip("pymatching")

GRAPHS = [
    jl.graphs.square((6, 9)),
    jl.graphs.triangular(6, (True, False)),
    jl.graphs.honeycomb(5, (False, True)),
    shuffled(diluted(jl.graphs.square(8), 0.3)),
    triangulation(50),
    diluted(triangulation(60), 0.6),
    jl.Graph(3, []),
]


def assert_proves_the_ground_state(model):
    found, exact = jl.ground_state(model, "matching"), jl.ground_state(model, "exact")
    assert found.method == "matching"
    assert found.proven.all()
    close(found.energy, exact.energy, 1e-13)
    close(model.energy(found.spins), exact.energy, 1e-13)
    assert (found.lower_bound <= exact.energy).all()


@pytest.mark.parametrize("graph", GRAPHS, ids=repr)
def test_it_equals_elimination(graph):
    J = [couplings(kind, graph) for kind in KINDS]
    J += [np.pi * J[1], np.round(J[0], 1), np.where(J[2] > 0, J[0], 0), 1e-30 * J[0]]
    assert_proves_the_ground_state(jl.Ising(graph, np.stack(J), offset=0.5))


def test_a_tie_that_only_rounding_makes_is_broken():
    """One of four couplings must break, and they differ far below the matching's resolution."""
    J = np.array([-1, 1, 1, 1]) * (0.7 + 1e-11 * np.random.default_rng(0).normal(size=(20, 4)))
    assert_proves_the_ground_state(jl.Ising(jl.graphs.square(2), J))


def test_coarse_weights_prove_nothing_false(monkeypatch):
    monkeypatch.setattr(matching, "_LARGEST_WEIGHT", 63)
    graph = jl.graphs.square(7)
    model = jl.Ising(graph, np.random.default_rng(0).normal(size=(30, graph.n_edges)))
    with pytest.warns(jl.JaxloopWarning, match="differ too much"):
        found = jl.ground_state(model, "matching")
    lowest = jl.ground_state(model, "exact").energy
    assert 0 < found.proven.sum() < 30
    close(found.energy[found.proven], lowest[found.proven], 1e-13)
    assert (found.lower_bound <= lowest).all()


def test_the_default_proves_a_wide_glass_and_its_average():
    glass = jl.Ensemble(jl.graphs.square(40), jl.ensembles.Gaussian())
    found = jl.ground_state(glass.draw(1, 0)[0])
    assert (found.method, found.proven) == ("matching", True)
    average = jl.disorder_average(glass, np.inf, 8)
    assert average.mean["proven"] == 1
    # The bulk's -1.3148 (Campbell, Hartmann and Katzgraber, 2004), less the missing bonds' share.
    assert abs(average.mean["energy"] + 1.3148 * (1 - 0.7 / 40)) < 0.025


def test_inside_jit():
    model = jl.Ising(GRAPHS[0], couplings("gaussian", GRAPHS[0]))
    energy, slope = jax.jit(jax.value_and_grad(lambda x: jl.ground_state(x, "matching").energy))(
        model
    )
    close(energy, jl.ground_state(model, "exact").energy)
    close(slope.J @ model.J, energy)


@pytest.mark.parametrize(
    "model",
    [
        jl.Ising(jl.graphs.square(4, periodic=True), 1.0),
        jl.Ising(jl.graphs.square(4), 1.0, 0.1),
        jl.Ising(jl.graphs.square(4), 1.0).clamp({3: 1}),
    ],
)
def test_what_it_cannot_take(model):
    cause = "fields or clamped" if model.h.any() or model.clamped is not None else "not planar"
    with pytest.raises(jl.InputError, match=f"{cause}.*'auto'"):
        jl.ground_state(model, "matching")
