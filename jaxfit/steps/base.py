"""What the built-in rules share."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.rule import Point
from jaxfit.solver.types import Flag, ParamMatrix, Params, Scalar


class NumericRule:
    """A frozen dataclass of positive numbers, which reach the compiled solver as data."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    fractions: ClassVar[tuple[str, ...]] = ()
    """The fields that must also be below 1."""
    _shortens_rejected_steps: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        def flatten(rule: NumericRule) -> tuple[list[float], None]:
            return [getattr(rule, field.name) for field in dataclasses.fields(cls)], None

        def unflatten(_: None, values: Iterable[float]) -> NumericRule:
            # JAX rebuilds pytrees around placeholders, which must not meet the checks below.
            rule = object.__new__(cls)
            for field, value in zip(dataclasses.fields(cls), values, strict=True):
                object.__setattr__(rule, field.name, value)
            return rule

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, jax.core.Tracer):
                continue
            check_number(name, value)
            if name in self.fractions and float(value) >= 1:
                raise ValueError(f"{name} is {value!r}; expected a number between 0 and 1")


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """Refuse anything but a positive, finite number."""
    if str(getattr(value, "unit", getattr(value, "units", ""))) not in ("", "dimensionless"):
        raise TypeError(f"{name} is {value!r}; expected a number without a unit")
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} is {value!r}; expected a number")
    if not (0 < value < math.inf or (allow_zero and value == 0)):
        raise ValueError(f"{name} is {value!r}; expected a positive, finite number")


def stiffness(point: Point) -> Params:
    """Return the curvature along each parameter: the scale that makes a rule free of units."""
    along = jnp.abs(small.diagonal(point.curvature))
    return jnp.where(along > 0, along, 1)


def remembered_stiffness(earlier: Params, trial: Point, accept: Flag) -> Params:
    """Let it at most halve in a step, so that a parameter does not run off as its effect fades."""
    return jnp.where(accept, jnp.maximum(earlier / 2, stiffness(trial)), earlier)


def predicted_decrease(gradient: Params, curvature: ParamMatrix, step: Params) -> Scalar:
    """Return how far a step lowers the quadratic model."""
    return -jnp.sum(gradient * step) - small.quadratic(curvature, step) / 2


def descends(point: Point, trial: Point, sufficient: float = 1e-4) -> Flag:
    """Armijo's condition: the SSE falls by this share of what its slope promises."""
    promise = -jnp.sum(point.gradient * (trial.params - point.params))
    return point.decrease_to(trial) > sufficient * jnp.maximum(promise, 0)
