"""The Fourier amplitudes of sampled states: their mean spin, and that of their longest waves."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloop.graphs.torus import Torus
from jaxloop.graphs.waves import Waves
from jaxloop.sampling.kernels.base import Spins, SweepKernel, as_states

MeanAndPower = tuple[Float[Array, "S L"], Float[Array, "S L"] | None]


class Amplitudes:
    """Measures the amplitudes of a kernel's states, per occupied site."""

    def __init__(
        self, kernel: SweepKernel, waves: Waves | None, vacant: Float[Array, "S N"] | None
    ) -> None:
        self.kernel, self.waves, self.vacant = kernel, waves, vacant
        self.rows = jnp.asarray(kernel.layout.row)

    def mean_and_power(self, spins: Spins) -> MeanAndPower:
        """Compute the mean spin, and the squared amplitude at the smallest wave vector.

        The square is averaged over the waves. Without waves it is None.
        """
        if self.vacant is None and self.waves is None:
            return self.kernel.sums(spins, self.rows[:, None])[:, 0] / len(self.rows), None
        if self.vacant is None and self.waves is not None and self.waves.torus is not None:
            return self._by_planes(spins, self.waves.torus)
        return self._by_sites(spins)

    def _by_planes(self, spins: Spins, torus: Torus) -> MeanAndPower:
        """Compute both from the total spin of each plane, for which packed states stay packed."""
        side, n_spins = torus.side, len(self.rows)
        planes = [self.rows.reshape(-1, side, x).swapaxes(1, 2) for x in torus.strides]
        sums = self.kernel.sums(spins, jnp.hstack([x.reshape(-1, side) for x in planes]))
        angles = 2 * math.pi * np.arange(side) / side
        waves = np.array([np.cos(angles), np.sin(angles)], np.float32)
        by_axis = sums.reshape(len(sums), -1, 1, side, sums.shape[-1])
        amplitudes = (by_axis * waves[..., None]).sum(axis=3) / n_spins
        return sums[:, :side].sum(axis=1) / n_spins, (amplitudes**2).sum(axis=2).mean(axis=1)

    def _by_sites(self, spins: Spins) -> MeanAndPower:
        """Compute both from the single spins, for any positions and vacancies."""
        n_sites = len(self.rows)
        angles = np.zeros((0, n_sites)) if self.waves is None else self.waves.angles(n_sites)
        weights = np.vstack([np.ones(n_sites), np.cos(angles), np.sin(angles)]).astype(np.float32)
        states, n_spins = as_states(self.kernel, spins), jnp.float32(n_sites)
        if self.vacant is not None:
            is_occupied = (self.vacant == 0)[..., None]
            states = jnp.where(is_occupied, states, 0)
            n_spins = is_occupied.sum(axis=1, keepdims=True).astype(jnp.float32)
        sums = jnp.einsum("kn,snl->skl", weights, states.astype(jnp.float32), precision="highest")
        amplitudes = sums / n_spins
        power = (amplitudes[:, 1:] ** 2).sum(axis=1) / len(angles) if len(angles) else None
        return amplitudes[:, 0], power
