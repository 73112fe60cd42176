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
from jaxloop.model import Ising
from jaxloop.numerics.arrays import Table
from jaxloop.numerics.devices import tuning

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

    def solve(self, models: Ising, indices: Int[np.ndarray, " S"]) -> SampleValues:
        """Compute each observable of the S samples with these indices.

        Each value's shape begins with (S,) + beta's shape. It may add the flags "unconverged",
        "unphysical" and "unstable", as 0 or 1 in that shape. Without "unphysical", a sample counts
        as such where a value is not finite.
        """
        raise NotImplementedError

    def describe(self) -> Description:
        """Say how the values are computed, for the checkpoint. By default, only by the name."""
        return Description({"type": self.name})

    def chunk_limit(self) -> int:
        """Give the most samples to solve at a time. By default, this follows the graph's size."""
        graph = self.study.first.graph
        return max(1, _TERMS_IN_A_CHUNK // (graph.n_spins + graph.n_edges))

    def warnings(self, sums: RunningSums) -> list[str]:
        """List the job's own warnings: by default, none."""
        return []

    def chunks(self, samples: range, limit: int) -> Iterator[Chunk]:
        """Cut the samples into chunks, with calls of about `limit` samples for each process."""
        n_processes = 1 if self.study.is_traced else jax.process_count()
        cut = packed_chunks if self.is_packed else plain_chunks
        return cut(samples, limit, self.n_shards, n_processes)

    def draw(self, indices: Int[np.ndarray, " S"]) -> tuple[Ising, Array]:
        """Draw the samples with these indices, and give them with their scores."""
        return self.study.source(self.study.seed, indices)

    def solve_calls(self, calls: Int[np.ndarray, "calls size"]) -> list[SampleValues]:
        """Draw and solve the samples of each call that this process has in a chunk."""
        return [self._draw_and_solve(call)[0] for call in calls]

    def advance(self, sums: RunningSums, limit: int) -> Iterator[Progress]:
        """Solve the samples that `sums` lacks, and yield the updated sums after each chunk.

        Each process solves about `limit` samples at a time.
        """
        samples = range(sums.count, self.study.n_samples)
        started: deque[tuple[Chunk, list[SampleValues]]] = deque()
        for chunk in self.chunks(samples, limit) if samples else ():
            started.append((chunk, self.solve_calls(chunk.calls[:, jax.process_index()])))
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
        chunks = self.chunks(range(count), limit)
        parts = [self._draw_and_solve(chunk.calls[0, 0]) for chunk in chunks]
        return jax.tree.map(lambda *x: jnp.concatenate(x)[:count], *parts)

    def _draw_and_solve(self, indices: Int[np.ndarray, " S"]) -> tuple[SampleValues, Array]:
        """Draw and solve the samples with these indices, and return (values, scores).

        The values include all three flags. The scores are zeros that carry the derivative of each
        sample's log probability.
        """
        models, score = self.draw(indices)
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
        return dict(sorted((flags | values).items())), score


def _gathered(chunk: Chunk, results: list[SampleValues]) -> Values:
    """Fetch the results of a chunk's calls as NumPy arrays, in the order of the samples.

    Every process gets the results of all processes. Samples that only filled up a call are dropped.
    """
    # Wait first: signals such as Ctrl-C can interrupt this wait, but not `device_get`.
    parts = jax.device_get(jax.block_until_ready(results))
    if jax.process_count() > 1:
        parts = [process_allgather(arrays, tiled=True) for arrays in parts]
    return jax.tree.map(lambda *x: np.concatenate(x)[chunk.wanted], *parts)
