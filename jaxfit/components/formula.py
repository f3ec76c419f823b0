"""A user's function of parameters, whose arguments name the ones that it takes."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

Values: TypeAlias = Mapping[str, Float[np.ndarray, "*batch"]]

# A function is given whole arrays if this many series show that to give the same as numbers do.
_SAMPLE = 3
_AGREEMENT = 1e-9


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function, and the names of the parameters that it takes by position and by keyword."""

    function: Callable[..., Any]
    by_position: tuple[str, ...]
    by_keyword: tuple[str, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], names: Collection[str], argument: str) -> "Formula":
        """Read the signature. An argument that has a default need not name a parameter."""
        if isinstance(function, Formula):
            return function
        try:
            signature = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise TypeError(
                f"{argument} is {function!r}; expected a function whose arguments name parameters"
            ) from None
        by_position = []
        by_keyword = []
        for one in signature:
            if one.kind == one.VAR_KEYWORD or (
                one.name not in names and one.default is not one.empty
            ):
                continue
            if one.name not in names or one.kind == one.VAR_POSITIONAL:
                raise ValueError(f"{argument} takes {str(one)!r}; expected one of {tuple(names)}")
            if one.kind == one.POSITIONAL_ONLY:
                by_position.append(one.name)
            else:
                by_keyword.append(one.name)
        return cls(function=function, by_position=tuple(by_position), by_keyword=tuple(by_keyword))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that it takes."""
        return self.by_position + self.by_keyword

    def __call__(self, values: Mapping[str, Any]) -> Any:
        positional = [values[name] for name in self.by_position]
        return self.function(*positional, **{name: values[name] for name in self.by_keyword})

    def for_batch(self, like: Values, shape: tuple[int, ...]) -> Callable[[Values], np.ndarray]:
        """Return the function as one of every series' values, such as these.

        It is written for one series, and may branch, or add up a list of its arguments.
        """

        def at_once(values: Values) -> np.ndarray:
            with jax.enable_x64(True):
                result = _as_real(self({name: np.array(values[name]) for name in self.names}))
            return result if self.names else np.broadcast_to(result, shape + result.shape)

        def one_by_one(values: Values) -> np.ndarray:
            results = self._each({name: np.ravel(values[name]) for name in self.names})
            return results.reshape(shape + results.shape[1:])

        known = np.ones(shape, bool)
        for name in self.names:
            known &= np.isfinite(like[name])
        places = np.flatnonzero(known)
        places = places[np.linspace(0, len(places) - 1, min(_SAMPLE, len(places))).astype(int)]
        if not self.names:
            return at_once
        with contextlib.suppress(Exception):  # If the error is the function's own, it comes again.
            together = at_once(like)
            sample = self._each({name: np.ravel(like[name])[places] for name in self.names})
            if together.shape == shape and sample.ndim == 1:
                agrees = np.isclose(together.ravel()[places], sample, _AGREEMENT, 0, equal_nan=True)
                if agrees.all():
                    return at_once
        return one_by_one

    def _each(self, values: Values) -> Float[np.ndarray, "series *shape"]:
        """Call it for each series. One that is NaN, or outside its domain, gives NaN."""
        results: dict[int, np.ndarray] = {}
        errors = []
        rows = np.column_stack(list(values.values()))
        with jax.enable_x64(True):
            for i in np.flatnonzero(~np.isnan(rows).any(axis=1)).tolist():
                try:
                    results[i] = _as_real(self(dict(zip(values, rows[i], strict=True))))
                except (ArithmeticError, ValueError) as error:
                    errors.append(error)
        if errors and not results:
            raise errors[0]
        each = np.full((len(rows), *np.shape(next(iter(results.values()), 0))), np.nan)
        for i, result in results.items():
            each[i] = result
        return each


def _as_real(result: Any) -> np.ndarray:
    array = np.asarray(result)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a function of parameters returned {result!r}; expected a real number")
    return array.astype(float)
