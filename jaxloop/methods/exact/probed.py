"""Measure how far rounding can move an exact answer, where the simple bound is too large."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxloop.methods.kernel import COHERENT_WEIGHT, VALUE_ONLY, Block, Estimate, Kernel, Plan
from jaxloop.numerics.arrays import add_rows
from jaxloop.numerics.hashing import hashed_uniforms

_SAFETY = 2  # for errors in the couplings, which the probe does not move
_LEAST_VARIANCE = 1e-3


@dataclasses.dataclass(frozen=True)
class Probed(Kernel):
    """An exact kernel that also measures the weight of the terms which reach one spin.

    Rounding acts like a field on each spin, of the size of that spin's couplings times the
    precision. The worst signs of these fields are found by two steps of Hager's estimate of a
    matrix norm, applied to the susceptibility.
    """

    kernel: Kernel

    name = property(lambda self: self.kernel.name)  # type: ignore[assignment]
    lanes = property(lambda self: self.kernel.lanes)  # type: ignore[assignment]
    meets_bounds = property(lambda self: self.kernel.meets_bounds)  # type: ignore[assignment]

    def plan(self, graph: Any) -> Plan:
        """Give the kernel's plan with the graph's edges, and with room for a second derivative."""
        plan = self.kernel.plan(graph)
        return Plan((plan.tables, graph.edges.mT), 3 * plan.footprint)

    def estimate(self, tables: Any, block: Block) -> Estimate:
        """Give the kernel's estimate, with the measured weight unless only ln Z is wanted."""
        (own, ends), fixed = (
            tables,
            block._replace(B=lax.stop_gradient(block.B), K=lax.stop_gradient(block.K)),
        )
        estimate = self.kernel.estimate(own, block)
        if VALUE_ONLY in block.wanted:
            return estimate
        strength = add_rows(jnp.zeros_like(fixed.B), ends, jnp.abs(fixed.K)[None])
        magnetization = jax.grad(
            lambda B: self.kernel.estimate(own, fixed._replace(B=B)).log_z.sum()
        )

        def respond(signs: Array, _: None) -> tuple[Array, Array]:
            m, change = jax.jvp(magnetization, (fixed.B,), (jnp.sign(signs) * strength,))
            return change, (jnp.abs(change) / (1 - m**2 + _LEAST_VARIANCE)).max(axis=0)

        start = hashed_uniforms((len(strength), 1), 0, strength.dtype) - 0.5 + 0 * strength
        weight = _SAFETY * lax.scan(respond, start, length=2)[1].max(axis=0)
        return estimate._replace(extras=estimate.extras | {COHERENT_WEIGHT: weight})
