import pytest

import jaxloop as jl
from jaxloop.methods import resolve
from tests.support import close, enumerate_model, random_model

RULE = [
    (jl.graphs.chain(5000), "tree"),
    (jl.graphs.square(12), "exact"),
    (jl.graphs.complete(16), "exact"),
    (jl.graphs.square(32), "mps"),
    (jl.graphs.square(16, periodic=True), "gbp"),
    (jl.graphs.random_regular(300, 3), "tree_ep"),
    (jl.graphs.complete(23), "lbp"),
]


@pytest.mark.parametrize(("graph", "name"), RULE, ids=repr)
def test_the_rule(graph, name):
    assert resolve("auto", graph).name == name


def test_the_default_says_what_ran():
    model = random_model(jl.graphs.square(3))
    solution = jl.solve(model)
    assert solution.method == jl.Exact()
    close(solution.log_z, enumerate_model(model).log_z)


def test_each_member_of_a_stack_gets_its_own_method():
    models = [random_model(jl.graphs.chain(5)), random_model(jl.graphs.complete(4))]
    close(jl.solve(jl.stack(models)).log_z, [enumerate_model(model).log_z for model in models])


def test_compare():
    model = random_model(jl.graphs.complete(5))
    table = jl.compare(model, 0.5, ["lbp", "mps"])
    exact, lbp, mps = table.rows
    assert table.reference == exact.method == "exact"
    close(lbp.log_z_error, jl.log_z(model, 0.5, "lbp") - enumerate_model(model, 0.5).log_z)
    assert lbp.converged
    assert lbp.seconds > 0
    assert "open square lattice" in mps.refusal
    assert mps.refusal in repr(table)
