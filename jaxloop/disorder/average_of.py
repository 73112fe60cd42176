"""`average_of`: the disorder average of any function of a batch of models."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array

from jaxloop.disorder.averages import Averages
from jaxloop.disorder.jobs.function import BatchFunction, FunctionJob
from jaxloop.disorder.run import run_average
from jaxloop.ensembles import Ensemble
from jaxloop.model import Ising
from jaxloop.numerics.seeds import Seed
from jaxloop.paths import PathLike


def average_of(
    function: BatchFunction,
    ensemble: Ensemble | Callable[[Array], Ising],
    n_samples: int,
    *,
    seed: Seed = 0,
    keep_samples: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 10.0,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Averages:
    """Average any function of a batch of models over an ensemble.

    The samples are those of `disorder_average` with the same seed. One that is not finite, or that
    `solve`, `log_z`, `sample` or `ground_state` flags within the function, stays in the means, and
    is counted and warned of.

    Args:
        function: Any Python function of (models, key), where `models` is a batch of S samples and
            `key` is a JAX key for all noise. It gives a dict of arrays, each with a first axis of
            length S. The names "unconverged", "unphysical" and "unstable" add to those flags.
        ensemble: An `Ensemble`, or a function from a JAX key to one model on a fixed graph.
        n_samples: The number of samples.
        seed: The seed of the samples and of the keys.
        keep_samples: Whether to keep each sample's values.
        checkpoint: A file for the progress, as in `disorder_average`. Another function is refused,
            where its values on the first batch or its traced program show that.
        checkpoint_every: The least number of seconds between two periodic writes of that file.
        chunk_size: The size S of a batch, on which the keys depend. None takes it from the size of
            the graph. The last batch is filled up with further samples, which are not counted.
        devices: The JAX devices to use, each for one batch at a time. None takes all local ones.
        progress: Whether to show a progress bar, as in `disorder_average`.

    Returns:
        An `Averages`. Its `mean[name]` and `error[name]` have the shape of one sample's value.

    Examples:
        >>> import jaxloop as jl
        >>> def frustration(models, key):
        ...     return {"frustrated": models.J.prod(axis=1) < 0}
        >>> plaquettes = jl.Ensemble(jl.graphs.square(2), jl.ensembles.PlusMinus(p=0.9))
        >>> result = jl.average_of(frustration, plaquettes, 10_000)
        >>> print(f"{result.mean['frustrated']:.1f} +- {result.error['frustrated']:.3f}")
        0.3 +- 0.005
    """
    return run_average(
        lambda study: FunctionJob(study, function, chunk_size),
        ensemble,
        None,
        n_samples,
        seed=seed,
        keep_samples=keep_samples,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        chunk_size=chunk_size,
        devices=devices,
        progress=progress,
    )
