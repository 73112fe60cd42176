"""Mean-field states of one sample, many side by side. Their free energies bound ln Z from below."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.numerics.arrays import Table, add_rows, materialize, take
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.control import bounded_while
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.hashing import hashed_uniforms

Magnetizations = Float[Array, "P W"]

_MOST_STEPS, _RISING_STEPS = 24, 16
_SETTLED = 3e-3  # the change of a magnetization below which the steps end
_STRONGEST_EXCESS = 1e4  # pins a spin as well as any stronger field, and keeps sums finite


def _entropy(m: Magnetizations) -> Array:
    """Compute the entropy of each spin with the magnetization m."""
    up, down = (jnp.maximum(x / 2, 1e-30) for x in (1 + m, 1 - m))
    return -up * jnp.log(up) - down * jnp.log(down)


class MeanFieldState(NamedTuple):
    """W distributions of independent spins, with what their free energies need."""

    m: Magnetizations
    coupled: Float[Array, "P W"]  # sum_j K_ij m_j


class MeanFieldModel(NamedTuple):
    """A sample's terms at its largest beta, in float32, as in `LogWeights`.

    A scale multiplies the couplings and `field`, and an excess scale multiplies `excess`.
    """

    multiply: Callable[[Magnetizations], Array]  # by the matrix of the couplings
    field: Float[Array, " P"]
    excess: Float[Array, " P"]
    is_spin: Bool[Table, " P"]  # False for rows of padding

    def local_fields(self, coupled: Array, scale: Any, excess_scale: Any, on: Any = 1) -> Array:
        """Compute the mean field on each spin. `on` multiplies the external fields."""
        excess = jnp.clip(self.excess, -_STRONGEST_EXCESS, _STRONGEST_EXCESS)[:, None]
        return scale * (coupled + on * self.field[:, None]) + on * excess_scale * excess

    def relax(
        self, start: Magnetizations, scale: Any, excess_scale: Any, on: Any = 1, first: Any = 1
    ) -> MeanFieldState:
        """Climb from each start towards a local maximum of the mean-field bound on ln Z.

        Both scales rise to their values from `first` times those. `on` multiplies the external
        fields. Each step moves all spins towards tanh(mean field), as far as surely gains.
        """

        def step(carry: tuple) -> tuple:
            count, _, (m, coupled) = carry
            share = first ** jnp.maximum(1 - count.astype(jnp.float32) / _RISING_STEPS, 0)
            field = self.local_fields(coupled, share * scale, share * excess_scale, on)
            aim = materialize(jnp.where(count == 0, start, jnp.tanh(field)))
            change = materialize(aim - m)
            of_change = self.multiply(change)
            # The entropy is concave, so a share x of the step gains at least x gain - x^2 loss / 2.
            gain = jnp.maximum(field * change + _entropy(aim) - _entropy(m), change**2 / 2)
            gain, loss = materialize(jnp.stack([gain, -change * of_change])).sum(axis=1)
            loss *= share * scale
            length = jnp.where((count > 0) & (loss > gain), gain / loss, 1)
            goes_on = (count == 0) | jnp.any(share < 1) | (jnp.abs(change).max() > _SETTLED)
            state = MeanFieldState(m + length * change, coupled + length * of_change)
            return count + 1, goes_on, state

        zeros = jnp.zeros_like(start)
        carry = (jnp.int32(0), jnp.array(True), MeanFieldState(zeros, zeros))
        return bounded_while(lambda x: x[1] & (x[0] < _MOST_STEPS), step, carry, _MOST_STEPS)[2]

    def terms(self, state: MeanFieldState) -> Float[Array, "3 W"]:
        """Give each state's mean log weight without and from the excess fields, and its entropy.

        As in `LogWeights`, the part from the excess fields counts only what opposes them.
        """
        m, excess = jnp.clip(state.m, -1, 1), self.excess[:, None]
        tempered = m * (state.coupled / 2 + self.field[:, None])
        terms = jnp.stack([tempered, jnp.abs(excess) * (jnp.sign(excess) * m - 1), _entropy(m)])
        return materialize(jnp.where(self.is_spin[:, None], terms, 0)).sum(axis=1)


def mean_field_bound(
    edges: Int[Table, "E 2"], B: Float[Array, "... N"], K: Float[Array, "... E"], m: Array
) -> Float[Array, "..."]:
    """Bound each instance's ln Z from below, by the best of a few mean-field states.

    They start from the fields, from the magnetizations `m` and their mirror image, and from noise.
    """
    ends = edges.T

    def of_instance(B: Array, K: Array, m: Array) -> Array:
        def multiply(x: Magnetizations) -> Array:
            return add_rows(jnp.zeros_like(x), ends, K[:, None] * take(x, ends[::-1]))

        model = MeanFieldModel(multiply, B, 0 * B, jnp.ones(len(B), bool))
        noise = hashed_uniforms(B.shape, 0, jnp.float32) - 0.5
        starts = jnp.stack([jnp.tanh(B), m, -m, noise], axis=1)
        return model.terms(model.relax(starts, 1, 1)).sum(axis=0).max()

    flat = (x.reshape(-1, x.shape[-1]).astype(jnp.float32) for x in (B, K, jnp.nan_to_num(m)))
    limit = tuning().block_floats // (64 * (B.shape[-1] + K.shape[-1]))
    return map_in_groups(of_instance, limit, *flat).reshape(B.shape[:-1])
