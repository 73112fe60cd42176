"""The generator, the ladder and the packed counts, each on its own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxloop as jl
from jaxloop.request import checked_request
from jaxloop.sampling.kernels.packed import PackedKernel
from jaxloop.sampling.ladder import Lengths, place_rungs
from jaxloop.sampling.layout import lay_out
from jaxloop.sampling.noise import is_up, log2_odds, open_stream, site_time_hash
from tests.support import close, slow


def test_the_noise_is_logistic_at_both_ends():
    bits = np.unique(np.geomspace(2, 2**31, 5000).astype(np.uint32) | 3)
    bits = np.concatenate([bits, ~bits | 3])
    u = (bits >> 1) / 2**31
    np.testing.assert_allclose(log2_odds(jnp.asarray(bits)), np.log2(u / (1 - u)), atol=3e-6)


def test_neighbouring_seeds_samples_lanes_sites_and_times_are_independent():
    def top_bits(seed=0, sample=0, time=1):
        stream = open_stream(np.uint32(seed), np.uint32(sample), 256)
        return np.asarray(stream.bits(site_time_hash(np.arange(1024), np.uint32(time))) >> 27)

    x = top_bits()
    others = [top_bits(seed=1), top_bits(sample=1), top_bits(time=2)]
    pairs = [(x, y) for y in others] + [(x[::2], x[1::2]), (x[:, ::2], x[:, 1::2])]
    for first, second in pairs:
        counts = np.bincount((32 * first + second).ravel())
        assert 1e-4 < scipy.stats.chisquare(counts).pvalue < 1 - 1e-4


def test_rungs_stand_at_the_requested_temperatures_and_evenly_between():
    even = jnp.linspace(0, 1, 10, dtype=jnp.float32)
    ladder = place_rungs(jnp.array([0.25, 0.25, 1], jnp.float32), Lengths(1e-3, 1e-3 * even, even))
    close(ladder.scale, np.array([0, 1, 2, 2, 3, 4, 5, 6, 7, 8]) / 8, 1e-6)
    assert ladder.position.tolist() == [2, 3, 9]


def test_further_temperatures_take_the_place_of_spare_rungs():
    model = jl.Ising(jl.graphs.square(32, periodic=True), 1.0)
    hot, cold, eight = (
        jl.MonteCarlo().route(checked_request(model, beta)).kernel.design.rungs.total
        for beta in (0.1, 1.0, np.linspace(0.2, 1, 8))
    )
    assert 3 * hot <= cold <= eight <= cold + 4


@slow
@pytest.mark.parametrize("graph", [jl.graphs.chain(2), jl.graphs.cubic(5, True)], ids=repr)
def test_packed_counts_equal_plain_ones(graph):
    rng, layout = np.random.default_rng(0), lay_out(graph)
    K = rng.choice([-0.5, 0, 0.5], (32, graph.n_edges))
    words = rng.integers(0, 2**32, (len(layout.spin), 3), np.uint32)
    K[0], words[:, 0] = -0.5, 2**32 - 1  # every counter of one sample is full
    spins = 1 - 2.0 * (words[layout.row] >> np.arange(32, dtype=np.uint32)[:, None, None] & 1)
    kernel = PackedKernel(layout, jnp.asarray(K), is_regular=False)
    bonds = np.einsum("se,sel->sl", K, spins[:, graph.edges].prod(axis=2))
    close(kernel.weights(jnp.asarray(words)).bonds, bonds)
    groups = np.stack([np.arange(graph.n_spins), np.arange(graph.n_spins) // 2], axis=1)
    close(kernel.sums(jnp.asarray(words), layout.row[groups]), spins[:, groups].sum(axis=1))


@pytest.mark.parametrize("field", [0.0, 0.3, -0.5, 1.49, -7.7, 20.2, -26.0])
def test_the_heat_bath_has_its_odds_at_both_ends(field):
    """The less likely outcome takes the lowest random numbers."""
    rare = 2**32 / (1 + 2 ** abs(field))
    bits = np.array([0, rare * (1 - 1e-6) - 4, rare * (1 + 1e-6) + 4, 2**32 - 1]).astype(np.uint32)
    likely = is_up(jnp.full(4, field, jnp.float32), jnp.asarray(bits)) == (field > 0)
    assert likely.tolist() == [False, False, True, True]


def test_split_streams_are_independent():
    stream = open_stream(np.uint32(0), np.uint32(0), 256)
    ticket = site_time_hash(np.arange(1024), np.uint32(1))
    draws = [np.asarray(x.bits(ticket) >> 27) for x in (stream, *stream.split(2))]
    for first, second in itertools.combinations(draws, 2):
        assert scipy.stats.chisquare(np.bincount((32 * first + second).ravel())).pvalue > 1e-4


def test_a_state_beyond_32_bit_indices_is_refused():
    model = jl.Ising(jl.graphs.chain(1000), 1.0)
    with pytest.raises(jl.InputError, match=r"2\^31.*fewer chains"):
        jax.eval_shape(lambda: jl.solve(model, 1.0, jl.MonteCarlo(chains=2**15, rungs=66)))
