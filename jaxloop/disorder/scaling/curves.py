"""The curves against temperature of a ratio that has the same value at Tc for all sizes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxloop.disorder.averages import Averages, sums_of
from jaxloop.disorder.order import LENGTHS, RATIOS, ratio
from jaxloop.numerics.seeds import random_stream

N_RESAMPLES = 400
_SHORT_LENGTH = 0.05  # of the side; below it, the logarithm would only magnify the noise
_FROZEN = 1e-4  # a Binder ratio this close to 1 shows only rare excitations
_ROUNDING = 1e-6
_MOST_FLAGGED_SHARE = 0.01  # of the samples; so few leave the means as they are


class Curves(NamedTuple):
    """One ratio against ln T for all sizes, with its B bootstrap resamples and its errors.

    `resamples` and `errors` are those of the `linearized` ratio, which is about linear in ln T near
    the transition.
    """

    quantity: str
    sizes: Float[np.ndarray, " L"]  # rising
    log_t: Float[np.ndarray, " T"]  # rising
    resamples: Float[np.ndarray, "1+B L T"]  # the first is the data
    errors: Float[np.ndarray, "L T"]
    is_flagged: Bool[np.ndarray, " T"]  # at any size


def linearized(quantity: str, values: np.ndarray) -> np.ndarray:
    """Transform a ratio so that it is about linear in ln T near the transition.

    A length over the side goes through an arcsinh. A Binder ratio g becomes -ln(1 - g), or NaN if
    it is too close to 1.
    """
    if quantity in LENGTHS:
        return 2 * np.arcsinh(values / _SHORT_LENGTH)
    return -np.log(np.where(1 - values > _FROZEN, 1 - values, np.nan))


def from_linearized(quantity: str, values: float) -> float:
    """Undo `linearized`: give the Binder ratio, or the correlation length over the side."""
    return _SHORT_LENGTH * np.sinh(values / 2) if quantity in LENGTHS else 1 - np.exp(-values)


def _bootstrap(quantity: str, size: int, averages: Averages) -> Float[np.ndarray, "1+B T"]:
    """Compute a ratio at each beta: in row 0 from the data, and then for each bootstrap resample.

    A length is divided by the side. Whole groups of samples are drawn, for all temperatures at
    once, since these share their noise. `size` selects the random stream.
    """
    groups, counts = sums_of(averages).independent_groups(RATIOS[quantity])
    rng, n_groups = random_stream(0, f"bootstrap {size}"), len(counts)
    # With one draw fewer than there are groups, the spread of a mean has no bias.
    draws = rng.multinomial(max(1, n_groups - 1), np.full(n_groups, 1 / n_groups), N_RESAMPLES)
    weights = np.vstack([np.ones(n_groups), draws])
    weights /= weights @ counts[:, None]
    means = {name: weights @ totals.reshape(n_groups, -1) for name, totals in groups.items()}
    values = ratio(quantity, means, averages.side) / (averages.side if quantity in LENGTHS else 1)
    return np.where(np.isfinite(np.ravel(averages.mean[quantity])), values, np.nan)


def flagged_share(averages: Averages) -> Float[np.ndarray, " T"]:
    """Add up the shares of unconverged, unphysical and unstable samples at each beta."""
    return np.ravel(averages.unconverged + averages.unphysical + np.nan_to_num(averages.unstable))


def curves_of(quantity: str, by_size: dict[int, Averages]) -> Curves:
    """Build the `Curves` of the ratio `quantity` from the averages of each size.

    The temperatures rise. Beta = 0 is left out, and a repeated beta is taken once.
    """
    sizes = sorted(by_size)
    beta, columns = np.unique(by_size[sizes[0]].beta, return_index=True)
    beta, columns = beta[beta > 0][::-1], columns[beta > 0][::-1]
    resamples = np.stack([_bootstrap(quantity, size, by_size[size]) for size in sizes], axis=1)
    resamples = linearized(quantity, resamples[..., columns])
    shares = [flagged_share(averages)[columns] for averages in by_size.values()]
    errors = np.maximum(resamples[1:].std(axis=0), _ROUNDING)
    is_flagged = np.max(shares, axis=0) > _MOST_FLAGGED_SHARE
    return Curves(quantity, np.array(sizes, float), -np.log(beta), resamples, errors, is_flagged)
