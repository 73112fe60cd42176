"""Empty sites, against the enumeration of the models without them."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus
from tests.support import DATA, close, enumerate_model, slow

TORUS = jl.graphs.square(3, periodic=True)
REAL = jl.Ensemble(TORUS, Gaussian(0.3), Gaussian(0.1, 0.4), vacancies=0.3)
PACKED = jl.Ensemble(TORUS, PlusMinus(0.8), vacancies=0.3)


def occupied_part(model):
    kept, edges = np.asarray(model.vacant) == 0, model.graph.edges
    is_inside = kept[edges].all(axis=1)
    graph = jl.Graph(kept.sum(), (np.cumsum(kept) - 1)[edges[is_inside]])
    return jl.Ising(graph, np.asarray(model.J)[is_inside], np.asarray(model.h)[kept]), kept


def per_occupied_site(model, beta):
    part, kept = occupied_part(model)
    truth, n = enumerate_model(part, beta), kept.sum()
    pairs = truth.susceptibility + np.outer(truth.magnetization, truth.magnetization)
    values = {
        "energy": truth.energy / n,
        "entropy": truth.entropy / n,
        "magnetization": truth.magnetization.mean(),
        "overlap": np.mean(truth.magnetization**2),
        "specific_heat": truth.specific_heat / n,
        "susceptibility": truth.susceptibility.sum() / n,
        "q2": np.mean(pairs**2),
        "m2": pairs.mean(),
        "magnetic_susceptibility": pairs.sum() / n,
        "abs_magnetization": truth.probabilities @ np.abs(truth.states.mean(axis=1)),
    }
    if model.graph.positions is not None:
        x = model.graph.positions[kept]
        values["m2_k"] = np.mean(pairs * np.cos(2 * np.pi / 3 * (x - x[:, None])).mean(axis=-1))
    return values


def exact_samples(ensemble, betas, count):
    models = ensemble.draw(count)
    rows = [[per_occupied_site(models[k], beta) for beta in betas] for k in range(count)]
    return {name: np.array([[x[name] for x in row] for row in rows]) for name in rows[0][0]}


ALL = {"specific_heat": True, "susceptibility": True, "keep_samples": True}


@pytest.mark.parametrize(
    "ensemble",
    [REAL, pytest.param(jl.Ensemble(ErdosRenyi(7, 2), h=0.2, vacancies=0.4), marks=slow)],
)
def test_averages_are_per_occupied_site(ensemble):
    result = jl.disorder_average(ensemble, [0, 0.8], 6, "exact", overlaps=True, **ALL)
    for name, exact in exact_samples(ensemble, [0, 0.8], 6).items():
        if name != "abs_magnetization":
            close(result.samples[name], exact)


@slow
@pytest.mark.parametrize("overlaps", [False, True])
@pytest.mark.parametrize("ensemble", [REAL, PACKED])
def test_sampled_averages_are_per_occupied_site(ensemble, overlaps, bits):
    result = jl.disorder_average(ensemble, [0, 0.8], 64, "mc", overlaps=overlaps, **ALL)
    for name, exact in exact_samples(ensemble, [0, 0.8], 64).items():
        if name in result.samples:
            gaps = result.samples[name] - exact
            assert (np.abs(gaps.mean(axis=0)) <= 4.5 * gaps.std(axis=0) / 8 + 1e-5).all(), name
            assert np.abs(gaps).max() < 0.2 * (1 + np.abs(exact).max()), name
    if overlaps:
        close(result.mean["overlap_distribution"].sum(axis=1), 1, 1e-5)


def test_a_cold_diluted_magnet_has_only_the_entropy_of_its_clusters():
    pairs = jl.Ensemble(jl.graphs.chain(2), 1.0, vacancies=0.2)
    result = jl.disorder_average(pairs, 20.0, 4000, "exact")
    assert abs(result.mean["entropy"] - np.log(2) * (0.64 / 2 + 0.36)) < 4 * result.error["entropy"]


def test_ground_states_leave_out_the_vacancies():
    models = PACKED.draw(5)
    found = jl.ground_state(models)
    average = jl.disorder_average(PACKED, np.inf, 5, keep_samples=True)
    assert np.array_equal(found.spins == 0, models.vacant == 1)
    for k in range(5):
        part, kept = occupied_part(models[k])
        energies = enumerate_model(part).energies
        assert found.count[k] == np.sum(energies == energies.min())
        close(average.samples["energy"][k], energies.min() / kept.sum())


@slow
def test_states_are_zero_at_the_vacancies():
    models = REAL.draw(3)
    chains = jl.Chains.start(0, models, 0.5, n_chains=4).advance(models)
    for states in (chains.spins, jl.sample(models, 0.5, 4)):
        assert np.array_equal(states == 0, np.repeat(models.vacant[:, None] == 1, 4, axis=1))


@slow
def test_the_derivative_by_the_share_of_vacancies():
    def energy(x):
        pairs = jl.Ensemble(jl.graphs.chain(2), 1.0, vacancies=x)
        return jl.disorder_average(pairs, 1.0, 40_000, "exact").mean["energy"]

    close(jax.grad(energy)(0.3), 0.7 * np.tanh(1), 0.01)  # of -(1 - x)^2 tanh(1) / 2


def test_vacancies_do_not_change_the_other_draws_and_leave_a_spin():
    full, diluted = jl.Ensemble(TORUS, Gaussian(0.3)).draw(50), REAL.draw(50)
    close(np.where(diluted.J != 0, full.J, 0), diluted.J)
    assert (jl.Ensemble(TORUS, vacancies=0.999).draw(50).vacant.sum(axis=1) <= 8).all()


def test_what_cannot_hold_vacancies_is_refused(tmp_path):
    with pytest.raises(jl.InputError, match="leaves no spin"):
        jl.Ensemble(TORUS, vacancies=1)
    with pytest.raises(jl.InputError, match="cannot hold vacancies"):
        jl.write(jl.Ising(jl.graphs.chain(2), 1.0, vacant=[0, 1]), tmp_path / "model.csv")


def test_a_version_2_model_opens():
    model = jl.read(DATA / "model_v2.npz")
    assert model.graph == jl.Graph(3, [[0, 1], [1, 2]], positions=[0, 1, 2.5], periods=4)
    assert (model.vacant.tolist(), model.J.tolist()) == ([0, 0, 1], [0.5, 0])
