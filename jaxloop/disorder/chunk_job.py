"""`ChunkJob`: the base class of every average that solves a chunk of samples in one go."""

from collections import deque
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Array, Float, Int

from jaxloop.disorder.chunks import Chunk, packed_chunks, plain_chunks
from jaxloop.disorder.job import Description, Progress, Study
from jaxloop.disorder.order import Scales
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.sums import Values
from jaxloop.disorder.wanted import DRIFT, FLAGS
from jaxloop.engine.dispatch import compute_for_model
from jaxloop.engine.flags import TRAPPED_ADVICE, Flags
from jaxloop.engine.moments import solve_with_stability
from jaxloop.graphs.graph import GraphStack
from jaxloop.methods import as_method
from jaxloop.methods.base import Method
from jaxloop.methods.built_in import Rerouted
from jaxloop.methods.kernel import TRAPPED
from jaxloop.methods.sampling.monte_carlo import unpacked
from jaxloop.model import Ising
from jaxloop.numerics.arrays import Table, is_traced
from jaxloop.numerics.batching import tuning
from jaxloop.numerics.hashing import scramble
from jaxloop.solution import Solution

# The spins and edges of all samples in a chunk. A CPU needs seconds, so checkpoints stay frequent.
_TERMS_IN_A_CHUNK = 2**18

SampleValues = dict[str, Float[Table, "S ..."]]


