"""The job of `population_dynamics`, whose samples are independent populations."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from jaxloop.disorder.chunk_job import ChunkJob, SampleValues
from jaxloop.disorder.chunks import count_workers
from jaxloop.disorder.job import Description, Study
from jaxloop.disorder.wanted import DRIFT, STANDARD
from jaxloop.ensembles import Ensemble, ErdosRenyi, RandomRegular, draw_terms, sample_keys
from jaxloop.errors import InputError
from jaxloop.methods.belief.population import Degrees, run_population
from jaxloop.numerics.arrays import float_dtype
from jaxloop.numerics.batching import vmap_unless_single
from jaxloop.numerics.compiling import bounded_jit, separate_jit
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.seeds import random_key
from jaxloop.numerics.threads import map_in_threads

_PROBED_TERMS = 2**18
_SIGNIFICANT_ERRORS = 5
_FLOATS_PER_MEMBER = 32  # at each beta
_PILOT = 2**30  # beyond the index of any population


def _degrees_of(graph: RandomRegular | ErdosRenyi) -> Degrees:
    """Give the distribution of the degrees in the limit of many spins."""
    if isinstance(graph, RandomRegular):
        parts = (graph.degree, np.ones(max(0, graph.degree - 1)), min(1, graph.degree))
    else:
        mean = graph.mean_degree
        survival = scipy.special.pdtrc(np.arange(math.ceil(mean + 9 * math.sqrt(mean)) + 16), mean)
        parts = (mean, survival[survival > 2.0**-25], 0)  # type: ignore[assignment]
    return Degrees(*(jnp.asarray(x, float_dtype()) for x in parts))


def _draw(ensemble: Ensemble, key: Array, size: int) -> tuple[Array, Array]:
    """Draw `size` couplings and fields. A coupling is 0 if it is diluted, or leads to a vacancy."""
    keys = jax.random.split(key)
    J, h, _ = draw_terms(ensemble, keys[0], size, size)
    if ensemble.vacancies is not None:
        J = jnp.where(jax.random.uniform(keys[1], (size,), jnp.float32) < ensemble.vacancies, 0, J)
    return J, h


def _run(size: int, lengths: tuple[int, int], ensemble: Ensemble, *inputs: Any) -> dict[str, Array]:
    """Run a population for each key, which is the last of the `inputs` of `run_population`."""
    draw, (*common, keys) = functools.partial(_draw, ensemble), inputs
    return vmap_unless_single(functools.partial(run_population, draw, size, lengths, *common))(keys)


_compiled_run = bounded_jit(_run, static=(0, 1))


def _standard_error(history: Float[np.ndarray, "... sweeps T"]) -> Float[np.ndarray, "... T"]:
    """Estimate the error of a mean over the sweeps, for a value whose noise is new in each."""
    return history.std(axis=-2) / math.sqrt(history.shape[-2])


class PopulationJob(ChunkJob):
    """Solves the cavity equations of an ensemble of random graphs, once for each sample."""

    name = "population_dynamics"
    observables: Sequence[str] = (*STANDARD, "stability")

    def __init__(self, study: Study, size: int, burn_in: int, sweeps: int) -> None:
        """Check the ensemble, and prepare populations of `size` members."""
        super().__init__(study)
        if study.is_traced or np.isinf(study.beta).any():
            raise InputError(
                "population_dynamics needs finite betas, and runs outside jit and grad."
            )
        assert isinstance(study.ensemble, Ensemble)
        self.ensemble, self.size, self.lengths = study.ensemble, size, (burn_in, sweeps)
        self.degrees = _degrees_of(self.ensemble.graph)  # type: ignore[arg-type]
        self.beta, self.n_shards = np.ravel(study.beta).astype(float), count_workers(study.devices)
        # A user's function may close over values that change, so it is never cached.
        is_own = callable(self.ensemble.J) or callable(self.ensemble.h)
        self._run = separate_jit(_run, static_argnums=(0, 1)) if is_own else _compiled_run

    def describe(self) -> Description:
        """Give the size and the length of the runs, for the checkpoint."""
        options = {"size": self.size, "burn_in": self.lengths[0], "sweeps": self.lengths[1]}
        return Description({"type": self.name, **options}, notes={"drift_of": "overlap"})

    def chunk_limit(self) -> int:
        """Give the populations that run at a time: one for each core, or what fills a device."""
        fitting = tuning().group_floats // (_FLOATS_PER_MEMBER * self.size * len(self.beta))
        return self.n_shards * max(1, fitting)

    def draw(self, indices: Int[np.ndarray, " S"]) -> tuple[Any, Any]:
        """Draw no models: a population draws its own couplings and fields."""
        return None, None

    def _histories(self, runs: list[tuple[Any, Any, np.ndarray]]) -> list[dict[str, np.ndarray]]:
        """Run calls of (start, share, indices) side by side, and give their values by step."""

        def run(number: int) -> dict[str, Array]:
            *arrays, indices = runs[number]
            floats = [np.asarray(x, float_dtype()) for x in (self.beta, *arrays)]
            inputs = (self.ensemble, self.degrees, *floats, sample_keys(self.study.seed, indices))
            device = self.study.devices[number % len(self.study.devices)]
            # Where a step replaces only a share of the members, a sweep takes several steps.
            lengths = tuple(x * round(1 / arrays[1].min()) for x in self.lengths)
            return self._run(self.size, lengths, *jax.device_put(inputs, device))

        results = map_in_threads(run, range(len(runs)), self.n_shards)
        return jax.tree.map(lambda x: np.asarray(x, float), results)

    @functools.cached_property
    def _start_and_share(self) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, " T"]]:
        """Choose the first cavity field at each beta, and the share that a step replaces.

        The field is 0 where the paramagnet is linearly stable, which it then solves exactly.
        """
        J, h = (np.asarray(x, float) for x in _draw(self.ensemble, random_key(0), _PROBED_TERMS))
        branching = float(self.degrees.mean - self.degrees.surplus)
        magnet, glass = np.zeros((2, 2, len(self.beta)))
        for k, slopes in enumerate(np.tanh(beta * J) for beta in self.beta):
            for growth, x in ((magnet, slopes), (glass, slopes**2)):
                growth[:, k] = branching * x.mean(), branching * x.std() / math.sqrt(len(x))
        may_magnetize, may_freeze = (x + _SIGNIFICANT_ERRORS * dx > 1 for x, dx in (magnet, glass))
        # If all members changed at once, those of an antiferromagnet would oscillate.
        share = np.where(magnet[0] < -0.5, 1 / (0.5 - np.minimum(magnet[0], -0.5)), 1)
        ordered = np.where(may_magnetize, branching * self.beta * np.abs(J).mean(), may_freeze)
        ordered *= -1 if h.mean() < 0 else 1
        if not (h.any() and may_magnetize.any()):
            return ordered, share
        return self._start_of_lowest_phase(np.stack([ordered, -ordered, 0 * ordered]), share), share

    def _start_of_lowest_phase(self, starts: Float[np.ndarray, "n T"], share: Any) -> np.ndarray:
        """Choose at each beta the first of `starts`, unless another leads to a clearly larger Z."""
        runs = self._histories([(start, share, np.array([_PILOT])) for start in starts])
        log_z = np.stack([run["log_z"][0] for run in runs])
        gains = log_z - log_z[0]
        noise = _SIGNIFICANT_ERRORS * _standard_error(gains) + 1e-6 * np.abs(log_z[0]).mean(axis=0)
        best = np.where(gains.mean(axis=1) > noise, gains.mean(axis=1), 0).argmax(axis=0)
        return starts[best, np.arange(len(best))]

    def solve(self, models: Any, indices: Int[np.ndarray, " S"]) -> SampleValues:
        """Run the populations with these indices, and give each one's means and flags."""
        parts = self._histories(
            [(*self._start_and_share, x) for x in np.split(indices, self.n_shards)]
        )
        history = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        values = {name: x.mean(axis=1) for name, x in history.items()}
        rounding = 1e3 * np.finfo(float_dtype()).eps * np.abs(values["log_z"])
        least_entropy = -_SIGNIFICANT_ERRORS * _standard_error(history["entropy"]) - rounding
        is_physical = np.isfinite(sum(values.values())) & (values["entropy"] >= least_entropy)
        first, second = (x.mean(axis=1) for x in np.array_split(history["overlap"], 2, axis=1))
        with np.errstate(divide="ignore"):
            values["free_energy"] = -values.pop("log_z") / self.beta
        values |= {DRIFT: second - first, "unphysical": 1.0 * ~is_physical}
        values["unstable"] = 1.0 * (values["stability"] > 1)
        return {name: x.reshape(len(x), *self.study.beta.shape) for name, x in values.items()}
