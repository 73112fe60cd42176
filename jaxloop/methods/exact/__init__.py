"""Variable elimination."""

from jaxloop.methods.exact.elimination import Exact

__all__ = ["Exact"]  # earlier pickles look for it here
