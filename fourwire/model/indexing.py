"""Pyomo components whose entries can also be found by the names that users know."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.var import IndexedVar

from fourwire.errors import InputError
from fourwire.grid.readings import find_time


def _parts(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


def _is_plain(index: Any) -> bool:
    """Neither a slice nor a template."""
    return all(isinstance(part, str | int | np.integer) for part in _parts(index))


def _folded(index: Any) -> tuple[str, ...]:
    return tuple(str(part).lower() for part in _parts(index))


def _own_spelling(component: Any, index: Any) -> Any:
    """An index matches as names do everywhere else: in any letter case, and 7 as "7"."""
    if not _is_plain(index) or index in component.index_set():
        return index
    if "_spellings" not in vars(component):
        component._spellings = {_folded(key): key for key in component.index_set()}
    return component._spellings.get(_folded(index), index)


class NamedVar(IndexedVar):  # type: ignore[misc]
    def _validate_index(self, index: Any) -> Any:
        return super()._validate_index(_own_spelling(self, index))


class OnDemand(IndexedExpression):  # type: ignore[misc]
    """An expression for each index, built when it is first used: a large grid has too many.

    Beyond its index set it accepts whatever its rule accepts, such as a pair of phases.
    """

    def __init__(self, index: Any, rule: Callable[..., Any], doc: str) -> None:
        super().__init__(index, doc=doc)
        self._build = rule

    def construct(self, data: Any = None) -> None:
        """Pyomo's own would make every entry."""
        for index in self._anonymous_sets or ():
            index.construct()
        self._constructed = True

    def _validate_index(self, index: Any) -> Any:
        return _own_spelling(self, index) if _is_plain(index) else super()._validate_index(index)

    def _getitem_when_not_present(self, index: Any) -> Any:
        try:
            expression = self._build(self.parent_block(), *map(str, _parts(index)))
        except InputError as error:
            raise KeyError(f"{self.name}{list(_parts(index))}: {error}") from None
        return self._setitem_when_not_present(index, expression)

    def __len__(self) -> int:
        return len(self.index_set())

    def __contains__(self, index: Any) -> bool:
        return _own_spelling(self, index) in self.index_set()

    def __iter__(self) -> Iterator[Any]:
        yield from self.index_set()

    def keys(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        yield from self.index_set()


def _reading_number(component: Any, index: Any) -> Any:
    """From `[meter, kind, phase]`, with an element or a bus after it where that is ambiguous."""
    if not _is_plain(index) or not any(isinstance(part, str) for part in _parts(index)):
        return index
    record = component.parent_block().fourwire
    wanted = _folded(index)
    found = [x.number for x in record.added if (x.name.lower(),) == wanted]
    found += [
        number
        for number, (meter, kind, phase, *place) in enumerate(record.reading_names)
        if wanted[:3] == (meter, kind, phase) and set(wanted[3:]) <= set(place)
    ]
    if len(found) == 1:
        return found[0]
    cause = "no reading has that meter, kind and phase"
    if found:
        numbers = ", ".join(map(str, found))
        cause = f"readings {numbers} all match: add the element or the bus, or use the number"
    raise KeyError(f"{component.name}{list(_parts(index))}: {cause}")


class ReadingParam(IndexedParam):  # type: ignore[misc]
    def _validate_index(self, index: Any) -> Any:
        return super()._validate_index(_reading_number(self, index))


class ReadingExpression(IndexedExpression):  # type: ignore[misc]
    def _validate_index(self, index: Any) -> Any:
        return super()._validate_index(_reading_number(self, index))


class TimeBlock(IndexedBlock):  # type: ignore[misc]
    """A time may be given as text."""

    def _validate_index(self, index: Any) -> Any:
        if isinstance(index, str | np.datetime64) and index not in self.index_set():
            times = list(self.index_set())
            try:
                index = times[find_time(pd.Index(times), index)]
            except InputError as error:
                raise KeyError(f"{self.name}: {error}") from None
        return super()._validate_index(index)
