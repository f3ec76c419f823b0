"""A result's estimates by name, and what follows from them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfit.components.formula import Formula
from jaxfit.results import propagation
from jaxfit.results.curve import Curve, Place
from jaxfit.results.fields import COVARIANCES, Fields


class Named(Mapping[str, Any]):
    """A read-only mapping from names to numbers, or to arrays of the batch's shape."""

    def __init__(self, table: Fields, places: Mapping[str, Place], prefix: str = "") -> None:
        self._arrays = {
            name: table[prefix + place.field][..., place.index][()]
            for name, place in places.items()
        }

    def __getitem__(self, name: str) -> Any:
        if name not in self._arrays:
            raise KeyError(f"{name!r} is not an estimate; expected one of {tuple(self._arrays)}")
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return repr({name: x if x.ndim else float(x) for name, x in self._arrays.items()})


def derive(
    function: Callable[..., Any], table: Fields, curve: Curve
) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch"]]:
    """Return the value and the standard error of a function of the named estimates."""
    every = curve.places(table)
    formula = Formula.of(function, every, "function")
    places = {name: every[name] for name in formula.names}
    values = Named(table, places)
    evaluate = formula.for_batch(values, table["status"].shape)
    # An error that is not known spoils only the functions that take its estimate.
    covariances = {name: table[name] for name in COVARIANCES if name in table}
    known = {name: np.nan_to_num(x, posinf=0, neginf=0) for name, x in covariances.items()}
    errors = Named(table, places, "stderr_").values()
    unknown = sum((np.where(np.isfinite(x), 0, x) for x in errors), np.zeros(()))

    def moved(change: np.ndarray) -> np.ndarray:
        return evaluate(Named(curve.moved(table, change), places))

    estimates = curve.coordinates(table).value
    variance = propagation.variance_of(moved, curve.root(table | known), estimates)
    error = np.sqrt(variance.T + np.transpose(unknown)).T
    return np.array(evaluate(values))[()], error[()]
