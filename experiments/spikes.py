"""Spike rasters with known generators, and ln Z by a sampler that shares no code with jaxloop."""

import itertools

import numpy as np
from scipy.special import expit, log_ndtr, logsumexp
from scipy.stats import norm

import jaxloop as jl


def common_input(n_neurons: int, seed: int = 1, n_bins: int = 20_000) -> tuple:
    """Training and test rasters of neurons at 1 to 3% activity that share one Gaussian input.

    The third result is the mean log-likelihood of the test raster under this generator.
    """
    rng = np.random.default_rng(seed)
    threshold = -norm.ppf(rng.uniform(0.01, 0.03, n_neurons))
    loading = rng.uniform(0.3, 0.6, n_neurons)
    own_std = np.sqrt(1 - loading**2)

    def raster() -> np.ndarray:
        shared = rng.normal(size=(n_bins, 1)) * loading
        return (shared + rng.normal(size=(n_bins, n_neurons)) * own_std > threshold).astype(np.int8)

    training, test = raster(), raster()
    inputs = np.linspace(-7, 7, 281)
    margin = (inputs[:, None] * loading - threshold) / own_std
    logs = test @ log_ndtr(margin).T + (1 - test) @ log_ndtr(-margin).T
    return training, test, logsumexp(logs, b=norm.pdf(inputs) / 20, axis=1).mean()


def planted_network(n_neurons: int = 100, seed: int = 0, n_bins: int = 30_000) -> tuple:
    """A raster at about 2% activity from a sparse model, and its symmetric couplings for 0/1."""
    rng, shape = np.random.default_rng(seed), (n_neurons, n_neurons)
    W = np.triu((rng.random(shape) < 0.1) * rng.normal(0.5, 0.7, shape), 1)
    W, bias = W + W.T, rng.uniform(-4.7, -3.8, n_neurons)
    x = np.zeros((n_neurons, n_bins))
    for _ in range(20):
        for i in range(n_neurons):
            x[i] = rng.logistic(size=n_bins) < bias[i] + W[i] @ x
    return x.T.astype(np.int8), W


def independent_likelihood(training: np.ndarray, test: np.ndarray) -> float:
    """The mean log-likelihood of the test raster for independent neurons."""
    rates = training.mean(axis=0)
    return float(np.mean(test @ np.log(rates) + (1 - test) @ np.log1p(-rates)))


def log_z_by_activity(model: jl.Ising, n_chains: int = 24, n_sweeps: int = 150) -> tuple:
    """ln Z of a pairwise model, and the log probability of each number K of spins at +1.

    Chains run at every K, by exchanges of two spins. The mean odds of turning one more spin on
    give Z(K + 1) / Z(K), so no phase can hide behind a barrier in K.
    """
    rng, n = np.random.default_rng(0), model.graph.n_spins
    J = jl.interop.to_scipy(jl.Ising(model.graph, model.J)).toarray().astype(float)
    h, active = np.asarray(model.h, float), np.arange(n + 1).repeat(n_chains)
    spins = rng.permuted(np.where(np.arange(n) < active[:, None], 1.0, -1.0), axis=1)
    fields, lanes, up, down = h + spins @ J, np.arange(len(active)), 0.0, 0.0
    for sweep in range(n_sweeps):
        for i in range(n):
            j = rng.integers(n, size=len(lanes))
            s, t = spins[:, i].copy(), spins[lanes, j]
            gain = -2 * (s * fields[:, i] + t * fields[lanes, j]) + 4 * J[i, j] * s * t
            k = np.flatnonzero((s != t) & (rng.logistic(size=len(lanes)) < gain))
            spins[k, i], spins[k, j[k]] = t[k], s[k]
            fields[k] += 2 * t[k, None] * (J[i] - J[j[k]])
        if sweep >= n_sweeps // 3:
            # The flows between K and K + 1 under heat-bath flips must balance.
            flips = expit(-2 * spins * fields)
            up, down = up + (flips * (spins < 0)).sum(1), down + (flips * (spins > 0)).sum(1)
    up, down = (np.reshape(x, (n + 1, -1)).sum(axis=1) for x in (up, down))
    logs = J.sum() / 2 - h.sum() + np.concatenate([[0], np.cumsum(np.log(up[:-1] / down[1:]))])
    return logsumexp(logs), logs - logsumexp(logs)


def pairwise_likelihood(model: jl.Ising, raster: np.ndarray) -> float:
    """The mean log-likelihood of a raster, with ln Z from `log_z_by_activity`."""
    spins, J = 2.0 * raster - 1, jl.interop.to_scipy(jl.Ising(model.graph, model.J)).toarray()
    logs = ((np.asarray(model.h) + spins @ J.astype(float) / 2) * spins).sum(axis=1)
    return float(logs.mean() - log_z_by_activity(model)[0])


def machine_likelihood(model: jl.Ising, rows: np.ndarray, n_steps: int = 10_000) -> float:
    """The mean log-likelihood of 0/1 rows under a restricted Boltzmann machine.

    ln Z is summed over up to 14 hidden spins, and else comes from annealed importance sampling.
    """
    n_visible, rng = rows.shape[1], np.random.default_rng(0)
    a, b = np.split(np.asarray(model.h, float), [n_visible])
    W = np.asarray(model.J, float).reshape(n_visible, len(b))

    def log_weight(spins: np.ndarray, own: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return spins @ own + np.logaddexp(fields, -fields).sum(axis=1)

    if len(b) <= 14:
        hidden = 2.0 * (np.arange(2 ** len(b))[:, None] >> np.arange(len(b)) & 1) - 1
        log_z = logsumexp(log_weight(hidden, b, a + hidden @ W.T))
    else:
        spins, logs = rng.choice([-1.0, 1.0], (400, n_visible)), model.graph.n_spins * np.log(2)
        betas = np.linspace(0, 1, n_steps + 1)
        for old, new in itertools.pairwise(betas):
            fields = b + spins @ W
            logs += log_weight(spins, new * a, new * fields) - log_weight(
                spins, old * a, old * fields
            )
            hidden = np.sign(2 * new * fields - rng.logistic(size=fields.shape))
            spins = np.sign(2 * new * (a + hidden @ W.T) - rng.logistic(size=spins.shape))
        log_z = logsumexp(logs) - np.log(len(spins))
    spins = 2.0 * rows - 1
    return float(log_weight(spins, a, b + spins @ W).mean() - log_z)
