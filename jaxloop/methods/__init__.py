"""The methods, in a folder for each family, and their names."""

from jaxloop.errors import InputError, check_choice
from jaxloop.methods.base import Method
from jaxloop.methods.built_in import METHODS, BuiltIn
from jaxloop.methods.user import UserMethod


def as_method(method: str | Method) -> BuiltIn:
    """Turn a name, or any `Method` object, into a method that gives routes."""
    if isinstance(method, BuiltIn) and type(method).log_z is BuiltIn.log_z:
        return method
    if isinstance(method, Method):
        return UserMethod(method)
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an object, not a class. Write {method.__name__}().")
    check_choice("method", method, sorted(METHODS))
    return METHODS[str(method)]()
