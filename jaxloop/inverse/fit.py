"""The entry point of inverse Ising fitting."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxloop.data.samples import Samples
from jaxloop.data.table import warn_if_wide
from jaxloop.errors import InputError, check_integer, check_number, check_seed, warn
from jaxloop.graphs.graph import Graph
from jaxloop.inverse.dataset import describe_degeneracy, load_data, make_dataset
from jaxloop.inverse.objective import Penalty
from jaxloop.inverse.result import Fit, conclude_fit
from jaxloop.inverse.routes import Route, choose_method
from jaxloop.inverse.selection import select_penalty
from jaxloop.methods.base import Method
from jaxloop.text.progress import progress_bar

HELD_OUT = "cv"


def fit(
    samples: Any,
    graph: Graph | None = None,
    method: str | Method = "auto",
    *,
    weights: ArrayLike | None = None,
    l1: float | str = 0.0,
    l2: float | str | None = None,
    validation: Any = None,
    optimizer: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Learn the fields h and couplings J of a model, at beta = 1, from observed spins.

    A fit that does not converge causes a warning, and its `message` gives advice.

    Args:
        samples: An array of shape (..., n, N), with n observations of N spins as +-1 or 0/1; a
            pandas data frame; a dimod `SampleSet`; a path for `read_samples`; or `Moments`. NaN
            marks a missing cell. Leading axes are a batch of data sets, which are fitted together.
        graph: The edges that may have a coupling. None takes all pairs.
        method: "pseudolikelihood", which is fast, or the method for the likelihood's ln Z: a name
            as in `solve`, or a `Method` object. "auto" is exact on forests and wherever that is
            affordable (about 20 fully coupled spins), the MPS on open lattices, and otherwise Monte
            Carlo.
        weights: The weight of each row, of shape (..., n). Whole numbers count as repeated
            observations, and leading axes are a batch. None weights all rows alike.
        l1: Adds l1 sum |J| to the mean negative log-likelihood, which gives exact zeros. "cv"
            chooses the strength on held-out rows.
        l2: Adds l2 / 2 sum J^2, and a hundredth of that penalty on the fields. "cv" chooses the
            strength, for only one of l1 and l2. None is 0, unless the data allow no finite fit;
            then it is 1 / n (at most 0.1), with a warning. Where only growing couplings show this,
            an approximate method or one of your own is flagged `ran_away` instead.
        validation: The samples on which "cv" scores each strength. None holds out a fifth of the
            rows.
        optimizer: Any optax optimizer. None is L-BFGS, or averaged gradient descent for "mc".
        tol: The largest entry of the gradient at convergence. None is 1e-6 in float64 and 1e-4 in
            float32. For "mc" it is 0.01, and the root mean square of the gradient beyond two
            standard errors must be below half of it.
        max_iter: The most steps of one descent. None is 2000, or 20,000 for "mc".
        seed: The seed of the held-out rows, of drawn missing cells, and of Monte Carlo unless
            `method` is an object.
        progress: Whether to show a progress bar. None shows one in a terminal or a notebook, once
            the job has run a little.

    Returns:
        A `Fit`. Its `model` is an `Ising`, with h of shape batch + (N,) and J of shape batch + (E,)
        in the order of `model.graph.edges`. It also has `converged`, `standard_errors()`,
        `log_likelihood()` and `save(path)`.

    Examples:
        >>> import jaxloop as jl
        >>> samples = [[1, 1]] * 30 + [[-1, -1]] * 30 + [[1, -1]] * 10 + [[-1, 1]] * 10
        >>> result = jl.fit(samples)
        >>> result.message
        'Converged, by exact.'
        >>> print(f"J = {result.model.J[0]:.2f} +- {result.standard_errors().J[0]:.2f}")
        J = 0.55 +- 0.13
    """
    observed = load_data(samples)
    if isinstance(observed, Samples) and observed.counts is None and weights is None:
        warn_if_wide(observed.shape, "with .T, or transpose=True (--transpose) of read_samples")
    data = make_dataset(observed, graph, weights)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must come from optax, such as optax.adam(0.01); got {optimizer!r}."
        )
    route = Route(
        choose_method(method, data.graph, check_seed(seed)),
        optimizer,
        None if tol is None else check_number("tol", tol, 1e-15),
        None if max_iter is None else check_integer("max_iter", max_iter, 1),
        seed,
    )
    given = {"l1": l1, "l2": l2}
    open_choices = [
        name for name, value in given.items() if isinstance(value, str) and value == HELD_OUT
    ]
    if len(open_choices) > 1 or (validation is not None and not open_choices):
        raise InputError("Held-out data choose one penalty: set either l1='cv' or l2='cv'.")
    strengths = [
        0 if name in open_choices or x is None else check_number(name, x)
        for name, x in given.items()
    ]
    penalty = Penalty(*(np.full(len(data.size), x, float) for x in strengths))
    weak = np.minimum(data.resolution, 0.1)

    degenerate, causes = describe_degeneracy(data)
    if degenerate.any():
        remedy = "The penalty keeps the parameters finite."
        if l2 is None:
            penalty = penalty._replace(l2=np.where(degenerate, weak, 0))
            remedy = f"A weak penalty, l2={penalty.l2.max():.2g}, keeps the parameters finite."
        elif l2 == 0:
            remedy = "With l2=0, only the tolerance limits the parameters."
        warn(f"The data have no finite maximum-likelihood fit, because of {causes}. {remedy}")

    with progress_bar(progress, None, "step") as bar:
        if open_choices:
            held_out = (
                None
                if validation is None
                else make_dataset(load_data(validation), data.graph, None)
            )
            if held_out is not None and (
                held_out.spins is None or held_out.batch not in ((), data.batch)
            ):
                raise InputError("validation must hold samples: one set, or one for each data set.")
            penalty = select_penalty(data, held_out, route, penalty, open_choices[0], bar.update)
        outcome = route.fit_parameters(data, penalty, bar.update)
        # Larger sets of spins can be degenerate too, which shows only in the couplings.
        largest = np.abs(outcome.parameters[:, data.graph.n_spins :]).max(axis=1, initial=0)
        unresolved = (largest > (1 - np.log(data.resolution)) / 4) & (penalty.l1 + penalty.l2 == 0)
        unresolved &= ~np.isnan(data.size) & (l2 is None) & (not route.is_approximate)
        if unresolved.any():
            warn(
                f"A coupling reached {largest.max():.3g}, more than so few samples can resolve. "
                f"A weak penalty, l2={weak.max():.2g}, keeps it finite; l2=0 turns that off."
            )
            penalty = penalty._replace(l2=np.where(unresolved, weak, penalty.l2))
            outcome = route.fit_parameters(data, penalty, bar.update)
    return conclude_fit(data, route, penalty, outcome)
