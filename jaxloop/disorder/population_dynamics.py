"""`population_dynamics`: averages on random graphs in the limit of many spins."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from jaxloop.disorder.averages import Averages
from jaxloop.disorder.jobs.population import PopulationJob
from jaxloop.disorder.run import run_average
from jaxloop.ensembles import Ensemble, ErdosRenyi, RandomRegular
from jaxloop.errors import InputError, check_integer
from jaxloop.numerics.seeds import Seed
from jaxloop.paths import PathLike


def population_dynamics(
    ensemble: Ensemble,
    beta: ArrayLike,
    n_samples: int = 16,
    *,
    size: int = 10_000,
    sweeps: int = 200,
    burn_in: int | None = None,
    seed: Seed = 0,
    keep_samples: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 10.0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Averages:
    """Solve the replica-symmetric cavity equations of an ensemble of infinite random graphs.

    The solution is exact where it is stable. Where "stability" exceeds 1, replica symmetry is
    broken: the values are then only approximate, and are marked as `unstable`.

    Args:
        ensemble: An `Ensemble` on a `RandomRegular` or `ErdosRenyi` graph, whose number of spins is
            not used. It may have fields, dilution and vacancies.
        beta: One finite inverse temperature, or a list of T.
        n_samples: The number of independent populations, whose spread gives the errors.
        size: The number of cavity fields in each. The bias of a finite population is not in the
            errors.
        sweeps: The measured updates of the whole population. An overlap that still drifts during
            them is flagged.
        burn_in: The updates before those. None is twice `sweeps`.
        seed: The seed of all random numbers.
        keep_samples: Whether to keep each population's values.
        checkpoint: A file for the progress, as in `disorder_average`.
        checkpoint_every: The least number of seconds between two periodic writes of that file.
        devices: The JAX devices to use. None takes all local ones.
        progress: Whether to show a progress bar, as in `disorder_average`.

    Returns:
        An `Averages` of "free_energy", "energy", "entropy", "magnetization" and "overlap" per spin,
        and of "stability": the factor by which a squared disturbance grows in one step.

    Examples:
        >>> import jaxloop as jl
        >>> glass = jl.Ensemble(jl.ensembles.RandomRegular(100, 4), jl.ensembles.PlusMinus())
        >>> result = jl.population_dynamics(glass, 0.5, size=1000, sweeps=20)
        >>> print(f"{result.mean['stability']:.3f}")  # 3 tanh(beta)^2
        0.641
    """
    if not isinstance(ensemble, Ensemble) or not isinstance(
        ensemble.graph, RandomRegular | ErdosRenyi
    ):
        raise InputError("population_dynamics needs an Ensemble on RandomRegular or ErdosRenyi.")
    if any(getattr(x, "ndim", 0) for x in (ensemble.J, ensemble.h)) or beta is None:
        raise InputError(
            "population_dynamics needs a beta, and J and h as numbers or distributions."
        )
    size = check_integer("size", size, 100, 2**28)
    sweeps = check_integer("sweeps", sweeps, 10, 2**20)
    n_unmeasured = 2 * sweeps if burn_in is None else check_integer("burn_in", burn_in, 0, 2**24)
    return run_average(
        lambda study: PopulationJob(study, size, n_unmeasured, sweeps),
        ensemble,
        beta,
        check_integer("n_samples", n_samples, 2),
        seed=seed,
        keep_samples=keep_samples,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        devices=devices,
        progress=progress,
    )
