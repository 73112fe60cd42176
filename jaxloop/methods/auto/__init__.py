"""The default method: the routes that can vouch for an answer, and the choice between them."""

from jaxloop.methods.auto.default import Auto

__all__ = ["Auto"]  # earlier pickles look for it here
