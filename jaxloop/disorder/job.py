"""`Job`: what one kind of average must provide, so that `run_average` can run it."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
from jaxtyping import Array, Float

from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.sources import Source
from jaxloop.ensembles import Ensemble
from jaxloop.methods.base import Method
from jaxloop.model import Ising
from jaxloop.numerics.arrays import Table
from jaxloop.numerics.seeds import Seed

Json = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None


@dataclasses.dataclass(frozen=True)
class Study:
    """The checked arguments that every kind of average has. A job is built from it."""

    ensemble: Ensemble | Callable[[Array], Ising]
    source: Source  # draws the ensemble's samples by their indices
    seed: Seed
    beta: Float[Table, "*T"]  # of shape () or (T,); NaN for a job without temperatures
    n_samples: int
    first: Ising  # samples 0 and 1, by which a job can size its work
    devices: tuple[jax.Device, ...]
    is_traced: bool  # whether the call is inside jit or grad
    stored: RunningSums | None  # what the checkpoint held at the start
    checkpoint_every: float | None  # seconds; None without a checkpoint


class Description(NamedTuple):
    """What a job adds to the record of settings that an average stores.

    A checkpoint resumes only if the method, `stability` and the fingerprints are unchanged.
    """

    method: Method | Mapping[str, Json]  # a mapping has a "type", which tables show, and options
    stability: bool = True
    fingerprints: Mapping[str, list[float]] = {}  # of the user's functions that the job calls
    notes: Mapping[str, Json] = {}  # further entries of the record, which are not compared


class Progress(NamedTuple):
    """The report that a job yields after each step: its sums so far, and what the bar shows."""

    sums: RunningSums  # a checkpoint may store these, and a later run resume from them
    n_done: int  # the samples to show on the progress bar
    label: str = ""  # of that bar


class Job(Protocol):
    """One kind of average. `ChunkJob` implements all of this for work that is done in one go."""

    name: str  # begins each warning
    observables: Sequence[str]  # the names of the means, in the order of the tables

    def describe(self) -> Description:
        """Say how the values are computed, for the checkpoint and for `Averages.settings`."""

    def chunk_limit(self) -> int:
        """Give the most samples that one process should solve at a time."""

    def advance(self, sums: RunningSums, limit: int) -> Iterator[Progress]:
        """Add the samples that `sums` lacks, `limit` at a time, and yield a report at each step."""

    def warnings(self, sums: RunningSums) -> list[str]:
        """List the job's own warnings about the finished sums, beyond those on flagged samples."""
