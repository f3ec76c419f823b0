"""A rule with a setting that `compare` is to choose."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from jaxfit.steps.choose import Step


@dataclasses.dataclass(frozen=True)
class Tuned:
    """For `compare`: a rule with values to try. Every value is run on all the series.

    A third of the series choose the value, and the other two thirds score it.

    Args:
        make: Gives a rule or an Optax optimizer for a value.
        values: In rising or falling order, so that the table can say if the choice is at an end.

    >>> import optax
    >>> Tuned(optax.adam, [1e-3, 1e-2, 1e-1]).values
    (0.001, 0.01, 0.1)
    """

    make: Callable[[Any], Step]
    values: Iterable[Any]

    def __post_init__(self) -> None:
        if not callable(self.make):
            raise TypeError(f"make is {self.make!r}; expected a function, such as optax.adam")
        if not isinstance(self.values, Iterable) or not (values := tuple(self.values)):
            raise ValueError(f"values is {self.values!r}; expected a list of values to try")
        object.__setattr__(self, "values", values)
