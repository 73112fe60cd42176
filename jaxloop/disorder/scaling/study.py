"""Run a disorder average with overlaps at each size."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.disorder.averages import Averages
from jaxloop.disorder.checkpoints import PartOfCheckpoint, offering, open_checkpoint
from jaxloop.disorder.driver import disorder_average
from jaxloop.disorder.notices import warnings_prefixed
from jaxloop.disorder.scaling.result import Scaling
from jaxloop.disorder.scaling.storage import load_sums, save_sums
from jaxloop.disorder.scan import check_parameter, run_scan
from jaxloop.disorder.scan_storage import ScanSums
from jaxloop.disorder.sources import as_source
from jaxloop.ensembles import Ensemble
from jaxloop.errors import InputError, check_integer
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

    def average(size: int, _: None) -> Averages:
        own: Any = {"seed": seed_of_size(seed, size), "overlaps": True}
        return disorder_average(by_size[size], beta, counts[size], method, **own, **options)

    return run_sizes(average, list(by_size), checkpoint)


def run_sizes(
    average: Callable[[int, Any], Averages],
    sizes: list[int],
    checkpoint: PathLike | None,
    scanned: tuple[str, ArrayLike] | None = None,
) -> Scaling:
    """Call average(size, value) for each size, with one checkpoint for all.

    `scanned` is the name and the values of a parameter. Without one, the value is None.
    """
    results: dict[int, Any] = {}
    with open_checkpoint(checkpoint) as file:
        path: Any = file and file.path
        stored: dict[int, Any] = load_sums(path) if file and as_path(path).exists() else {}
        if not stored.keys() <= set(sizes):
            raise InputError(
                f"The checkpoint {checkpoint} holds the sizes {sorted(stored)}. Ask for all of "
                "them, or open it with jl.Scaling.load."
            )
        for sums in stored.values():
            check_parameter(path, sums, scanned[0] if scanned else None)
        write = functools.partial(save_sums, path, stored)
        # Stored sizes go first, so that other settings are refused before a new size is written.
        for size in sorted(sizes, key=lambda size: (size not in stored, size)):
            at_size = functools.partial(average, size)
            with warnings_prefixed(f"At size {size}, "):
                if scanned is None:
                    with offering(file and PartOfCheckpoint(path, stored, size, write)):
                        results[size] = at_size(None)
                else:
                    sums = stored.setdefault(size, ScanSums(scanned[0], {}))
                    results[size] = run_scan(
                        at_size, scanned[1], sums, (path, write) if file else None
                    )
    return Scaling(results)


def _checked_counts(n_samples: int | Mapping[int, int], sizes: list[int]) -> dict[int, int]:
    """Check `n_samples`, one number or a dict by size, and give the number for each size."""
    counts = n_samples if isinstance(n_samples, Mapping) else dict.fromkeys(sizes, n_samples)
    if set(counts) != set(sizes):
        raise InputError(f"n_samples has the sizes {list(counts)}, and the ensembles {sizes}.")
    return {size: check_integer("n_samples", counts[size], 1, 2**30) for size in sizes}


def seed_of_size(seed: int, size: int) -> int:
    """Derive one size's seed from the study's, so that the sizes have independent samples."""
    return int(np.random.SeedSequence([seed, size]).generate_state(1)[0] >> 1)
