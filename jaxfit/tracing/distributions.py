"""The common distributions of `scipy.stats`, as functions of JAX's arrays."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxfit.tracing.special import log_ndtr
from jaxfit.tracing.tracers import apply, holds_numpy_tracers

_LOG_ROOT_TAU = math.log(math.tau) / 2


class Standard(NamedTuple):
    """A distribution of `z = (x - loc) / scale`. Each function also takes its `shapes`."""

    logpdf: Callable[..., Array]
    cdf: Callable[..., Array] | None = None
    sf: Callable[..., Array] | None = None
    shapes: tuple[str, ...] = ()
    """These must be positive, unless they are `signed`."""
    signed: bool = False
    support: tuple[float, float] = (-math.inf, math.inf)

    def at(self, method: str, x: Array, *given: Array, **named: Array) -> Array:
        """Return what SciPy's method of this name does."""
        values = dict(zip((*self.shapes, "loc", "scale"), given, strict=False), **named)
        loc = values.pop("loc", 0.0)
        scale = values.pop("scale", 1.0)
        shapes = [1.0 * jnp.asarray(values.pop(name)) for name in self.shapes]
        if values or len(given) > len(shapes) + 2:
            raise TypeError(f"{method} is given arguments that it does not take")
        z = (jnp.asarray(x) - loc) / scale
        low, high = self.support
        if method in ("pdf", "logpdf"):
            result = jnp.where((z < low) | (z > high), -jnp.inf, self.logpdf(z, *shapes))
            result = jnp.exp(result) / scale if method == "pdf" else result - jnp.log(scale)
        else:
            below = float(method == "sf")
            result = jnp.where(z >= high, 1 - below, getattr(self, method)(z, *shapes))
            result = jnp.where(z <= low, below, result)
        valid = jnp.asarray(scale) > 0
        for shape in () if self.signed else shapes:
            valid &= shape > 0
        return jnp.where(valid, result, jnp.nan)

    def has(self, method: str) -> bool:
        """Whether this method can be traced."""
        return method in ("pdf", "logpdf") or (method in ("cdf", "sf") and self.cdf is not None)


def _symmetric(logpdf: Callable[[Array], Array], cdf: Callable[[Array], Array]) -> Standard:
    return Standard(logpdf=logpdf, cdf=cdf, sf=lambda z: cdf(-z))


def _by_hazard(
    logpdf: Callable[..., Array], total: Callable[..., Array], shapes: tuple[str, ...] = ()
) -> Standard:
    """Describe a lifetime whose chance of survival is `exp(-total)`."""
    return Standard(
        logpdf=logpdf,
        cdf=lambda *given: -jnp.expm1(-total(*given)),
        sf=lambda *given: jnp.exp(-total(*given)),
        shapes=shapes,
        support=(0, math.inf),
    )


def _normal(z: Array) -> Array:
    return -z * z / 2 - _LOG_ROOT_TAU


def _gamma(z: Array, a: Array) -> Array:
    return special.xlogy(a - 1, z) - z - special.gammaln(a)


def _student(z: Array, df: Array) -> Array:
    normaliser = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - jnp.log(df * math.pi) / 2
    return normaliser - (df + 1) / 2 * jnp.log1p(z * z / df)


def _beta(z: Array, a: Array, b: Array) -> Array:
    normaliser = special.gammaln(a + b) - special.gammaln(a) - special.gammaln(b)
    return normaliser + special.xlogy(a - 1, z) + special.xlog1py(b - 1, -z)


STANDARDS = {
    "norm": _symmetric(_normal, special.ndtr),
    "cauchy": _symmetric(
        lambda z: -jnp.log1p(z * z) - math.log(math.pi), lambda z: jnp.arctan2(1, -z) / math.pi
    ),
    "laplace": _symmetric(
        lambda z: -jnp.abs(z) - math.log(2),
        lambda z: jnp.where(z > 0, 1 - jnp.exp(-z) / 2, jnp.exp(z) / 2),
    ),
    "logistic": _symmetric(
        lambda z: -jnp.abs(z) - 2 * jnp.log1p(jnp.exp(-jnp.abs(z))), special.expit
    ),
    "expon": _by_hazard(jnp.negative, jnp.positive),
    "rayleigh": _by_hazard(lambda z: jnp.log(z) - z * z / 2, lambda z: z * z / 2),
    "weibull_min": _by_hazard(
        lambda z, c: jnp.log(c) + special.xlogy(c - 1, z) - z**c, jnp.power, ("c",)
    ),
    "gumbel_r": Standard(
        logpdf=lambda z: -z - jnp.exp(-z),
        cdf=lambda z: jnp.exp(-jnp.exp(-z)),
        sf=lambda z: -jnp.expm1(-jnp.exp(-z)),
    ),
    "uniform": Standard(
        logpdf=jnp.zeros_like, cdf=jnp.positive, sf=lambda z: 1 - z, support=(0, 1)
    ),
    "lognorm": Standard(
        logpdf=lambda z, s: jnp.where(z == 0, -jnp.inf, _normal(jnp.log(z) / s) - jnp.log(s * z)),
        cdf=lambda z, s: special.ndtr(jnp.log(z) / s),
        sf=lambda z, s: special.ndtr(-jnp.log(z) / s),
        shapes=("s",),
        support=(0, math.inf),
    ),
    "gamma": Standard(
        logpdf=_gamma,
        cdf=lambda z, a: special.gammainc(a, z),
        sf=lambda z, a: special.gammaincc(a, z),
        shapes=("a",),
        support=(0, math.inf),
    ),
    "chi2": Standard(
        logpdf=lambda z, df: _gamma(z / 2, df / 2) - math.log(2),
        cdf=lambda z, df: special.gammainc(df / 2, z / 2),
        sf=lambda z, df: special.gammaincc(df / 2, z / 2),
        shapes=("df",),
        support=(0, math.inf),
    ),
    "skewnorm": Standard(
        logpdf=lambda z, a: math.log(2) + _normal(z) + log_ndtr(a * z),
        shapes=("a",),
        signed=True,
    ),
    "exponnorm": Standard(
        logpdf=lambda z, k: (0.5 / k - z) / k + log_ndtr(z - 1 / k) - jnp.log(k),
        shapes=("K",),
    ),
    "t": Standard(logpdf=_student, shapes=("df",)),
    "beta": Standard(logpdf=_beta, shapes=("a", "b"), support=(0, 1)),
}


@dataclasses.dataclass(frozen=True)
class Distribution:
    """Takes the place of one of SciPy's. Calling it freezes some arguments, as it does there."""

    real: Any
    standard: Standard
    given: tuple = ()
    named: dict = dataclasses.field(default_factory=dict)

    def __call__(self, *given: Any, **named: Any) -> "Distribution":
        return dataclasses.replace(self, given=given, named=named)

    def __getattr__(self, method: str) -> Any:
        if not self.standard.has(method):
            frozen = self.given or self.named
            return getattr(self.real(*self.given, **self.named) if frozen else self.real, method)

        def evaluate(x: Any, *given: Any, **named: Any) -> Any:
            arguments = x, *self.given, *given
            named |= self.named
            if not holds_numpy_tracers([arguments, list(named.values())]):
                return getattr(self.real, method)(*arguments, **named)
            traced = functools.partial(self.standard.at, method)
            return apply(traced, arguments, named, pointwise=True)

        return evaluate
