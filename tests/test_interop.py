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
    without_clamps = jl.stack([PLAIN.clamp({0: 1}, by="index"), PLAIN])[1]
    close(jl.interop.to_scipy(without_clamps).toarray(), matrix.toarray())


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


def test_a_misspelt_attribute_is_reported():
    networkx = pytest.importorskip("networkx")
    with pytest.warns(jl.JaxloopWarning, match="No node has the attribute 'feild'.*'h'"):
        jl.interop.from_networkx(jl.interop.to_networkx(PLAIN), field="feild")
    with pytest.warns(jl.JaxloopWarning, match="No node has the attribute 'h'.*'bias'"):
        jl.interop.from_networkx(jl.interop.to_networkx(PLAIN, field="bias"))
    with pytest.warns(jl.JaxloopWarning, match="No edge has the attribute 'J'"):
        jl.interop.from_networkx(networkx.path_graph(3), coupling="J")


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_qubo(sense, sign):
    Q = np.random.default_rng(0).normal(size=(5, 5))
    as_dict = {(i, j): Q[i, j] for i in (3, 1, 4, 0, 2) for j in range(5)}
    for form in (Q, Q.tolist(), scipy.sparse.csr_array(Q), as_dict):
        exact = enumerate_model(jl.interop.from_qubo(form, sense, offset=0.5))
        x = (exact.states + 1) / 2
        close(sign * exact.energies, np.einsum("ki,ij,kj->k", x, Q, x) + 0.5)
    matrix, offset = jl.interop.to_qubo(NAMED, sense)
    exact = enumerate_model(NAMED)
    x = (exact.states + 1) / 2
    close(((x @ matrix) * x).sum(axis=1) + offset, sign * exact.energies)
    assert (matrix != matrix.T).nnz == 0
    with pytest.raises(jl.InputError, match="clamps"):
        jl.interop.to_qubo(NAMED.clamp({"e": 1}))
    with pytest.raises(jl.InputError, match="square"):
        jl.interop.from_qubo(Q[1:])


def test_a_data_frame_is_aligned_by_its_names():
    frame = pytest.importorskip("pandas").DataFrame([[0, 2], [1, 3]], ["b", "a"], ["a", "b"])
    model = jl.interop.from_qubo(frame)
    assert model.graph.labels == ("a", "b")
    assert sorted(enumerate_model(model).energies) == [0, 1, 2, 6]
