"""The default method, which chooses among the routes that can estimate their own errors."""

from jaxloop.methods.auto.default import Auto

__all__ = ["Auto"]  # earlier pickles look for it here
