"""Speed against PGMax, and across graphs and batches."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxloop as jl
from experiments.benchmarks import pgmax_peer
from experiments.benchmarks.timing import Row, median_times
from experiments.common import random_models

FIXED = jl.LoopyBP(tol=0, max_iter=pgmax_peer.SWEEPS)
BETAS = np.linspace(0.2, 1, 16)


def _faster_way(function: Callable, models: jl.Ising) -> tuple[Callable, int]:
    """A job for PGMax, and its size. On a CPU, part of the batch gives the time per instance."""
    count = 16 if jax.default_backend() == "cpu" else len(models.J)
    J, h = models.J[:count], models.h[:count]
    jobs = [lambda way=way: way(J, h) for way in pgmax_peer.batched(function).values()]
    return jobs[int(np.argmin(median_times(*jobs, rounds=1)))], count


def _against(name: str, peer: tuple[Callable, int], job: Callable, count: int) -> Row:
    theirs, ours = np.array(median_times(peer[0], job, rounds=15)) / [peer[1], count]
    ratio = f"P/{theirs / ours:.3g}" if theirs >= ours else f"{ours / theirs:.2g} P"
    return name, f"{ratio} ({1e3 * ours:.2g} ms; P = {1e3 * theirs:.3g} ms)"


def against_pgmax() -> Iterator[Row]:
    models = random_models(jl.graphs.square(32), 256)
    one, some, many = models[0], models[:32], models[:64]
    function = pgmax_peer.magnetization_function(models.graph)
    gap = np.abs(function(one.J / 2, one.h / 2) - jl.solve(one, 0.5, FIXED).magnetization).max()
    yield "largest difference to PGMax's magnetizations", f"{gap:.0e}"
    peer, jitted = _faster_way(function, models), jax.jit(lambda x: jl.solve(x, 1.0, FIXED))
    yield _against("LBP, 100 sweeps, 256 of 32x32", peer, lambda: jl.solve(models, 1.0, FIXED), 256)
    yield _against("the same inside `jax.jit`", peer, lambda: jitted(models), 256)
    yield _against(
        "the same, one instance in each call",
        peer,
        lambda: [jax.block_until_ready(jl.solve(one, 1.0, FIXED)) for _ in range(16)],
        16,
    )
    for name in ("il", "cl"):
        title = f"{name.upper()} (another algorithm), 32 samples x 16 temperatures of 32x32"
        yield _against(title, peer, lambda name=name: jl.solve(some, BETAS, name), 512)

    peer = _faster_way(jax.grad(lambda J, h: (function(J, h) ** 2).sum(), (0, 1)), many)
    gradient = jax.jit(jax.grad(lambda x: (jl.solve(x, 1.0, FIXED).magnetization ** 2).sum()))
    yield _against(
        "gradient of sum m^2, LBP, 64 of 32x32 (P: PGMax's gradient)",
        peer,
        lambda: gradient(many),
        64,
    )

    small = random_models(jl.graphs.square(16), 64)
    peer = _faster_way(pgmax_peer.magnetization_function(small.graph), small)
    yield _against(
        "GBP (another algorithm) to convergence, 64 of 16x16",
        peer,
        lambda: jl.solve(small, 1.0, "gbp"),
        64,
    )


def _with_hubs(n_spins: int) -> jl.Graph:
    """Preferential attachment, with two edges for each new spin."""
    rng, edges = np.random.default_rng(0), [(0, 1)]
    for spin in range(2, n_spins):
        edges += [(other, spin) for other in set(rng.choice(np.ravel(edges), 2).tolist())]
    return jl.Graph(n_spins, edges)


def across_graphs() -> Iterator[Row]:
    lattice, hubs = random_models(jl.graphs.square(32), 256), _with_hubs(1024)
    others = {
        "a random 4-regular graph": (random_models(jl.graphs.random_regular(1024, 4), 256), 1.0),
        f"a graph with hubs of degree up to {np.bincount(hubs.edges.ravel()).max()}": (
            random_models(hubs, 256),
            1.0,
        ),
        "the lattice at beta = 20 (stable form)": (lattice, 20.0),
    }
    for name, (models, beta) in others.items():
        base, time = median_times(
            lambda: jl.solve(lattice, 1.0, FIXED),
            lambda x=models, beta=beta: jl.solve(x, beta, FIXED),
        )
        ratio = time / models.graph.n_edges / (base / lattice.graph.n_edges)
        yield f"LBP per message on {name}, against the lattice", f"{ratio:.2f}x"


def stragglers() -> Iterator[Row]:
    """The price of a sweep is taken from a batch that converges, and from as many fixed sweeps."""
    models = random_models(jl.graphs.square(32), 512)
    hard = (np.arange(512) % 20 == 0)[:, None]
    J, h = np.where(hard, 2 * np.sign(models.J), models.J), np.where(hard, 0.1, 1) * models.h
    mixed = jl.Ising(models.graph, J, h)
    even = jl.LoopyBP(tol=0, max_iter=round(float(jl.solve(mixed, 0.8, "lbp").iterations.mean())))
    jobs = [
        lambda: jl.solve(mixed, 0.8, "lbp"),
        lambda: jl.solve(models, 0.8, "lbp"),
        lambda: jl.solve(models, 0.8, even),
    ]
    ours, *prices = np.array(median_times(*jobs)) / [int(job().iterations.sum()) for job in jobs]
    title = f"512 instances, {1 - jobs[0]().converged.mean():.0%} never converging: cost per sweep"
    for name, price in zip(["a batch that converges", "tol=0"], prices, strict=True):
        yield f"{title}, against {name}", f"{ours / price:.2f}x"
