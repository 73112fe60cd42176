"""Run a disorder average with overlaps at each size."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.disorder.checkpoints import open_checkpoint
from jaxloop.disorder.driver import disorder_average
from jaxloop.disorder.scaling.result import Scaling
from jaxloop.disorder.scaling.storage import CheckpointOfSize, load_sums
from jaxloop.disorder.sources import as_source
from jaxloop.ensembles import Ensemble
from jaxloop.errors import InputError, JaxloopWarning, check_integer, warn
from jaxloop.methods.base import Method
from jaxloop.model import Ising
from jaxloop.numerics.arrays import is_tracing
from jaxloop.numerics.seeds import Seed, concrete_seed
from jaxloop.paths import PathLike, as_path


def finite_size_scaling(
    ensembles: Mapping[int, Ensemble | Callable[[Array], Ising]],
    beta: ArrayLike,
    n_samples: int | Mapping[int, int],
    method: str | Method = "auto",
    *,
    seed: Seed = 0,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Scaling:
    """Average overlaps and magnetic order at several sizes, to find a phase transition.

    Args:
        ensembles: The ensemble of each size: at least two, and three to see a drift. A size is
            the side of a lattice, or the number of spins where there is no side.
        beta: The inverse temperatures, the same for all sizes, on both sides of the transition.
        n_samples: The number of samples: one for all sizes, or one for each. Without disorder, the
            samples are independent runs.
        method: As in `disorder_average`. "auto" and "mc" sample until they are in equilibrium.
        seed: The seed, from which each size gets one of its own, so that sizes are independent.
        checkpoint: One file for the progress of all sizes, or None for none. A rerun resumes from
            it, and may add samples and sizes.
        **options: Further keywords of `disorder_average`, such as `max_sweeps`.

    Returns:
        A `Scaling`, with the `averages` of each size and their `transition()`.

    Examples:
        >>> import jaxloop as jl
        >>> magnets = {L: jl.Ensemble(jl.graphs.square(L, periodic=True), J=1.0) for L in (3, 4, 5)}
        >>> beta = [1 / T for T in (1.9, 2.1, 2.3, 2.5)]
        >>> study = jl.finite_size_scaling(magnets, beta, 16, "exact")
        >>> print(f"{study.transition().temperature:.1f}")
        2.2
    """
    if not isinstance(ensembles, Mapping) or len(ensembles) < 2:
        raise InputError("ensembles must be a dict from at least two sizes to their ensembles.")
    if not options.pop("overlaps", True) or is_tracing():
        raise InputError("A study of sizes always measures overlaps, and cannot run inside jit.")
    by_size = {check_integer("A size", size, 1): x for size, x in ensembles.items()}
    counts = _checked_counts(n_samples, list(by_size))
    for ensemble in by_size.values():
        as_source(ensemble)
    seed = concrete_seed(seed)
    averages = {}
    with open_checkpoint(checkpoint) as file:
        stored = load_sums(file.path) if file and as_path(file.path).exists() else {}
        if not stored.keys() <= by_size.keys():
            raise InputError(
                f"The checkpoint {checkpoint} holds the sizes {sorted(stored)}. Ask for all of "
                "them, or open it with jl.Scaling.load."
            )
        # Stored sizes go first, so that other settings are refused before a new size is written.
        for size in sorted(by_size, key=lambda size: (size not in stored, size)):
            store = file and CheckpointOfSize(file.path, stored, size)
            own: Any = {"seed": _seed_of(seed, size), "overlaps": True, "checkpoint": store}
            with _warnings_at_size(size):
                averages[size] = disorder_average(
                    by_size[size], beta, counts[size], method, **own, **options
                )
    return Scaling(dict(sorted(averages.items())))


@contextlib.contextmanager
def _warnings_at_size(size: int) -> Iterator[None]:
    """Collect the warnings of a `with` block, and reissue jaxloop's with "At size ..." in front."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxloopWarning)
        yield
    for each in caught:
        if issubclass(each.category, JaxloopWarning):
            warn(f"At size {size}, {each.message}")
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _checked_counts(n_samples: int | Mapping[int, int], sizes: list[int]) -> dict[int, int]:
    """Check `n_samples`, one number or a dict by size, and give the number for each size."""
    counts = n_samples if isinstance(n_samples, Mapping) else dict.fromkeys(sizes, n_samples)
    if set(counts) != set(sizes):
        raise InputError(f"n_samples has the sizes {list(counts)}, and the ensembles {sizes}.")
    return {size: check_integer("n_samples", counts[size], 1, 2**30) for size in sizes}


def _seed_of(seed: int, size: int) -> int:
    """Derive one size's seed from the study's, so that the sizes have independent samples."""
    return int(np.random.SeedSequence([seed, size]).generate_state(1)[0] >> 1)
