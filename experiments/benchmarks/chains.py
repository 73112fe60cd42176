"""Held chains against THRML and Hamon, the manual's training loop, and the delay of Ctrl-C."""

import importlib
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxloop as jl
from experiments.benchmarks.fits import FOLDER
from experiments.benchmarks.timing import Row, median_times

CHAINS = 64


def _peer_sweeps(
    name: str, model: jl.Ising, sides: np.ndarray, sweeps: int
) -> Callable[[], jax.Array]:
    """Block Gibbs sampling on the two sides, as both libraries' READMEs set it up."""
    peer, models = importlib.import_module(name), importlib.import_module(f"{name}.models")
    nodes = [peer.SpinNode() for _ in range(model.graph.n_spins)]
    edges = [(nodes[i], nodes[j]) for i, j in model.graph.edges.tolist()]
    ebm = models.IsingEBM(nodes, edges, model.h, model.J, jnp.array(1.0))
    blocks = [peer.Block([nodes[i] for i in np.flatnonzero(sides == k)]) for k in (0, 1)]
    program = models.IsingSamplingProgram(ebm, blocks, [])
    schedule = peer.SamplingSchedule(n_warmup=sweeps, n_samples=1, steps_per_sample=1)
    first = models.hinton_init(jax.random.key(0), ebm, blocks, (CHAINS,))

    @jax.jit
    @jax.vmap
    def run(key: jax.Array, state: list) -> jax.Array:
        return peer.sample_states(key, program, schedule, state, [], [peer.Block(nodes)])[0][0]

    keys = jax.random.split(jax.random.key(1), CHAINS)
    return lambda: run(keys, first)


def against_thrml() -> Iterator[Row]:
    rng, torus = np.random.default_rng(0), jl.graphs.cubic(12, periodic=True)
    machine = jl.Graph(912, [(i, j) for i in range(784) for j in range(784, 912)])
    for title, graph, scale, sweeps, sides in (
        (
            "12x12x12 Gaussian torus",
            torus,
            1.0,
            1000,
            np.indices((12,) * 3).sum(axis=0).ravel() % 2,
        ),
        ("784x128 bipartite model", machine, 0.05, 100, np.arange(912) // 784),
    ):
        J, h = (scale * rng.normal(size=n) for n in (graph.n_edges, graph.n_spins))
        model = jl.Ising(graph, J, 0.1 * h)
        chains = jl.Chains.start(0, model, 1.0, CHAINS, tempering=False)
        jobs = [lambda x=chains, model=model, n=sweeps: x.advance(model, n).spins]
        jobs += [_peer_sweeps(name, model, sides, sweeps) for name in ("thrml", "hamon")]
        times = 1e9 * np.array(median_times(*jobs, rounds=15)) / (CHAINS * sweeps * graph.n_spins)
        for name, theirs in zip(("THRML", "Hamon"), times[1:], strict=True):
            figure = f"{theirs / times[0]:.3g}x ({times[0]:.2g} ns; {name} {theirs:.3g} ns)"
            yield f"{title}: updates per second, against {name}", figure
        energies = (model.energy(np.where(job() > 0, 1, -1)).mean() / graph.n_spins for job in jobs)
        yield "the energy per spin that the three reach", ", ".join(f"{x:.3f}" for x in energies)


def scores_on_plants(folder: Path) -> list[tuple[float, float]]:
    """The test log-likelihood and its error, of the manual's `train` and of `jl.fit`."""
    page = (Path(__file__).parents[2] / "docs" / "chains.md").read_text()
    blocks, names = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE), {}
    (how_to,) = (block for block in blocks if "def train" in block)
    exec(how_to.partition("\ndata = ")[0], names)
    files = (folder / f"plants.{part}.data" for part in ("train", "test"))
    train, test = (2 * np.loadtxt(path, delimiter=",")[:, :30] - 1 for path in files)
    scores = []
    for model in (names["train"](train), jl.fit(train).model):
        solution = jl.solve(model, 1.0, jl.Auto(target=1e-3))
        scores.append(
            (float(-model.energy(test).mean() - solution.log_z), float(solution.log_z_error))
        )
    return scores


def training_loop() -> Iterator[Row]:
    if FOLDER.is_dir():
        figure = ", ".join(f"{x:.3f} ± {error:.3f}" for x, error in scores_on_plants(FOLDER))
        yield (
            "30 columns of Plants: the test log-likelihood of the manual's loop, and of `fit`",
            figure,
        )


_LONG_CALLS = {
    "solve": "jl.solve(jl.Ising(jl.graphs.complete(100), 0.01, 0.005), [0.9, 1.1, 3], {})",
    "sample": "jl.sample(glass, 1.0, method=jl.MonteCarlo(sweeps=10**8), {})",
    "fit": "jl.fit(rows, method='mc', l2=0.01, tol=1e-9, max_iter=10**8, {})",
    "ground_state": "jl.ground_state(glass, max_sweeps=10**9, min_hits=None, {})",
}
_SCRIPT = """
import signal, numpy as np, jaxloop as jl
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
glass = jl.Ensemble(jl.graphs.cubic(12, True), jl.ensembles.Gaussian()).draw(1)[0]
rows = np.random.default_rng(0).choice([-1, 1], (2000, 100))
{warm_up}
print(flush=True)
{call}
"""


def interrupts() -> Iterator[Row]:
    """A call with a time limit compiles the programs, and the next one gets SIGINT after 3 s."""
    for name, call in _LONG_CALLS.items():
        script = _SCRIPT.format(warm_up=call.format("time_limit=5"), call=call.format(""))
        process = subprocess.Popen(
            [sys.executable, "-c", script],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        process.stdout.readline()
        time.sleep(3)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.communicate()
        ending = {0: "returns its best", -signal.SIGINT: "raises KeyboardInterrupt"}
        status = ending.get(process.returncode, f"CRASHES with the code {process.returncode}")
        yield (
            f"`{name}`: from Ctrl-C to the process's exit",
            f"{time.perf_counter() - start:.2f} s; {status}",
        )
