"""The attributes of a result that read its fields."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxfit.results.result import Fit


class Field:
    """An array of the result, with the batch shape in front."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, fit: "Fit | None", owner: type) -> Any:
        if fit is None:
            return self
        if self._name not in fit._table:
            raise AttributeError(f"this model has no {self._name}")
        return fit._table[self._name][()]

    def __set__(self, fit: "Fit", value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {self._name!r}")


class Derived(Field):
    """A field that takes time, and so is worked out when it is first needed, and then kept."""

    def __init__(self, find: Callable[[Any], np.ndarray]) -> None:
        self.__doc__ = find.__doc__
        self._find = find

    def __get__(self, fit: "Fit | None", owner: type) -> Any:
        if fit is not None and self._name not in fit._table:
            with np.errstate(all="ignore"):
                fit._table[self._name] = values = np.asarray(self._find(fit))
            values.setflags(write=False)
        return super().__get__(fit, owner)
