"""`Route`, one way to solve a request, and the rules by which the default finds its routes."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from jaxloop.methods.base import Method
from jaxloop.methods.checks import Check
from jaxloop.methods.kernel import Kernel, SizeClass
from jaxloop.numerics.seeds import Seed
from jaxloop.request import Request


class Route(NamedTuple):
    """All that the engine needs to solve a request by one method."""

    method: Method  # the options, as a `Solution` shows them
    kernel: Kernel
    check: Check | None = None  # adds errors to the kernel's estimate, and holds it to a target
    fallback: "Route | None" = None  # for the instances that this route flags
    is_last_resort: bool = False  # as a fallback, it replaces only what is unphysical
    # Options that hold arrays travel as data, so that new values do not compile again.
    tree: Any = None  # the weights by which the spanning tree is chosen, of shape (..., E)
    start: Any = None  # the messages of a warm start, of shape (..., M)
    constants: Any = None  # any other pytree of arrays, which every block receives whole
    may_be_trapped: bool = False  # by a symmetry, on an unstable fixed point
    n_sweeps: int = 1  # multiplies the plan's effort
    n_runs: int = 1  # independent runs on each sample, pooled; at most 4, and no fallback's
    size_class: SizeClass | None = None  # to which the model is padded
    in_float64: bool = False  # whatever the working precision; not where the model is traced

    def with_fallbacks(self) -> list["Route"]:
        """List this route and all that follow it, in the order in which they are tried."""
        return [self, *(self.fallback.with_fallbacks() if self.fallback else ())]


def chained(routes: list[Route]) -> Route:
    """Give the first of these routes, with each later one as the fallback of the one before."""
    first, *later = routes
    return first._replace(fallback=chained(later) if later else None)


Use = Literal["solve", "average", "fit"]


class Goal(NamedTuple):
    """What the default is asked for. In a fit, the request's J and h are only placeholders."""

    target: float  # the largest RMS error of the moments
    seed: Seed
    use: Use


Offer = Callable[[Request, Goal], list[Route]]


class Rule(NamedTuple):
    """An entry of the default's table. `default_rule` explains the fields."""

    offer: Offer
    rank: float
    is_final: bool
    uses: tuple[Use, ...]
    takes_stacks: bool


RULES: list[Rule] = []


def default_rule(
    rank: float,
    is_final: bool = False,
    uses: tuple[Use, ...] = ("solve", "average"),
    takes_stacks: bool = False,
) -> Callable[[Offer], Offer]:
    """Add the decorated function to the default's rules.

    The function returns the routes that it offers for a request, or [] where it does not apply.

    Args:
        rank: Rules are asked, and their routes tried, from the lowest rank to the highest.
        is_final: Whether no later rule is asked once this one has offered a route.
        uses: The calls that ask the rule. A fit takes only the `method` of its first route.
        takes_stacks: Whether the rule is also asked about a `GraphStack`.

    Returns:
        The decorator.
    """

    def add(offer: Offer) -> Offer:
        RULES.append(Rule(offer, rank, is_final, uses, takes_stacks))
        RULES.sort(key=lambda rule: rule.rank)
        return offer

    return add
