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
_VALUES_COMPARED = 128
_MARGINAL = 1 + 1e-4  # the eigenvalue of a cold ring is 1 within rounding


def _has_few_magnitudes(values: np.ndarray) -> np.ndarray:
    """Tell for each sample whether its first 128 values have few distinct absolute values.

    Few means at most about half as many as there are values, as in a uniform or a +-J model.
    """
    sizes = np.sort(np.abs(values[..., :_VALUES_COMPARED]), axis=-1)
    return 2 * (sizes[..., 1:] != sizes[..., :-1]).sum(axis=-1) < max(1, sizes.shape[-1])


@method_options
class Iterative(BlockMethod):
    """The base class of the methods that iterate messages to a fixed point, with their options.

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

    advice: ClassVar[str] = (
        "The messages had not settled when the sweeps ended, so the values are arbitrary. "
        "Raise max_iter or damping, or use method='auto'."
    )
    check_every: ClassVar[int] = 1
    # For methods whose undamped update overshoots even at a minimum of the free energy.
    stability_damping: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        """Check the options of the iteration, and that a warm start comes from the same method."""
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
        """Give the route, with the messages of a warm start or the seed of a random one as data.

        The kernel holds neither, so that new values do not compile again.
        """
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
        """Tell whether a symmetry of the model could hold the run on an unstable fixed point.

        That needs a sample with only weak fields, with several spins without a field, or with few
        distinct |h| and |J|. For other models, random starts and traced values, the test of
        stability is skipped.
        """
        J, h, beta = known_values(request)
        if self.init == "random" or is_traced((J, h, beta)):
            return False
        size, tol = np.abs(h), self.tol or default_tolerance(h.dtype)
        hottest = float(beta.min(where=beta > 0, initial=np.inf))
        if size.max(axis=-1).min() <= _WEAK_FIELD * tol / hottest:
            return True
        if not size.all() and np.count_nonzero(size == 0, axis=-1).max() > 1:
            return True
        is_regular = _has_few_magnitudes(size)
        return bool(is_regular.any() and (is_regular & _has_few_magnitudes(J)).any())

    def stopping_rule(self, dtype: Any) -> StoppingRule:
        """Build the rule that stops the iteration, by default at the tolerance of `dtype`."""
        tol = default_tolerance(dtype) if self.tol is None else float(self.tol)
        return StoppingRule(tol, int(self.max_iter), self.check_every)

    def first_messages(
        self, block: Block, shape: tuple[int, ...], polarized: Callable[[jax.Array], Messages]
    ) -> Messages:
        """Build the messages at which the iteration starts, from `init` or the block's warm start.

        `polarized` turns magnetizations of shape (*shape, W) into messages. An instance whose warm
        start is not finite starts from `init`.
        """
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
        """Iterate the damped update from `start` until each lane converges or hits `max_iter`."""
        update = functools.partial(equations.update, lax.stop_gradient(tables))
        return iterate(
            damped(update, self.damping), parameters, start, self.stopping_rule(start.dtype)
        )

    def estimate_at(
        self, equations: Equations, tables: Any, parameters: Any, run: FixedPoint, block: Block
    ) -> Estimate:
        """Build the estimate at the fixed point of `run`: a differentiable ln Z, and its flags.

        The extras hold the messages, and the tests of stability that the block wants.
        """
        equations = self.with_relaxation(equations)
        extras = {"messages": run.messages.reshape(-1, run.messages.shape[-1])}
        log_z = stationary_value(equations, tables, parameters, run.messages)
        converged = run.residual <= (self.tol or default_tolerance(log_z.dtype))
        fixed = lax.stop_gradient((tables, parameters))
        update = functools.partial(equations.update, *fixed)
        if "leading_eigenvalue" in block.wanted:
            extras["leading_eigenvalue"] = self._spectral_radius(update, run.messages, decide=False)
        if "unstable" in block.wanted:
            extras["unstable"] = self.is_unstable(update, run.messages, converged)
        if TRAPPED in block.wanted:
            # A run can converge to a point that its own sweeps repel only if a symmetry held it.
            growth = self._spectral_radius(update, run.messages, decide=True, damping=self.damping)
            extras[TRAPPED] = converged & (growth > _MARGINAL)
        return Estimate(log_z, converged & ~jnp.isnan(log_z), run.iterations, run.residual, extras)

    def with_relaxation(self, equations: Equations) -> Equations:
        """Give `equations` with the step size and limit for the linear solves of derivatives."""
        return equations._replace(step=1 - self.damping, max_steps=max(200, self.max_iter // 4))

    def _spectral_radius(
        self, update: Operator, messages: Messages, decide: bool, damping: float = 0.0
    ) -> jax.Array:
        """Estimate the spectral radius of the damped update's Jacobian at these messages.

        With `decide`, it is only accurate enough to tell on which side of 1 it lies.
        """
        jacobian, kept = jax.linearize(update, messages)[1], max(self.stability_damping, damping)
        return spectral_radius(lambda x: kept * x + (1 - kept) * jacobian(x), messages, decide)

    def is_unstable(self, update: Operator, messages: Messages, converged: jax.Array) -> jax.Array:
        """Tell for each instance whether the update amplifies small changes of its fixed point."""
        return self._spectral_radius(update, messages, decide=True) > 1
