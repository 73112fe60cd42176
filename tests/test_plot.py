import numpy as np
import pytest

import jaxloop as jl

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "graph", [jl.graphs.square(4, periodic=True), jl.graphs.random_regular(8, 3)], ids=repr
)
def test_a_graph_shows_its_tree_and_loops(graph):
    loops, tree = (len(lines.get_segments()) for lines in jl.plot.graph(graph).collections[:2])
    assert (tree, loops) == (graph.n_spins - 1, graph.n_edges - graph.n_spins + 1)


def test_magnetizations_lie_on_the_lattice():
    m = np.linspace(-1, 1, 6)
    assert np.array_equal(
        jl.plot.magnetization(jl.graphs.square((2, 3)), m).images[0].get_array(), m.reshape(2, 3)
    )
    with pytest.raises(jl.InputError, match="one instance"):
        jl.plot.magnetization(jl.graphs.chain(3), np.zeros((2, 3)))


def test_names_are_not_read_as_maths():
    ax = jl.plot.couplings(jl.Ising(jl.Graph(2, [(0, 1)], [r"$\oops$", "b"]), 0.5))
    ax.figure.canvas.draw()
    assert ax.images[0].get_array()[1, 0] == 0.5
