"""A function `f(x, *params)` split into columns and an offset, and the result of fitting it."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfit.core.terms import Terms, as_terms
from jaxfit.core.types import Predictors, Samples, Scalar
from jaxfit.general.curve import BasisCurve
from jaxfit.inputs.arrays import Data, Table
from jaxfit.results.curve import numbered
from jaxfit.results.fields import Fields
from jaxfit.results.fit import Field, Fit


@dataclasses.dataclass(frozen=True)
class FunctionTerms:
    """The terms of a function whose parameters at the places `linear` are eliminated."""

    function: Callable[..., ArrayLike]
    linear: tuple[int, ...]
    form: str
    """How the function wants several predictors: see `split_predictors`."""
    whitening: Float[np.ndarray, "n n"] | None = None
    homogeneous: bool = False
    """Whether the function is known to be zero when its linear parameters are."""

    def value(self, t: Predictors, params: list[Scalar]) -> Samples:
        """Call the function with all its parameters."""
        if self.form in ("rows", "columns"):
            t = jnp.stack([t[j] for j in range(len(t))], axis=int(self.form == "columns"))
        elif self.form == "tuple":
            t = tuple(t[j] for j in range(len(t)))
        value = jnp.asarray(self.function(t, *params))
        if jnp.iscomplexobj(value):
            raise TypeError(f"f returns {value.dtype}; expected real values")
        return value if self.whitening is None else jnp.matmul(self.whitening, value)

    def __call__(self, t: Predictors, params: list[Scalar]) -> Terms:
        time = jax.tree.leaves(t)[0]
        zero = jnp.zeros((), time.dtype)
        every = list(params)
        for place in self.linear:
            every.insert(place, zero)

        def column(place: int) -> Samples:
            def varied(b: Scalar) -> Samples:
                return self.value(t, [*every[:place], b, *every[place + 1 :]]).astype(time.dtype)

            return jax.jvp(varied, (zero,), (zero + 1,))[1]

        offset = self.value(t, every)
        if offset.shape not in ((), (1,), time.shape):
            raise ValueError(f"f returns shape {offset.shape}; expected {time.shape}, like ydata")
        columns = [column(place) for place in self.linear]
        return as_terms(columns, None if self.homogeneous else offset, time, len(params))


def predictor_form(xdata: Data, shape: tuple[int, ...] | None) -> str:
    """Tell how `xdata` holds its predictors, given the shape of `ydata` unless that is ragged."""
    if isinstance(xdata, Mapping) or shape is None:
        return "plain"
    own = np.shape(xdata)
    if len(own) <= 1 or (len(shape) > 1 and own[:-1] in (shape[:-1], (1,) * (len(own) - 1))):
        return "plain"
    if own[1:] in (shape, shape[-1:]):
        return "tuple" if isinstance(xdata, tuple) else "rows"
    return "columns" if len(own) == 2 and own[:1] == shape[-1:] else "plain"


def split_predictors(xdata: Data, form: str) -> Data:
    """Return several predictors as a dict: from a tuple, `(k, N)` rows or `(N, k)` columns."""
    if form == "plain":
        return xdata
    return dict(enumerate(np.asarray(xdata).T if form == "columns" else xdata))


def parameter_names(function: Callable[..., ArrayLike], count: int | None) -> tuple[str, ...]:
    """Read the names from the signature. `count` is the length of `p0`, if that was given."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        parameters = [inspect.Parameter("p", inspect.Parameter.VAR_POSITIONAL)]
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]
    rest = next((p.name for p in parameters if p.kind == p.VAR_POSITIONAL), None)
    names = [p.name for p in positional]
    if count is None and not names:
        raise ValueError("f does not name its parameters; expected p0, to say how many there are")
    count = len(names) if count is None else count
    required = sum(p.default is p.empty for p in positional)
    if count < max(required, 1) or (count > len(names) and rest is None):
        raise ValueError(f"p0 has {count} entries; expected one for each of {tuple(names)}")
    return (*names, *(f"{rest}_{j}" for j in range(count - len(names))))[:count]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionCurve(BasisCurve):
    """A function with named parameters."""

    names: tuple[str, ...]
    linear: tuple[int, ...]
    form: str

    def estimates(self, table: Fields) -> Table:
        columns: Table = {}
        for j, name in enumerate(self.names):
            columns |= numbered(table, "popt", j, name)
        return columns

    def predictors(self, t: Data) -> Data:
        return split_predictors(t, self.form)


class CurveFit(Fit):
    """The full result of `curve_fit`. `params` and `coefficients` are the two parts of `popt`."""

    _curve: FunctionCurve

    popt = Field("Every parameter, in the function's order.")
    pcov = Field("The covariance of `popt`.")

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the entries of `popt`."""
        return self._curve.names

    @property
    def linear(self) -> tuple[str, ...]:
        """The names of the parameters that were found to be linear, and were eliminated."""
        return tuple(self.names[j] for j in self._curve.linear)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nlinear in: {', '.join(self.linear) or 'none'}"
