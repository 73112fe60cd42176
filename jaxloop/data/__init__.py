"""Observed spins, as files give them and fits take them."""

from jaxloop.data.moments import Moments
from jaxloop.data.samples import Samples

__all__ = ["Moments", "Samples"]
