"""Where the default takes the determinant, and what it does where that is flagged."""

import json

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.cli import main
from jaxloop.methods.auto import rules
from jaxloop.methods.route import Goal
from jaxloop.request import checked_request
from tests.methods.auto.hard_cases import exact_in_float64
from tests.methods.planar.cases import couplings, diluted, triangulation
from tests.support import close, slow, slow_in_ci

TORUS = jl.graphs.square(12, periodic=True)
CYLINDER = jl.graphs.square((24, 14), periodic=(False, True))  # which `exact` can check


def route_names(model, beta=1.0):
    routes = jl.Auto().route(checked_request(model, beta)).with_fallbacks()
    return [x.method.name for x in routes]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jl.Ising(TORUS, 1.0), ["planar", "planar", "mc"]),
        (jl.Ising(jl.graphs.honeycomb(20, True), -1.0), ["planar", "planar", "mc"]),
        (jl.Ising(diluted(jl.graphs.triangular(30, True), 0.1), 1.0), ["planar", "planar", "mc"]),
        (jl.Ising(jl.graphs.square(40), 1.0), ["planar", "planar", "mps", "mps", "mps", "mc"]),
        (jl.Ising(TORUS, 1.0, 1e-9), ["mc"]),
        (jl.Ising(TORUS, 1.0).clamp({0: 1}), ["mc"]),
        (jl.Ising(jl.graphs.cubic(6), 1.0), ["mc"]),
        (jl.Ising(jl.graphs.square(6), 1.0), ["exact"]),
    ],
    ids=repr,
)
def test_the_routes(model, expected):
    assert route_names(model) == expected


def test_a_wide_triangulation_is_drawn_in_the_plane():
    pytest.importorskip("networkx")
    assert route_names(jl.Ising(triangulation(1500), 1.0))[0] == "planar"


@slow
def test_derivatives_by_the_fields_take_another_route():
    model, beta = jl.Ising(TORUS, 1.0), 0.1
    assert jl.solve(model, beta).method.name == "planar"
    nearest = jl.susceptibility(model, beta)[0, 1]
    assert abs(nearest - jl.solve(model, beta).correlation[0]) < 0.02
    close(jax.grad(jl.log_z)(model, beta).h, 0)


@slow
def test_the_default_is_exact_in_jit_and_grad():
    def log_z(J):
        return jl.log_z(jl.Ising(TORUS, J), 0.44)

    expected = jax.value_and_grad(lambda J: jl.closed_forms.kaufman_log_z(12, 0.44 * J))(1.0)
    close(jax.jit(jax.value_and_grad(log_z))(1.0), np.array(expected))


@slow
def test_a_cancelled_domain_wall_is_sampled():
    """Far below Tc, a twisted ferromagnet has one straight wall, at any of 2 L places."""
    solution = jl.solve(jl.Ising(TORUS, 1.0).twist(), [0.5, 8.0])
    assert solution.log_z_error[0] < 1e-8
    expected = 8.0 * (TORUS.n_edges - 2 * 12) + np.log(2 * 12)
    assert (
        not solution.converged[1] or abs(solution.log_z[1] - expected) < 5 * solution.log_z_error[1]
    )


@slow
def test_an_average_is_exact_at_every_temperature(bits):
    ensemble = jl.Ensemble(CYLINDER, jl.ensembles.PlusMinus(0.89), dilution=0.1)
    betas = np.array([0.5, 1.0, 3.0, 12.0])
    goal = Goal(0.01, 0, "average")
    assert rules.suits_determinant(checked_request(ensemble.draw(1), betas), goal)
    average = jl.disorder_average(ensemble, betas, 6, keep_samples=True, specific_heat=True)
    assert not average.unconverged.any()
    truth = exact_in_float64(jl.solve, ensemble.draw(6), betas)
    close(average.samples["energy"], truth.energy / CYLINDER.n_spins, 1e-3)
    close(average.samples["free_energy"], truth.free_energy / CYLINDER.n_spins, 1e-5)


@slow_in_ci
@pytest.mark.usefixtures("float32")
def test_float32_goes_on_in_float64():
    model, betas = jl.Ising(TORUS, couplings("plus_minus", TORUS)), np.array([0.5, 3.5])
    with pytest.warns(jl.JaxloopWarning, match="1 of 2"):
        jl.solve(model, betas, "planar")
    solution = jl.solve(model, betas)
    assert solution.method.name == "planar"
    assert solution.correlation_error.max() < 1e-3
    gauge = np.random.default_rng(0).choice([-1, 1], TORUS.n_spins)[TORUS.edges].prod(axis=1)
    close(jl.solve(jl.Ising(TORUS, model.J * gauge), betas).log_z, solution.log_z, 1e-6)


@slow
def test_an_average_with_observables_goes_on_in_float64(float32):
    ensemble, squares = jl.Ensemble(TORUS), {"c2": lambda x: (x.correlation**2).mean()}
    average = jl.disorder_average(ensemble, 3.5, 3, observables=squares)
    close(average.mean["c2"], (jl.solve(ensemble.draw(3), 3.5).correlation ** 2).mean(), 1e-5)


@slow
@pytest.mark.parametrize("graph", [CYLINDER, TORUS], ids=repr)
def test_a_checkpoint_goes_on_by_the_route_that_began_it(graph, tmp_path, monkeypatch):
    ensemble = jl.Ensemble(graph, jl.ensembles.Gaussian())

    def energies(count, **options):
        found = jl.disorder_average(ensemble, 0.3, count, keep_samples=True, **options)
        return found.samples["energy"]

    for takes_determinant in (False, True):
        path = tmp_path / f"{takes_determinant}.npz"
        with monkeypatch.context() as patch:
            patch.setattr(rules, "suits_determinant", lambda *_, x=takes_determinant: x)
            expected = energies(4)
            energies(2, checkpoint=path)
        close(energies(4, checkpoint=path), expected, 1e-6)


@slow
def test_the_command_line(capsys):
    sweep = "sweep -g square -p -L 12 -J 1 -b 0.44 -n 2 --json --no-cache"
    for options in ([], ["-m", "planar", "--tol", "1e-9"]):
        assert main([*sweep.split(), *options]) == 0
        free_energy = json.loads(capsys.readouterr().out)["mean"]["free_energy"]
        close(free_energy, -jl.closed_forms.kaufman_log_z(12, 0.44) / (0.44 * 144))
