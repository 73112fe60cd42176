import numpy as np
import pytest
import scipy.sparse

import jaxloop as jl
from tests.support import close, enumerate_model, random_model

PLAIN = random_model(jl.graphs.square((2, 3)))
NAMED = jl.Ising(jl.Graph(6, PLAIN.graph.edges, [*"fedcb", (1, 2)]), PLAIN.J, PLAIN.h, 0.7)


def same_energies(first, second):
    close(enumerate_model(first).energies, enumerate_model(second).energies)
    assert first.graph.labels == second.graph.labels


def test_networkx():
    networkx = pytest.importorskip("networkx")
    model = NAMED.clamp({"e": -1})
    same_energies(jl.interop.from_networkx(jl.interop.to_networkx(model)), model)
    ring = jl.interop.from_networkx(networkx.cycle_graph(5))
    close(enumerate_model(ring).log_z, np.log((2 * np.cosh(1)) ** 5 + (2 * np.sinh(1)) ** 5))
    with pytest.raises(jl.InputError, match="lack the attribute 'weight'"):
        jl.interop.from_networkx(jl.interop.to_networkx(model, coupling="J"))
    with pytest.raises(jl.InputError, match="undirected"):
        jl.interop.from_networkx(networkx.DiGraph([(0, 1)]))


def test_scipy():
    matrix = jl.interop.to_scipy(PLAIN)
    assert matrix[1, 0] == matrix[0, 1] == PLAIN.J[0]
    for form in (matrix, scipy.sparse.triu(matrix), scipy.sparse.tril(matrix).toarray()):
        same_energies(jl.interop.from_scipy(form), PLAIN)


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_dimod(vartype):
    dimod = pytest.importorskip("dimod")
    bqm = dimod.BinaryQuadraticModel(
        {"a": 1.0, "b": -2.0, "c": 0.5}, {("a", "b"): 3.0, ("c", "b"): -1.0}, 4.0, vartype
    )
    model = jl.interop.from_dimod(bqm)
    exact = enumerate_model(model)
    states = exact.states if vartype == "SPIN" else (exact.states + 1) / 2
    close(exact.energies, bqm.energies((states, model.graph.labels)))
    assert jl.interop.to_dimod(model, vartype).is_almost_equal(bqm)
    clamped = NAMED.clamp({"e": -1})
    energies = dimod.ExactSolver().sample(jl.interop.to_dimod(clamped, vartype)).record.energy
    close(np.sort(energies), np.sort(enumerate_model(clamped).energies))


def test_integer_labels_are_not_mistaken_for_indices():
    dimod = pytest.importorskip("dimod")
    model = jl.interop.from_dimod(dimod.BQM({5: 1, 1: 0, 0: 0, 2: 0}, {}, 0, "SPIN"))
    assert model.graph.labels == (5, 1, 0, 2)
    with pytest.warns(jl.JaxloopWarning, match='labelled 5.*by="label"'):
        assert model.clamp({0: 1}).clamped.tolist() == [1, 0, 0, 0]
    assert model.clamp({0: 1}, by="index").clamped.tolist() == [1, 0, 0, 0]
    assert model.clamp({0: 1, 5: -1}, by="label").clamped.tolist() == [-1, 0, 1, 0]
    assert model.clamp({1: 1}).clamped.tolist() == [0, 1, 0, 0]
    close(jl.loops.tree_average(model, [5], by="label"), -np.tanh(1))
    for evidence, by, cause in [
        ({5: 1}, None, 'by="label"'),
        ({3: 1}, "label", "No spin is labelled 3"),
        ({"a": 1}, "index", "no index"),
        ({0: 1}, "name", "Unknown by"),
    ]:
        with pytest.raises(jl.InputError, match=cause):
            model.clamp(evidence, by=by)
