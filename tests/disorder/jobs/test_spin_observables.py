import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus
from tests.support import close, enumerate_model, slow, slow_in_ci, tolerate_flags

TORUS = jl.graphs.square(3, periodic=True)
REAL = jl.Ensemble(TORUS, Gaussian(0.3, 0.8), Gaussian(0.1, 0.3))
PACKED = jl.Ensemble(TORUS, PlusMinus(0.8))
FIXED = jl.MonteCarlo(sweeps=400)


def links(model, s, t):
    i, j = model.graph.edges.T
    return jnp.sum((model.J != 0) * s[i] * s[j] * t[i] * t[j])


FUNCTIONS = {
    "spins": lambda model, s, t: s,
    "q2": lambda model, s, t: (s @ t) ** 2,
    "total energy": lambda model, s, t: model.energy(t),
    "links": links,
}


def exact_values(model, beta):
    truth = enumerate_model(model, beta)
    kept = np.ones(model.graph.n_spins) if model.vacant is None else 1 - np.asarray(model.vacant)
    pairs = truth.susceptibility + np.outer(truth.magnetization, truth.magnetization)
    return {
        "spins": truth.magnetization,
        "q2": kept @ pairs**2 @ kept,
        "total energy": truth.energy,
        "links": np.sum((model.J != 0) * truth.correlation**2),
    }


def assert_agrees(ensemble, betas, count):
    result = jl.disorder_average(
        ensemble, betas, count, FIXED, spin_observables=FUNCTIONS, keep_samples=True
    )
    models = ensemble.draw(count)
    rows = [[exact_values(models[k], beta) for beta in betas] for k in range(count)]
    for name in FUNCTIONS:
        exact = np.array([[x[name] for x in row] for row in rows])
        gaps = result.samples[name] - exact
        assert (np.abs(gaps.mean(axis=0)) <= 4.5 * gaps.std(axis=0) / count**0.5 + 1e-5).all(), name
        assert gaps.std() < 0.2 * (1 + np.abs(exact).mean()), name
    return result


@slow_in_ci
def test_they_agree_with_enumeration(tmp_path):
    result = assert_agrees(REAL, [0.9, 0.0, 0.4], 32)
    assert result.equilibration.passed.all()
    assert result.equilibration.mean["spins"].shape == (3, 9, 8)
    assert result.q is None
    assert list(result.mean)[5:] == list(FUNCTIONS)
    result.save(tmp_path / "run.npz")
    assert repr(jl.Averages.load(tmp_path / "run.npz")) == repr(result)
    changed = FUNCTIONS | {"spins": lambda model, s, t: -s}
    with pytest.raises(jl.InputError, match="spin observable 'spins' gives other values"):
        jl.disorder_average(
            REAL,
            [0.9, 0.0, 0.4],
            32,
            FIXED,
            spin_observables=changed,
            keep_samples=True,
            checkpoint=tmp_path / "run.npz",
        )


@slow
@pytest.mark.parametrize(
    "ensemble",
    [
        PACKED,
        jl.Ensemble(TORUS, 1.0),
        jl.Ensemble(TORUS, -1.0, 0.5),
        jl.Ensemble(TORUS, PlusMinus(), vacancies=0.3),
        jl.Ensemble(ErdosRenyi(8, 3), Gaussian(), 0.2),
        jl.ensembles.sherrington_kirkpatrick(8),
    ],
)
def test_they_agree_on_hard_models(ensemble, bits):
    assert_agrees(ensemble, [0.0, 0.5, 3.0], 64)


@slow
@tolerate_flags
@pytest.mark.parametrize(("p", "h"), [(0.8, 0.0), (0.8, 0.3), (1.0, 0.0), (0.0, 0.3)])
def test_two_errors_cover_the_exact_average(p, h, tmp_path, no_cache_afterwards):
    """Without disorder the errors are all Monte Carlo's, and at h = 0 samples share their noise."""
    jl.use_compilation_cache(tmp_path)
    graph, betas = jl.graphs.square((2, 3)), [0.2, 0.5, 1.0]
    functions = {name: FUNCTIONS[name] for name in ("q2", "total energy", "links")}
    exact = np.zeros((len(betas), len(functions)))
    for J in map(np.array, itertools.product((1.0, -1.0), repeat=graph.n_edges)):
        rows = [exact_values(jl.Ising(graph, J, h), beta) for beta in betas]
        exact += np.where(J > 0, p, 1 - p).prod() * np.array(
            [[row[name] for name in functions] for row in rows]
        )
    ensemble, gaps, false_alarms = jl.Ensemble(graph, PlusMinus(p), h), [], 0
    for seed in range(40):
        result = jl.disorder_average(
            ensemble, betas, 128, FIXED, spin_observables=functions, seed=seed
        )
        mean, error = (np.array([x[k] for k in functions]).T for x in (result.mean, result.error))
        gaps.append((mean - exact) / error)
        false_alarms += result.unconverged.any()
    print(np.mean(np.abs(gaps) < 2), np.std(gaps), false_alarms)
    assert false_alarms <= 2
    assert np.mean(np.abs(gaps) < 2) > 0.88
    assert 0.7 < np.std(gaps) < 1.25


@slow
def test_they_agree_with_the_built_in_overlaps():
    own = {"mine": lambda model, s, t: jnp.mean(s * t) ** 4}
    result = jl.disorder_average(PACKED, [0.5, 1.0], 64, FIXED, overlaps=True, spin_observables=own)
    close(result.mean["mine"], result.mean["q4"], 1e-5)


@slow
def test_a_function_that_still_drifts_fails_the_test_of_equilibrium():
    glass = jl.Ensemble(jl.graphs.cubic(6, periodic=True), Gaussian())
    with pytest.warns(jl.JaxloopWarning) as caught:
        result = jl.disorder_average(
            glass, 2.0, 16, jl.MonteCarlo(sweeps=64), spin_observables={"x": links}
        )
    assert any("not in equilibrium" in str(x.message) for x in caught)
    assert result.unconverged == 1
    assert result.equilibration.mean["x"][-1] > result.equilibration.mean["x"][3]


@slow
def test_a_value_that_is_not_finite_is_flagged():
    own = {"root": lambda model, s, t: jnp.sqrt(model.J[0])}
    with pytest.warns(jl.JaxloopWarning, match="unphysical"):
        result = jl.disorder_average(REAL, 0.5, 16, spin_observables=own)
    close(result.unphysical, np.mean(REAL.draw(16).J[:, 0] < 0), 1e-6)
    assert np.isnan(result.mean["root"])
    assert result.equilibration.sweeps[-1] == 2000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "exact"}, "sampled states"),
        ({"beta": np.inf}, "finite beta"),
        ({"spin_observables": {"energy": links}}, "cannot name"),
        ({"spin_observables": {"q2": links}, "overlaps": True}, "cannot name"),
        ({"spin_observables": [links]}, "dicts"),
        ({"spin_observables": {"x": lambda model, s, t: np.asarray(s)}}, "average_of"),
        ({"spin_observables": {"x": lambda model, s, t: 1j * s}}, "real number"),
        ({"observables": {"y": lambda solution: solution.energy}}, "together with"),
        (
            {
                "ensemble": jl.Ensemble(ErdosRenyi(8, 3)),
                "spin_observables": {"x": lambda model, s, t: model.J.mean()},
            },
            "pad",
        ),
    ],
)
def test_bad_requests_are_refused(changes, message):
    request = {"ensemble": REAL, "beta": 0.5, "n_samples": 4, "spin_observables": {"x": links}}
    with pytest.raises(jl.InputError, match=message):
        jl.disorder_average(**request | changes)
