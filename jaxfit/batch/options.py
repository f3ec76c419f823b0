"""The options that every way of fitting takes, checked once."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxfit.io.containers import Data, is_traced
from jaxfit.solver.loss import POISSON, ROBUST_LOSSES
from jaxfit.solver.stopping import Limits
from jaxfit.steps.base import check_number
from jaxfit.steps.choose import Step, as_rule

Executor: TypeAlias = Any
"""Anything with `submit`, or a Dask client."""

Noise: TypeAlias = Literal["auto", "white", "coloured", "colored"]

# The default rule takes some tens of steps. This leaves room for long valleys and slow rules.
MAX_STEPS = 1000
MOST = 2**30
"""The largest limit on steps or evaluations. It leaves room in the int32 that counts them."""
# About the square root of eps. The SSE is then at its minimum to rounding.
DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}
# A Jacobian by differences is only good to about 1e-8, so the test has to be coarser.
_TOL_BY_DIFFERENCES = 1e-6

_conditions = contextvars.ContextVar[dict[str, Any]]("conditions")


@contextlib.contextmanager
def under_conditions(*, seed: int, budget: int | None) -> Iterator[None]:
    """Set two options of every fit that this thread begins.

    `compare` needs this, because a user's fitter passes on only `step` and `trace`.
    """
    token = _conditions.set({"seed": seed, "budget": budget})
    try:
        yield
    finally:
        _conditions.reset(token)


@dataclasses.dataclass(frozen=True)
class Options:
    """How to step, when to stop, what to keep and where to run. `fit_sinusoids` explains each."""

    step: Step = None
    tol: float | None = None
    max_steps: int = MAX_STEPS
    absolute_sigma: bool = False
    trace: bool = False
    loss: str = "linear"
    f_scale: float = 1.0
    dtype: DTypeLike = "float64"
    groups: Data = None
    executor: Executor | None = None
    progress: bool | None = None
    noise: Noise = "white"
    gradient_tol: float = 0.0
    """If positive, the gradient's length at which to stop. Only `nonlin` sets it."""
    trace_coefficients: bool = False
    max_evaluations: int = MOST
    """SciPy's `max_nfev`, which limits each fit. Only `curve_fit` sets it."""
    counts: bool = False
    """Whether the loss may be Poisson's."""
    scipys_errors: bool = False
    """Whether the covariance under a robust loss is as SciPy defines it."""
    halves: bool = False
    """Whether each series is the real parts of its data, and then their imaginary parts."""
    seed: int = 0
    """The seed of the keys that a random rule is given."""
    budget: int | None = None
    """The most evaluations of a series, over its first fit and every restart."""

    @classmethod
    def of(cls, arguments: Mapping[str, Data], **others: Any) -> "Options":
        """Take the options from among the arguments of a public function, by name."""
        own = {str(name): arguments[name] for name in cls.__match_args__ if name in arguments}
        own |= _conditions.get({})
        if own.get("budget") and own.get("max_steps") == MAX_STEPS:
            own["max_steps"] = own["budget"]  # The default limit would end a slow rule early.
        return cls(**own | others)

    def __post_init__(self) -> None:
        if self.step is not None:
            as_rule(self.step)
        if self.tol is not None and not is_traced(self.tol):
            check_number("tol", self.tol, allow_zero=True)
        if not is_traced(self.f_scale):
            check_number("f_scale", self.f_scale)
        if not is_traced(self.max_steps):
            check_count("max_steps", self.max_steps, 0, MOST)
        losses = "linear", *ROBUST_LOSSES, *[POISSON] * self.counts
        if self.loss not in losses:
            raise ValueError(f"loss is {self.loss!r}; expected {', '.join(losses)}")
        if self.noise not in ("auto", "white", "coloured", "colored"):
            raise ValueError(f"noise is {self.noise!r}; expected 'auto', 'white' or 'coloured'")
        if not any(self.dtype == x for x in ("float32", "float64", np.float32, np.float64)):
            raise ValueError(f"dtype is {self.dtype!r}; expected 'float64' or 'float32'")

    @functools.cached_property
    def precision(self) -> str:
        """The name of the dtype."""
        return "float64" if np.dtype(self.dtype).itemsize == 8 else "float32"

    def by_differences(self) -> "Options":
        """Return the options for a Jacobian by finite differences, which needs a coarser `tol`."""
        return self.with_default_tol(_TOL_BY_DIFFERENCES)

    def with_default_tol(self, tol: float) -> "Options":
        """Return the options with this `tol`, unless the caller or float32 has set another."""
        is_default = self.tol is None and self.precision == "float64"
        return dataclasses.replace(self, tol=tol) if is_default else self

    @property
    def eps(self) -> float:
        """The machine epsilon of the dtype."""
        return float(np.finfo(self.precision).eps)

    @property
    def coloured(self) -> bool:
        """Whether to estimate the correlation of every series' noise."""
        return self.noise in ("coloured", "colored")

    @property
    def tests_noise(self) -> bool:
        """Whether to test the residuals for correlation.

        Noise that the user states is not tested.
        """
        return self.noise == "auto" and not self.absolute_sigma

    @property
    def corrects_errors(self) -> bool:
        """Whether the errors need more than the curvature that has steered the fit."""
        return self.loss == POISSON or (self.loss in ROBUST_LOSSES and not self.scipys_errors)

    @property
    def limits(self) -> Limits:
        """The stopping limits, as arrays."""
        tol = DEFAULT_TOL[self.precision] if self.tol is None else self.tol
        others = float(self.gradient_tol), min(self.max_evaluations, self.budget or MOST)
        if is_traced((tol, self.max_steps)):
            limits = _limits(self.precision, 0.0, 0, *others)
            steps = jnp.asarray(self.max_steps, np.int32)
            return limits._replace(tol=jnp.asarray(tol, self.precision), max_steps=steps)
        return _limits(self.precision, float(tol), self.max_steps, *others)


@functools.lru_cache(maxsize=64)
def _limits(
    precision: str, tol: float, max_steps: int, gradient_tol: float, max_evaluations: int
) -> Limits:
    number: Any = np.array
    return Limits(
        tol=number(tol, precision),
        max_steps=number(max_steps, np.int32),
        gradient_tol=number(gradient_tol, precision),
        max_evaluations=number(max_evaluations, np.int32),
    )


def check_count(name: str, value: object, least: int, most: int) -> None:
    """Refuse anything but an integer in this range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} is {value!r}; expected an integer")
    if not least <= value <= most:
        raise ValueError(f"{name} is {value}; expected an integer from {least} to {most:,}")
