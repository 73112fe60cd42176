"""Every seed is an integer or a JAX key, and calls that differ get noise that differs."""

import dataclasses
import inspect

import jax
import numpy as np
import pytest

import jaxloop as jl
from tests.support import close, enumerate_model, random_model, slow, tolerate_flags

GRAPH = jl.graphs.square(4, periodic=True)
GLASS = jl.Ensemble(GRAPH, jl.ensembles.Gaussian())
MODEL = GLASS.draw(1)[0]
SMALL = random_model(jl.graphs.square(3))
QUICK = {"sweeps": 200, "burn_in": 100}
KEYS = [jax.random.key(1), jax.random.key(2)]


@slow
def test_samples_of_other_models_and_betas_are_independent():
    """The mean squared overlap of independent states is that of their pair correlations."""
    states = np.asarray(jl.sample(MODEL, 0.5), float)
    assert np.array_equal(states, jl.sample(MODEL, 0.5))
    pairs = enumerate_model(MODEL, 0.5).susceptibility
    for model, beta in ((MODEL, 0.55), (jl.Ising(GRAPH, 1.1 * MODEL.J), 0.5)):
        overlaps = (states * np.asarray(jl.sample(model, beta))).mean(axis=1)
        expected = (pairs * enumerate_model(model, beta).susceptibility).mean()
        close((overlaps**2).mean(), expected, 0.02)


@slow
def test_searches_and_averages_of_other_models_are_independent():
    frustrated = [jl.Ising(jl.graphs.triangular(6, True), -J) for J in (1.0, 1.1, 1.2, 1.3)]
    assert len({jl.ground_state(x, "search").spins.tobytes() for x in frustrated}) == 4
    magnet, method = jl.Ensemble(GRAPH, jl.ensembles.Gaussian(1, 0)), jl.MonteCarlo(**QUICK)
    runs = [jl.disorder_average(magnet, x, 200, method, keep_samples=True) for x in (0.2, 0.201)]
    assert abs(np.corrcoef([run.samples["energy"] for run in runs])[0, 1]) < 0.3


def averaged(seed, method="exact"):
    return jl.disorder_average(jl.Ensemble(SMALL.graph), 0.5, 4, method, seed=seed).mean["energy"]


TRACEABLE = {
    "random start": lambda x: jl.solve(SMALL, 1.0, jl.LoopyBP(init="random", seed=x, max_iter=1)),
    "random tree": lambda x: jl.loops.spanning_tree(SMALL, "random", seed=x),
    "draw": lambda x: GLASS.draw(2, x).J,
    "average": averaged,
}
SLOWLY_TRACEABLE = {
    "sample": lambda x: jl.sample(SMALL, 1.0, 40, seed=x, method=jl.MonteCarlo(**QUICK)),
    "mc": lambda x: jl.solve(SMALL, 1.0, jl.MonteCarlo(seed=x, **QUICK)),
    "auto": lambda x: jl.solve(random_model(jl.graphs.complete(30)), 0.1, jl.Auto(seed=x)),
    "sampled average": lambda x: averaged(0, jl.MonteCarlo(seed=x, target=0.1, **QUICK)),
    "il": lambda x: jl.solve(SMALL, 1.0, jl.IndependentLoops(tree="random", seed=x)),
    "search": lambda x: jl.ground_state(MODEL, "search", seed=x).energy,
}


@tolerate_flags
@pytest.mark.parametrize(
    "name", [*TRACEABLE, *(pytest.param(x, marks=slow) for x in SLOWLY_TRACEABLE)]
)
def test_a_traced_key_gives_what_a_plain_one_does(name):
    def values(result):
        return np.asarray(getattr(result, "magnetization", result), float)

    call = (TRACEABLE | SLOWLY_TRACEABLE)[name]
    compiled = jax.jit(call)
    with jax.checking_leaks():
        first, second = (values(compiled(key)) for key in KEYS)
    # An average draws its couplings inside `jit`, where they cannot decide the number of rungs.
    close(first, values(call(KEYS[0])), 0.01 if name == "sampled average" else 1e-4)
    assert name == "search" or not np.allclose(first, second)


def test_integers_and_legacy_keys_may_be_traced_too():
    draw = TRACEABLE["draw"]
    close(jax.jit(draw)(7), draw(7))
    close(jax.vmap(draw)(np.arange(3))[2], draw(2))
    close(jax.jit(draw)(jax.random.PRNGKey(1)), draw(KEYS[0]))


def test_what_is_made_in_python_takes_a_key_that_is_not_traced(tmp_path):
    graphs = [jl.graphs.random_regular(12, 3, key) for key in (*KEYS, KEYS[0])]
    assert graphs[0] == graphs[2] != graphs[1]
    with pytest.raises(jl.InputError, match="outside jit"):
        jax.jit(lambda key: jl.graphs.erdos_renyi(9, 2.0, key).n_edges)(KEYS[0])
    rows = np.random.default_rng(0).choice([-1, 1], (50, 3))
    fits = [jl.fit(rows, method="nmf", seed=KEYS[0]).bootstrap(2, key) for key in KEYS]
    assert not np.allclose(fits[0].model.J, fits[1].model.J)
    options = {"method": "exact", "checkpoint": tmp_path / "run.npz"}
    jl.disorder_average(jl.Ensemble(SMALL.graph), 0.5, 4, seed=KEYS[0], **options)
    with pytest.raises(jl.InputError, match="seed was"):
        jl.disorder_average(jl.Ensemble(SMALL.graph), 0.5, 4, seed=KEYS[1], **options)


@pytest.mark.parametrize("seed", [0.5, "1", True, None, -1, 2**31, np.arange(2), np.float32(1)])
def test_other_seeds_are_refused(seed):
    with pytest.raises(jl.InputError, match="seed must be"):
        jl.MonteCarlo(seed=seed)


@pytest.mark.parametrize("option", ["chains", "sweeps", "burn_in"])
def test_a_count_that_was_given_differs_from_the_same_default(option):
    default = jl.MonteCarlo()
    count = int(getattr(default, option))
    given = jl.MonteCarlo(**{option: count})
    assert given != default == dataclasses.replace(default)
    assert len({given, default}) == 2
    assert (repr(given), repr(default)) == (f"MonteCarlo({option}={count})", "MonteCarlo()")
    assert inspect.signature(jl.fit).parameters["l1"].default is None
