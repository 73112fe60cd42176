"""What fixed-point methods share: options, starts, and the step from messages to ln Z."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxloop.errors import InputError, check_choice, check_integer, check_number
from jaxloop.methods.built_in import BlockMethod, method_options
from jaxloop.methods.kernel import TRAPPED, Block, Estimate
from jaxloop.methods.route import Route
from jaxloop.methods.warm_start import aligned_messages
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.fixed_point import (
    FixedPoint,
    Messages,
    StoppingRule,
    damped,
    default_tolerance,
    iterate,
)
from jaxloop.numerics.implicit import Equations, stationary_value
from jaxloop.numerics.linear import Operator, spectral_radius
from jaxloop.numerics.seeds import Seed, as_seed, random_key, seed_array
from jaxloop.request import Request, known_values
from jaxloop.solution import Solution

_WEAK_FIELD = 100  # times `tol`: a run may stop before a weaker field has moved it
_VALUES_SEEN = 128
_MARGINAL = 1 + 1e-4  # the eigenvalue of a cold ring is 1 within rounding


def _repeats_itself(values: np.ndarray) -> np.ndarray:
    """Whether at most half of each sample's first values differ in size."""
    sizes = np.sort(np.abs(values[..., :_VALUES_SEEN]), axis=-1)
    return 2 * (sizes[..., 1:] != sizes[..., :-1]).sum(axis=-1) < max(1, sizes.shape[-1])


@method_options
class Iterative(BlockMethod):
    """Options of a fixed-point method.

    tol: the largest change of a message at convergence. None is 1e-10 in float64 and 5e-6
        in float32. With 0, exactly `max_iter` sweeps run, and are judged by that default.
    damping: the share of the old message that each sweep keeps.
    init: "zero", "ordered" (all spins up), "random" (from `seed`), or an earlier Solution.
    """

    tol: float | None = None
    max_iter: int = 2000
    damping: float = 0.5
    init: str | Solution = "zero"
    seed: Seed = 0

    advice: ClassVar[str] = "raise max_iter or damping, or try another method"
    check_every: ClassVar[int] = 1
    # For methods whose undamped update overshoots even at a minimum of the free energy.
    stability_damping: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tol is not None:
            check_number("tol", self.tol)
        check_integer("max_iter", self.max_iter, 1, 2**30)
        object.__setattr__(self, "seed", as_seed(self.seed))
        if check_number("damping", self.damping, 0, 1) == 1:
            raise InputError("With damping=1 no message would ever change. Choose it below 1.")
        if not isinstance(self.init, Solution):
            check_choice("init", self.init, ["zero", "ordered", "random"])
        elif self.init.messages is None and self.init.method.name == self.name:
            raise InputError(
                "This Solution has no messages: a class with its own log_z keeps none."
            )
        elif self.init.method.name != self.name:
            raise InputError(
                f"A warm start of {self.name!r} needs a Solution of the same method, "
                f"got one of {self.init.method.name!r}."
            )

    def route(self, request: Request) -> Route:
        route, start, init = super().route(request), None, self.init
        if isinstance(init, Solution):
            if request.member is not None:
                raise InputError(
                    f"{self!r} solves a stack member by member and cannot warm-start it. "
                    "Solve the members separately."
                )
            start = aligned_messages(init, request.h.shape[:-1], np.shape(request.beta))
            init = "zero"
        return route._replace(
            kernel=dataclasses.replace(route.kernel, init=init, seed=0),  # type: ignore[type-var]
            start=start,
            constants=seed_array(self.seed) if init == "random" else None,
            may_be_trapped=self.may_be_trapped(request),
        )

    def may_be_trapped(self, request: Request) -> bool:
        """Without fields on some spins, or on a regular model. Elsewhere the test is spared."""
        J, h, beta = known_values(request)
        if self.init == "random" or is_traced((J, h, beta)):
            return False
        size, tol = np.abs(h), self.tol or default_tolerance(h.dtype)
        hottest = float(beta.min(where=beta > 0, initial=np.inf))
        if size.max(axis=-1).min() <= _WEAK_FIELD * tol / hottest:
            return True
        if not size.all() and np.count_nonzero(size == 0, axis=-1).max() > 1:
            return True
        is_regular = _repeats_itself(size)
        return bool(is_regular.any() and (is_regular & _repeats_itself(J)).any())

    def schedule(self, dtype: Any) -> StoppingRule:
        tol = default_tolerance(dtype) if self.tol is None else float(self.tol)
        return StoppingRule(tol, int(self.max_iter), self.check_every)

    def first_messages(
        self, block: Block, shape: tuple[int, ...], polarized: Callable[[jax.Array], Messages]
    ) -> Messages:
        """The first messages. `polarized` makes them from magnetizations of that shape."""
        dtype, lanes = block.B.dtype, block.B.shape[-1]
        if self.init == "random":
            values = jax.random.uniform(
                random_key(block.constants), (*shape, 1), jnp.float32, -1, 1
            )
        else:
            values = jnp.full((*shape, 1), float(self.init == "ordered"))
        start = polarized(jnp.broadcast_to(values.astype(dtype), (*shape, lanes)))
        if block.start is None:
            return start
        if block.start.size != start.size:
            raise InputError(
                "The warm start does not fit: it comes from another graph or other options."
            )
        warm = block.start.reshape(start.shape)
        return jnp.where(jnp.isfinite(block.start).all(axis=0), warm, start)

    def find_fixed_point(
        self, equations: Equations, tables: Any, parameters: Any, start: Messages
    ) -> FixedPoint:
        update = functools.partial(equations.update, lax.stop_gradient(tables))
        return iterate(damped(update, self.damping), parameters, start, self.schedule(start.dtype))

    def estimate_at(
        self, equations: Equations, tables: Any, parameters: Any, run: FixedPoint, block: Block
    ) -> Estimate:
        equations = self.with_relaxation(equations)
        extras = {"messages": run.messages.reshape(-1, run.messages.shape[-1])}
        log_z = stationary_value(equations, tables, parameters, run.messages)
        converged = run.residual <= (self.tol or default_tolerance(log_z.dtype))
        fixed = lax.stop_gradient((tables, parameters))
        update = functools.partial(equations.update, *fixed)
        if "leading_eigenvalue" in block.wanted:
            extras["leading_eigenvalue"] = self._growth(update, run.messages, decide=False)
        if "unstable" in block.wanted:
            extras["unstable"] = self.is_unstable(update, run.messages, converged)
        if TRAPPED in block.wanted:
            # A run that converges to a point which its own sweeps repel was never off its axis.
            growth = self._growth(update, run.messages, decide=True, damping=self.damping)
            extras[TRAPPED] = converged & (growth > _MARGINAL)
        return Estimate(log_z, converged & ~jnp.isnan(log_z), run.iterations, run.residual, extras)

    def with_relaxation(self, equations: Equations) -> Equations:
        return equations._replace(step=1 - self.damping, max_steps=max(200, self.max_iter // 4))

    def _growth(
        self, update: Operator, messages: Messages, decide: bool, damping: float = 0.0
    ) -> jax.Array:
        jacobian, kept = jax.linearize(update, messages)[1], max(self.stability_damping, damping)
        return spectral_radius(lambda x: kept * x + (1 - kept) * jacobian(x), messages, decide)

    def is_unstable(self, update: Operator, messages: Messages, converged: jax.Array) -> jax.Array:
        return self._growth(update, messages, decide=True) > 1
