"""The check after every fit: does the model stay in the data's phase, and have their rates?"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from jaxloop.graphs.graph import spin_names
from jaxloop.inverse import chains, phases
from jaxloop.inverse.checks.checking import MAX_ENUMERATED, all_states
from jaxloop.inverse.datasets.dataset import Dataset, drawn_rows
from jaxloop.inverse.datasets.missing import expected_data
from jaxloop.inverse.fitter import Fitter
from jaxloop.inverse.optimizers.descent import Optimum
from jaxloop.monitor import Monitor
from jaxloop.numerics.seeds import random_stream

_LARGEST_MISMATCH = 0.03  # of `rate_mismatch`, beyond the noise
_LARGEST_EXCESS = 0.01  # of the probability of far phases over what the data permit
_DEVIATIONS = 2.5  # of the noise that is forgiven
_DECISIVE = 5  # a far phase that is heavier by this log weight makes chains needless
_CHAINS, _RUNGS, _BURN_IN, _ROUNDS = 32, 4, 50, 50


class RateCheck(NamedTuple):
    """Which fitted models have their data's rates, and a warning's text if any has not."""

    passed: Bool[np.ndarray, " D"]
    problem: str


class _Rates(NamedTuple):
    """The mean spins of each model, with their errors, and its excess probability in far phases."""

    means: Float[np.ndarray, "D N"]
    errors: Float[np.ndarray, "D N"] | float = 0.0
    excess: Float[np.ndarray, " D"] | float = 0.0


def _far_phases(
    data: Dataset, parameters: np.ndarray, rng: np.random.Generator
) -> phases.FarPhases | None:
    """Search each model for phases far from its data, unless there can be none."""
    if not phases.can_have_far_phases(data):
        return None
    seeds = np.nan_to_num(drawn_rows(data, phases.N_SEEDS, rng))
    # With this ln Z, the phases are ranked by their strict bounds.
    return phases.find_far_phases(data, parameters, seeds, None, np.full(len(seeds), -np.inf))[0]


def _with_far_phase(rates: _Rates, log_z: np.ndarray, far: phases.FarPhases | None) -> _Rates:
    """Add the most overweight far phase to the rates of the data's phase, which has this ln Z."""
    if far is None:
        return rates
    weight = scipy.special.expit(far.bound[:, 0] - log_z)
    excess = np.maximum(weight - np.exp(np.minimum(far.allowed[:, 0], 0)), 0)
    return _Rates(rates.means + excess[:, None] * (far.m[:, 0] - rates.means), rates.errors, excess)


def _model_rates(data: Dataset, fitter: Fitter, optimum: Optimum) -> _Rates:
    """Give the fitted models' true rates: from the fit if it knows them, and else anew."""
    graph, parameters, rng = data.graph, optimum.parameters, random_stream(fitter.seed, "rates")
    known = (
        None
        if optimum.moments is None or fitter.is_approximate
        else _Rates(optimum.moments[:, : graph.n_spins])
    )
    if known and not fitter.is_sampled:
        return known
    if graph.n_spins <= MAX_ENUMERATED:
        states, probabilities = all_states(graph, parameters)
        return _Rates(probabilities @ states)
    far = _far_phases(data, parameters, rng)
    if known and optimum.log_z:
        return _with_far_phase(known, optimum.log_z.value + optimum.log_z.error, far)
    # If the model kept the data's rates, their entropy as independent spins would bound its own.
    most = (parameters * data.moments).sum(axis=1) + phases.entropy_of(
        data.moments[:, : graph.n_spins]
    )
    if (
        far is not None
        and not data.incomplete
        and ((far.allowed[:, 0] < 0) & (far.bound[:, 0] > most + _DECISIVE)).all()
    ):
        return _Rates(far.m[:, 0], 0.0, np.ones(len(most)))
    ladders = chains.short_ladders(data, _CHAINS, _RUNGS)
    started = chains.start_chains(data, parameters, ladders, rng)
    states, log_z = chains.draw_states(
        graph, parameters, ladders, started, _BURN_IN, _ROUNDS, Monitor()
    )
    of_chains = states.mean(axis=1)
    rates = _Rates(of_chains.mean(axis=1), of_chains.std(axis=1) / np.sqrt(_CHAINS - 1))
    return _with_far_phase(rates, log_z.value + log_z.error, far)


def check_rates(data: Dataset, fitter: Fitter, optimum: Optimum) -> RateCheck:
    """Compare the mean of each visible spin in the fitted models with that in their data."""
    visible, rates = slice(data.n_visible), _model_rates(data, fitter, optimum)
    filled = (
        expected_data(data, optimum.parameters, fitter.seed) if data.has_missing_cells else data
    )
    of_data, of_model = filled.moments[:, visible], rates.means[:, visible]
    of_rows = np.sqrt(np.maximum(1 - of_data**2, 0) / np.nan_to_num(data.size[:, None], nan=np.inf))
    noise = _DEVIATIONS * np.hypot(
        np.broadcast_to(rates.errors, rates.means.shape)[:, visible], of_rows
    )
    beyond_noise = of_model - np.clip(of_model - of_data, -noise, noise)
    mismatch = phases.rate_mismatch(of_data, beyond_noise, data.resolution)
    has_left = rates.excess > np.fmax(_LARGEST_EXCESS, 10 / data.size)
    passed = (mismatch <= _LARGEST_MISMATCH) & ~has_left
    if passed.all():
        return RateCheck(passed, "")
    first = int(np.argmin(passed))
    which = (
        "The model"
        if len(passed) == 1
        else f"{np.sum(~passed)} of {len(passed)} models fail the check. The first"
    )
    failure = _describe(data, of_data[first], of_model[first], bool(has_left[first]))
    return RateCheck(passed, f"{which} {failure} {_advise(fitter)}")


def _describe(data: Dataset, of_data: np.ndarray, of_model: np.ndarray, has_left: bool) -> str:
    """Say how a model's rates differ from its data's: on average, and in the worst spin."""
    worst, (p, q) = (
        np.argmax(np.abs(of_model - of_data)),
        ((1 + x) / 2 for x in (of_data, of_model)),
    )
    failure = "does not stay in the data's phase" if has_left else "does not match the data's rates"
    return (
        f"{failure}: {q.mean():.1%} of its spins are +1, and {p.mean():.1%} of the data's; "
        f"for spin {spin_names(data.graph)[int(worst)]!r} it is {q[worst]:.1%} "
        f"against {p[worst]:.1%}. Its samples and its likelihood will be far off."
    )


def _advise(fitter: Fitter) -> str:
    """Say what to try if a model of this kind of fit does not have the data's rates."""
    if fitter.method is None or fitter.is_approximate:
        return "Use method='auto', which keeps to the data's phase, or a stronger penalty."
    if fitter.parametrization:
        return "Give each spin a field of its own in parametrize, or start nearer to the data."
    return "Try a weaker l2, which also shrinks the fields, a larger max_iter, or hidden spins."
