"""States that are drawn row by row from a boundary MPS."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxloop as jl
from tests.support import enumerate_model, optimized, random_model, rms, slow, slow_in_ci

CRUDE = jl.BoundaryMPS(bond_dim=1, tol=1.0)


def chance_of_these_frequencies(states, truth):
    """The p-value of Pearson's test, with all rare states in one class."""
    number = {row.tobytes(): k for k, row in enumerate(truth.states.astype(np.int8))}
    counts = np.bincount([number[x.tobytes()] for x in np.asarray(states)], None, len(number))
    expected = truth.probabilities * len(states)
    is_rare = expected < 5
    classes = [np.append(x[~is_rare], x[is_rare].sum()) for x in (counts, expected + 1e-12)]
    return scipy.stats.chisquare(*classes).pvalue


@pytest.mark.parametrize("method", [CRUDE, pytest.param("mps", marks=optimized)], ids=repr)
def test_frequencies_match_enumeration(method):
    model = random_model(jl.graphs.square((3, 4)), field=0.4).clamp({11: -1})
    states, acceptance = jl.sample(model, 0.9, 40_000, method=method, with_acceptance=True)
    assert chance_of_these_frequencies(states, enumerate_model(model, 0.9)) > 1e-3
    assert 0.5 < acceptance < 0.98 if method == CRUDE else acceptance > 1 - 1e-9
    assert abs(np.corrcoef(states[1:, 0], states[:-1, 0])[0, 1]) < 0.02


@slow
@pytest.mark.parametrize(("J", "h"), [(1, 0), (1, 0.02), (-1, 0.3)])
def test_uniform_magnets_in_jit(J, h, bits):
    model = jl.Ising(jl.graphs.square((4, 3)), J, h)
    draw = jax.jit(lambda x, key: jl.sample(x, [0.4, 3.0], 20_000, seed=key, method="mps"))
    for beta, states in zip([0.4, 3.0], draw(model, jax.random.key(0)), strict=True):
        assert chance_of_these_frequencies(states, enumerate_model(model, beta)) > 1e-3


@slow
def test_equal_samples_and_other_seeds_get_other_states():
    models = jl.Ising(jl.graphs.square(4), np.full((2, 24), 0.3))
    states = [jl.sample(models, [0.5, 0.5], 7, seed=seed, method="mps") for seed in (0, 0, 1)]
    assert (states[0] == states[1]).all()
    assert len({x.tobytes() for x in np.reshape(states[1:], (8, -1))}) == 8


@slow
def test_poor_draws_are_flagged():
    with pytest.warns(jl.JaxloopWarning, match="mps: 1 of 1"):
        jl.sample(random_model(jl.graphs.square(24), field=0.1), 3.0, 10, method=CRUDE)


@slow_in_ci
def test_the_default_draws_a_cold_glass(bits):
    model = random_model(jl.graphs.square(14), field=0.3)
    states, acceptance = jl.sample(model, 4.0, 2000, with_acceptance=True)
    exact = jl.solve(model, 4.0, "exact")
    assert acceptance > 0.9
    noise = np.sqrt(np.mean(1 - exact.magnetization**2) / 2000)
    assert rms(np.mean(states, axis=0), exact.magnetization) < 2 * noise
    assert abs(model.energy(states).mean() - exact.energy) < 4 * model.energy(states).std() / 44


def pinned_magnet(fields):
    """Strong fields near the border hide one phase from every boundary."""
    h = np.zeros(144)
    h[list(fields)] = list(fields.values())
    return jl.Ising(jl.graphs.square(12), 1.0, h)


STRONGLY_PINNED = {17: 7, 64: 7, 81: -7, 98: -7}
HALVES = np.repeat([-0.137, 0.106], [60, 84])


@slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("fields", "beta"),
    [
        (STRONGLY_PINNED, 2.9),
        ({32: -3.96, 39: 3.96, 52: 3.96, 76: -3.96}, 3.6),
        (dict(enumerate(HALVES)), 1.3),
    ],
)
def test_a_phase_that_rounding_loses_is_flagged_and_the_default_keeps_it(fields, beta):
    model = pinned_magnet(fields)
    exact = jl.solve(model, beta, "exact").magnetization.mean()
    assert abs(jl.sample(model, beta, 1000).mean() - exact) < 0.12
    with pytest.warns(jl.JaxloopWarning, match="mps: 1 of 1"):
        assert jl.sample(model, beta, 1000, method="mps", with_acceptance=True)[1] == 0


@slow
@pytest.mark.usefixtures("float32")
def test_the_moments_show_a_lost_mirror_image_with_broken_bonds():
    with pytest.warns(jl.JaxloopWarning, match="mps: 1 of 1"):
        jl.solve(pinned_magnet(STRONGLY_PINNED), 2.9, "mps")
