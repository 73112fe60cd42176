"""Models to and from networkx, scipy.sparse, QUBO matrices and dimod, and a dimod sampler."""

from typing import Any

from jaxloop.errors import import_extra
from jaxloop.interop.conversions import (
    from_dimod,
    from_networkx,
    from_qubo,
    from_scipy,
    to_dimod,
    to_networkx,
    to_qubo,
    to_scipy,
)

__all__ = [
    "dimod_sampler",
    "from_dimod",
    "from_networkx",
    "from_qubo",
    "from_scipy",
    "to_dimod",
    "to_networkx",
    "to_qubo",
    "to_scipy",
]


def dimod_sampler() -> Any:
    """Offer `ground_state` as a dimod sampler.

    Its `sample`, `sample_ising` and `sample_qubo` take the options of `ground_state` as keywords,
    and work in float64. `num_reads` repeats the whole search, so one read is usually enough. Each
    row of the result also has `lower_bound`, `proven`, `converged`, `hits` and `runs`.

    Returns:
        A `dimod.Sampler`.
    """
    import_extra("dimod", "dimod")
    from jaxloop.interop.sampler import GroundStateSampler

    return GroundStateSampler()
