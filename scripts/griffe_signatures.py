"""Corrects the signatures of the reference, where the source alone would mislead."""

import ast
from typing import Any

import griffe

_DATACLASS = ast.parse("dataclasses.dataclass(kw_only=True)", mode="eval").body


class Signatures(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        """A method's decorator makes a dataclass, whose fields are the constructor's keywords."""
        for decorator in cls.decorators:
            if str(decorator.value) in ("method_options", "named_method"):
                decorator.value = griffe.get_expression(_DATACLASS, cls.module)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Show the values of the defaults that are private constants."""
        for function, name in (("Exact.__init__", "max_width"), ("read", "max_spins")):
            parameter = pkg[function].parameters[name]
            parameter.default = pkg.modules_collection[parameter.default.canonical_path].value
