import jax
import numpy as np
import pytest
import scipy.optimize

import jaxloop as jl
from jaxloop.ensembles import ErdosRenyi, Gaussian, PlusMinus, RandomRegular
from tests.support import close, slow, tolerate_flags

REGULAR = RandomRegular(100, 4)
SMALL = {"size": 500, "sweeps": 100, "n_samples": 4}


def bethe_lattice(J, h, beta):
    """Maximize ln Z over the uniform solutions of degree 4, in their textbook form."""

    def message(H):
        return np.arctanh(np.tanh(beta * J) * np.tanh(H))

    def log_z(H):
        site = sum(np.exp(beta * h * s) * (2 * np.cosh(H + beta * J * s)) ** 4 for s in (1, -1))
        return np.log(site) - 2 * np.log(
            2 * np.exp(beta * J) * np.cosh(2 * H) + 2 * np.exp(-beta * J)
        )

    side = np.sign(h) or 1
    H = scipy.optimize.brentq(lambda H: beta * h + 3 * message(H) - H, 1e-9 * side, 12 * side)
    return (
        log_z(H),
        np.tanh(H + message(H)),
        3 * ((message(H + 1e-6) - message(H - 1e-6)) / 2e-6) ** 2,
    )


@pytest.mark.parametrize(
    ("J", "h", "betas"), [(1, 0, [0.5, 1.0]), (1, -0.1, [0.2, 1.0]), (-1, 0.5, [0.2, 0.55])]
)
def test_a_uniform_model_is_the_bethe_lattice(J, h, betas):
    result = jl.population_dynamics(jl.Ensemble(REGULAR, J, h), betas, **SMALL)
    log_z, m, stability = np.transpose([bethe_lattice(J, h, beta) for beta in betas])
    energy = [
        (bethe_lattice(J, h, b - 1e-5)[0] - bethe_lattice(J, h, b + 1e-5)[0]) / 2e-5 for b in betas
    ]
    exact = {
        "free_energy": -log_z / betas,
        "energy": energy,
        "magnetization": m,
        "stability": stability,
    }
    for name, values in (
        exact | {"overlap": m**2, "entropy": log_z + np.multiply(betas, energy)}
    ).items():
        close(result.mean[name], values, 1e-5)


@slow
def test_a_dense_antiferromagnet_relaxes_in_as_many_sweeps():
    def message(H):
        return np.arctanh(np.tanh(-0.065) * np.tanh(H))

    H = scipy.optimize.brentq(lambda H: 2.6 + 199 * message(H) - H, -9, 9)
    magnet = jl.Ensemble(RandomRegular(1000, 200), -0.05, 2.0)
    result = jl.population_dynamics(magnet, 1.3, 4, size=300, sweeps=50)
    close(result.mean["overlap"], np.tanh(H + message(H)) ** 2, 1e-5)


@pytest.mark.parametrize(
    ("ensemble", "degree", "branching"),
    [
        (jl.Ensemble(REGULAR), 4, 3),
        pytest.param(jl.Ensemble(ErdosRenyi(100, 2.5)), 2.5, 2.5, marks=slow),
        pytest.param(jl.Ensemble(ErdosRenyi(100, 0)), 0, 0, marks=slow),
        pytest.param(jl.Ensemble(RandomRegular(100, 1)), 1, 0, marks=slow),
        pytest.param(jl.Ensemble(REGULAR, dilution=0.2, vacancies=0.25), 2.4, 1.8, marks=slow),
    ],
)
def test_the_paramagnet(ensemble, degree, branching, bits):
    beta = np.array([0.0, 0.6])
    result = jl.population_dynamics(ensemble, beta, size=500, sweeps=100)
    entropy = np.log(2) + degree / 2 * (np.log(np.cosh(beta)) - beta * np.tanh(beta))
    exact = {"energy": -degree / 2 * np.tanh(beta), "stability": branching * np.tanh(beta) ** 2}
    for name, values in (exact | {"entropy": entropy, "overlap": 0}).items():
        assert (np.abs(result.mean[name] - values) <= 5 * result.error[name] + 1e-5).all(), name
    assert result.mean["free_energy"][0] == -np.inf


@slow
def test_it_is_the_limit_of_belief_propagation_on_large_graphs():
    ensemble = jl.Ensemble(
        ErdosRenyi(4000, 3), Gaussian(0.4, 0.7), Gaussian(0.1, 0.5), vacancies=0.1
    )
    finite = jl.disorder_average(ensemble, [0.4, 1.0], 48, "lbp")
    infinite = jl.population_dynamics(ensemble, [0.4, 1.0], size=4000, sweeps=50)
    for name, mean in finite.mean.items():
        assert (np.abs(infinite.mean[name] - mean) < 4 * finite.error[name]).all(), name


@slow
def test_the_line_of_de_almeida_and_thouless():
    T = np.array([0.68, 0.71, 0.74, 0.77, 0.8])
    result = jl.population_dynamics(jl.Ensemble(REGULAR, PlusMinus(), 0.7), 1 / T, 8, sweeps=100)
    critical, error = result.derive(lambda mean: np.interp(-1, -mean["stability"], T))
    assert abs(critical - 0.735) < 0.01 and error < 0.005  # Parisi, Ricci-Tersenghi and Rizzo, 2014
    assert result.unstable[[0, -1]].tolist() == [1, 0]


@slow
def test_of_two_phases_it_finds_the_stable_one():
    """The mean field points down, but its rare strong part barely acts, and spins prefer up."""

    def fields(key, shape):
        return 0.2 - 100 * jax.random.bernoulli(key, 0.005, shape)

    result = jl.population_dynamics(jl.Ensemble(REGULAR, 1.0, fields), 1.0, size=4000, sweeps=50)
    assert result.mean["magnetization"] > 0.95


def test_a_run_that_still_drifts_is_flagged_only_there():
    with pytest.warns(jl.JaxloopWarning, match="overlap still drifts"):
        result = jl.population_dynamics(
            jl.Ensemble(REGULAR, 1.0), [np.arctanh(1 / 3) + 1e-4, 1.0], **SMALL
        )
    assert result.unconverged.tolist() == [1, 0]


@slow
@tolerate_flags
def test_a_cold_glass_is_unstable_and_has_a_negative_entropy():
    """A dense graph is near the SK model, whose replica-symmetric entropy ends at -1 / (2 pi)."""
    glass = jl.Ensemble(RandomRegular(100, 36), PlusMinus(scale=1 / 6))
    result = jl.population_dynamics(glass, [1.5, 10.0], size=4000, sweeps=50)
    assert result.unstable.tolist() == [1, 1]
    assert result.mean["entropy"][1] < -5 * result.error["entropy"][1]
    assert result.unphysical[0] == 0 < result.unphysical[1]


@pytest.mark.parametrize(
    "changes",
    [
        {"ensemble": jl.Ensemble(jl.graphs.square(3))},
        {"ensemble": jl.Ensemble(REGULAR, h=np.zeros(100))},
        {"beta": np.inf},
        {"beta": -1},
        {"size": 5},
        {"n_samples": 1},
    ],
)
def test_bad_input_is_refused(changes):
    with pytest.raises(jl.InputError):
        jl.population_dynamics(**{"ensemble": jl.Ensemble(REGULAR), "beta": 0.5} | changes)
