"""The options that every way of fitting takes, checked once."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from jaxfit.core.loss import ROBUST_LOSSES
from jaxfit.core.rule import StepRule
from jaxfit.core.stopping import Limits

MAX_STEPS = 1000
DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}


@dataclasses.dataclass(frozen=True)
class Options:
    """How to step, when to stop and what to keep."""

    rule: StepRule
    tol: float | None = None
    max_steps: int = MAX_STEPS
    absolute_sigma: bool = False
    trace: bool = False
    loss: str = "linear"
    f_scale: float = 1.0
    dtype: Any = "float64"
    gradient_tol: float = 0.0
    trace_coefficients: bool = False

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_number("tol", self.tol, allow_zero=True)
        check_number("f_scale", self.f_scale)
        check_count("max_steps", self.max_steps, 0, 2**30)
        if self.loss not in ("linear", *ROBUST_LOSSES):
            raise ValueError(f"loss is {self.loss!r}; expected linear, {', '.join(ROBUST_LOSSES)}")
        if self.dtype not in ("float32", "float64") and not any(
            self.dtype == kind for kind in (np.float32, np.float64)
        ):
            raise ValueError(f"dtype is {self.dtype!r}; expected 'float64' or 'float32'")
        object.__setattr__(self, "dtype", np.dtype(self.dtype).name)

    @property
    def limits(self) -> Limits:
        """The stopping limits, as arrays."""
        tol = DEFAULT_TOL[self.dtype] if self.tol is None else self.tol
        values: Any = (
            np.asarray(tol, self.dtype),
            np.int32(self.max_steps),
            np.asarray(self.gradient_tol, self.dtype),
        )
        return Limits(*values)


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """Refuse anything but a positive, finite number."""
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} is {value!r}; expected a number")
    if not (0 < value < math.inf or (allow_zero and value == 0)):
        raise ValueError(f"{name} is {value!r}; expected a positive, finite number")


def check_count(name: str, value: Any, least: int, most: int) -> None:
    """Refuse anything but an integer in this range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} is {value!r}; expected an integer")
    if not least <= value <= most:
        raise ValueError(f"{name} is {value}; expected an integer from {least} to {most:,}")
