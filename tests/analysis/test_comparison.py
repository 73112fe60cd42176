import jaxloop as jl
from tests.methods.auto.test_auto import curie_weiss
from tests.support import close, enumerate_model, random_model, slow


def test_compare():
    model = random_model(jl.graphs.complete(5))
    table = jl.compare(model, 0.5, ["lbp", "mps", "auto"])
    exact, lbp, mps, auto = table.rows
    assert table.reference == exact.method == "exact"
    assert table.reference_error == auto.log_z_error == 0
    close(lbp.log_z_error, jl.log_z(model, 0.5, "lbp") - enumerate_model(model, 0.5).log_z)
    assert lbp.converged
    assert lbp.seconds > 0
    assert "open square lattice" in mps.refusal
    assert mps.refusal in repr(table)


@slow
def test_the_reference_of_a_wide_graph_is_the_default():
    model = jl.Ising(jl.graphs.complete(32), 1 / 32, 0.02)
    table = jl.compare(model, 1.5, ["lbp"])
    assert table.reference == table.rows[0].method == "mc"
    assert abs(table.rows[0].log_z - curie_weiss(32, 1.5, 0.02)) < 0.02
    assert 0 < table.reference_error <= 5e-3
    assert f"{table.reference_error:.1e}" in repr(table)
