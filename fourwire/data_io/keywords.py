"""The keywords that public functions share: the fields of `Options` and of `Dialect`.

Each function spells them out for the editor's sake, with None for the default.
tests/test_signatures.py holds the signatures to the two classes.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from fourwire.data_io.dialect import Dialect
from fourwire.errors import InputError
from fourwire.options import Options

OPTIONS = tuple(item.name for item in fields(Options))
DIALECT = tuple(item.name for item in fields(Dialect))
OF_FILES, OF_READINGS = DIALECT[:4], DIALECT[4:]

_P = ParamSpec("_P")
_R = TypeVar("_R")


def set_keywords(names: Collection[str], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `names` that the caller set, among a function's `locals()` as it begins."""
    return {name: arguments[name] for name in names if arguments.get(name) is not None}


def known_keywords(
    *, ignored: Collection[str] = (), other_options: str = "does not apply here"
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """Make an unknown keyword an `InputError` that lists the known ones.

    A reader of other tables has `OF_READINGS` as `ignored`, so that one dialect serves for all.
    `other_options` is what is said of a field of `Options` that the function does not take.
    """

    def decorate(function: Callable[_P, _R]) -> Callable[_P, _R]:
        parameters = inspect.signature(function).parameters
        known = ", ".join(name for name, x in parameters.items() if x.kind is x.KEYWORD_ONLY)

        @wraps(function)
        def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
            for name in ignored:
                keywords.pop(name, None)
            others = sorted(keywords.keys() - parameters.keys())
            if unknown := [name for name in others if name not in OPTIONS]:
                raise InputError(f"unknown option {', '.join(unknown)}: use {known}")
            if others:
                raise InputError(f"{', '.join(f'`{name}`' for name in others)} {other_options}")
            return function(*arguments, **keywords)

        return checked

    return decorate
