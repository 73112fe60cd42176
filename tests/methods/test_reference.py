"""Values computed elsewhere: the paper's formulas taken literally, and libDAI."""

import numpy as np
import pytest

import jaxloop as jl
from tests.support import close, model_of, reference, rms, slow, slow_in_ci

SMALL, LIBDAI = reference("small"), reference("libdai_10x10")


def check(cases, method, tol):
    for case in cases:
        solution, expected = jl.solve(model_of(case), case["beta"], method), case["methods"][method]
        np.testing.assert_allclose(solution.log_z, expected["log_z"], rtol=tol)
        for name in ("magnetization", "correlation"):
            np.testing.assert_allclose(getattr(solution, name), expected[name], atol=tol, rtol=0)


@pytest.mark.parametrize("method", ["exact", "tree", "il", "is", "cl", "lbp"])
@pytest.mark.parametrize(
    "name", ["torus", *(pytest.param(name, marks=slow) for name in ("open", "complete", "two"))]
)
@pytest.mark.parametrize("bits", [64, pytest.param(32, marks=slow)], indirect=True)
def test_small_cases(name, method, bits):
    cases = [case for case in SMALL if case["name"].startswith(name)]
    assert len(cases) == 2
    check(cases, method, 1e-6 if bits == 64 else 1e-4)


@pytest.mark.parametrize("method", ["exact", "lbp", "gbp"])
def test_libdai_lattices(method, bits):
    check(LIBDAI, method, 1e-6 if bits == 64 else 1e-4)


def test_the_tree_has_the_largest_weight():
    for case in SMALL[::2]:
        assert np.array_equal(jl.loops.spanning_tree(model_of(case)), case["tree"])


@slow
def test_tree_ep_is_as_accurate_as_libdai():
    errors = []
    for case in LIBDAI:
        theirs = [case["methods"][name]["magnetization"] for name in ("tree_ep", "lbp")]
        ours = jl.solve(model_of(case), case["beta"], "tree_ep").magnetization
        errors.append(rms([ours, *theirs], case["methods"]["exact"]["magnetization"]))
    ours, libdai, lbp = np.mean(errors, axis=0)
    assert ours <= 1.3 * libdai
    assert ours < lbp


@slow_in_ci
def test_mps_with_bond_dimension_8():
    for case in LIBDAI:
        solution = jl.solve(model_of(case), case["beta"], jl.BoundaryMPS(bond_dim=8))
        exact = case["methods"]["exact"]
        assert abs(solution.log_z - exact["log_z"]) < 1e-7 * 100
        close(solution.magnetization, exact["magnetization"], 5e-5)