class ChunkJob:
    """The base class of a `Job` that solves each chunk of samples in one go.

    A subclass needs to write only `name`, `observables` and `solve`.
    """

    name: str
    observables: Sequence[str]
    n_shards = 1  # the devices over which `solve` splits a chunk, whose size is a multiple of this
    is_packed = False  # whether `solve` needs whole words of 32 samples, which share their noise
    scales: Scales | None = None  # for the ratios of order parameters, if it measures those

    def __init__(self, study: Study) -> None:
        self.study = study
        # The flags, and where the fixed point is unstable, of each `solution_of` for this chunk.
        self._solver_flags: list[tuple[Flags, Array]] = []
        self._any_trapped: Array | bool = False  # on the device, so that no call waits for it

    def solve(self, models: Ising, indices: Int[np.ndarray, " S"]) -> SampleValues:
        """Compute each observable of the S samples with these indices.

        Each value's shape begins with (S,) + beta's shape. It may add the flags "unconverged",
        "unphysical" and "unstable", as 0 or 1 in that shape. Without "unphysical", a sample counts
        as such where a value is not finite.
        """
        raise NotImplementedError

    def solution_of(
        self, models: Ising, indices: Int[np.ndarray, " S"], method: str | Method = "auto"
    ) -> Solution:
        """Solve the samples with these indices at the study's betas, and give no warning.

        Each sample of the average, and each call, gets noise of its own. What the solution flags is
        flagged in the average too, and so is an unstable fixed point.
        """
        asked, graph, seed = as_method(method), models.graph, self.study.seed
        takes_stack = isinstance(graph, GraphStack) and asked.takes_stack(graph)
        singly = Rerouted(asked, lambda x: unpacked(asked.route(x), x), takes_stack)
        with jax.ensure_compile_time_eval():
            numbers = scramble(scramble(seed) + len(self._solver_flags)) + indices.astype(np.uint32)
        (solution, unstable), flags = compute_for_model(
            solve_with_stability, models, self.study.beta, singly, TRAPPED, index=numbers
        )
        self._solver_flags.append((flags, unstable))
        self.note_trapped(flags)
        return solution

    def note_trapped(self, flags: Flags) -> None:
        """Remember for `warnings` whether an instance stopped on an unstable fixed point."""
        if not is_traced(flags):
            self._any_trapped |= flags.trapped.any()

    def describe(self) -> Description:
        """Say how the values are computed, for the checkpoint. By default, only by the name."""
        return Description({"type": self.name})

    def chunk_limit(self) -> int:
        """Give the most samples to solve at a time. By default, this follows the graph's size."""
        graph = self.study.first.graph
        return max(1, _TERMS_IN_A_CHUNK // (graph.n_spins + graph.n_edges))

    def warnings(self, sums: RunningSums) -> list[str]:
        """List the job's own warnings: by default, only one about unstable fixed points."""
        if not self._any_trapped:
            return []
        return [
            f"some instances stopped {TRAPPED_ADVICE}. They are part of the averages, and "
            ".unstable counts them."
        ]

    def advance(self, sums: RunningSums, limit: int) -> Iterator[Progress]:
        """Solve the samples that `sums` lacks, and yield the updated sums after each chunk.

        Each process solves about `limit` samples at a time.
        """
        samples = range(sums.count, self.study.n_samples)
        cut = packed_chunks if self.is_packed else plain_chunks
        started: deque[tuple[Chunk, list[SampleValues]]] = deque()
        for chunk in cut(samples, limit, self.n_shards, jax.process_count()) if samples else ():
            own_calls = chunk.calls[:, jax.process_index()]
            started.append((chunk, [self._draw_and_solve(call)[0] for call in own_calls]))
            # While an accelerator runs one chunk, the host already draws the next.
            if len(started) > tuning().is_accelerator:
                sums = sums.add(_gathered(*started.popleft()))
                yield Progress(sums, sums.count)
        if started:
            sums = sums.add(_gathered(*started.pop()))
            yield Progress(sums, sums.count)

    def traced_values(self, limit: int) -> tuple[dict[str, Array], Float[Array, " S"]]:
        """Solve all samples inside jit or grad, `limit` at a time, and return (values, scores).

        The scores are zeros that carry the derivative of each sample's log probability.
        """
        count = self.study.n_samples
        chunks = plain_chunks(range(count), limit, self.n_shards, 1)
        parts = [self._draw_and_solve(chunk.calls[0, 0]) for chunk in chunks]
        return jax.tree.map(lambda *x: jnp.concatenate(x)[:count], *parts)

    def _draw_and_solve(self, indices: Int[np.ndarray, " S"]) -> tuple[SampleValues, Array]:
        """Draw and solve the samples with these indices, and return (values, scores).

        The values include all three flags. The scores are zeros that carry the derivative of each
        sample's log probability.
        """
        models, score = self.study.source(self.study.seed, indices)
        self._solver_flags = []
        values, shape = self.solve(models, indices), (len(indices), *self.study.beta.shape)
        if unknown := values.keys() - {*self.observables, *FLAGS, DRIFT}:
            raise ValueError(f"{self.name} gives {unknown}, which is no observable and no flag.")
        for name in {*self.observables, *values}:
            if name not in values or values[name].shape[: len(shape)] != shape:
                raise ValueError(f"{self.name} must give {name!r} a shape that begins {shape}.")
        flags: SampleValues = dict.fromkeys(FLAGS, np.zeros(shape))
        if "unphysical" not in values:
            columns = jnp.concatenate([x.reshape(*shape, -1) for x in values.values()], axis=-1)
            flags["unphysical"] = 1.0 * ~jnp.isfinite(columns).all(axis=-1)
        values = flags | values
        for solved, unstable in self._solver_flags:
            values["unconverged"] = jnp.where(solved.converged, values["unconverged"], 1.0)
            values["unphysical"] = jnp.where(solved.physical, values["unphysical"], 1.0)
            values["unstable"] = jnp.where(unstable > 0, 1.0, values["unstable"])
        return dict(sorted(values.items())), score


def _gathered(chunk: Chunk, results: list[SampleValues]) -> Values:
    """Fetch the results of a chunk's calls as NumPy arrays, in the order of the samples.

    Every process gets the results of all processes. Samples that only filled up a call are dropped.
    """
    # Wait first: signals such as Ctrl-C can interrupt this wait, but not `device_get`.
    parts = jax.device_get(jax.block_until_ready(results))
    if jax.process_count() > 1:
        parts = [process_allgather(arrays, tiled=True) for arrays in parts]
    return jax.tree.map(lambda *x: np.concatenate(x)[chunk.wanted], *parts)
