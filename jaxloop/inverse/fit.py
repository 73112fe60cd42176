"""The entry point of inverse Ising fitting."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
    """Learn h and J, at beta = 1, from observed spins.

    samples: an array (..., n, N), a data frame, a path, or Moments. Leading axes of it or of
        `weights`, (..., n), are a batch of data sets. NaN marks a missing cell.
    graph: the edges that may have a coupling; None for all pairs.
    method: "pseudolikelihood", or the method for ln Z. "auto" is exact where that is
        affordable, the MPS on open lattices, and otherwise Monte Carlo.
    l1, l2: add l1 sum |J| + l2 / 2 sum J^2 to the mean negative log-likelihood. "cv" chooses
        one of them on `validation`, or on a held-out fifth of the rows. By default l2 is 0,
        or 1 / n, with a warning, if the data allow no finite fit.
    optimizer: any optax optimizer, in place of L-BFGS.
    tol: the largest entry of the gradient at convergence; for "mc", its root mean square.
    """
    data = make_dataset(load_data(samples), graph, weights)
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
