"""What to trace in place of each of NumPy's and `scipy.special`'s ufuncs.

JAX has more of SciPy's names than these. Those left out differ from SciPy's somewhere in their
domain, as `hyp1f1` does at any negative argument. A test compares all that are here.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.solver.faddeeva import faddeeva_by
from jaxfit.tracing.branches import UntraceableError

AS_IN_JAX = frozenset(
    """
    boxcox1p dawsn entr erf erfc erfinv expit gamma gammaincc gammaln i0 i0e i1 i1e logit
    ndtr ndtri owens_t rel_entr sici spence xlog1py xlogy
    """.split()  # noqa: SIM905
)

# Bessel's functions are a Chebyshev series up to here, and Hankel's expansion beyond.
_BESSEL_REACH = 20.0
_BESSEL_DEGREE = 26
_HANKEL_TERMS = 20
_HALLEY_STEPS = 3


def counterpart_of(ufunc: np.ufunc) -> Any:
    """Return the function of JAX's arrays that computes what a ufunc does."""
    name = ufunc.__name__
    if getattr(np, name, None) is ufunc and hasattr(jnp, name):
        return getattr(jnp, name)
    if name == "_lambertw":  # The public name is a wrapper of this.
        return _lambertw
    if getattr(sys.modules.get("scipy.special"), name, None) is ufunc:
        found = getattr(_of_jax(), name, None) if name in AS_IN_JAX else OWN.get(name)
        if found is not None:
            return functools.partial(_on_floats, found, takes_complex=name in _TAKE_COMPLEX)
    raise UntraceableError(f"jaxfit has no trace of {name}")


def _of_jax() -> Any:
    from jax.scipy import special

    return special


def _on_floats(function: Callable, *arguments: Any, takes_complex: bool) -> Any:
    dtype = jnp.result_type(float, *arguments)
    if dtype.kind == "c" and not takes_complex:
        raise UntraceableError("its argument is complex")
    return function(*(jnp.asarray(x, dtype) for x in arguments))


def _digamma(x: Array) -> Array:
    return jnp.where(x == 0, -1 / x, _of_jax().digamma(x))


def _loggamma(x: Array) -> Array:
    return jnp.where(x < 0, jnp.nan, _of_jax().gammaln(x))


def _gammainc(a: Array, x: Array) -> Array:
    return jnp.where((a == 0) & (x > 0), 1, _of_jax().gammainc(a, x))


def log_ndtr(x: Array) -> Array:
    """JAX's default series is good to only 4e-9 where it takes over."""
    return _of_jax().log_ndtr(x, series_order=10)


def _erfcx(x: Array) -> Array:
    """It is `w(i x)`."""
    mirrored = jnp.where(x < 0, -x, x)
    positive, _ = faddeeva_by(jnp, jnp.zeros_like(x), mirrored)
    return jnp.where(x < 0, 2 * jnp.exp(x * x) - positive, positive)


def _wofz(z: Array) -> Array:
    """Below the real axis, `w(z) = 2 exp(-z^2) - w(-z)`."""
    z = z + 0j
    below = z.imag < 0
    sign = jnp.where(below, -1, 1).astype(z.real.dtype)
    x = z.real
    y = z.imag
    real, imaginary = faddeeva_by(jnp, sign * x, sign * y)
    size = 2 * jnp.exp((y - x) * (y + x))
    turn = jnp.where(below, 2 * x * y, 0)
    return jax.lax.complex(
        jnp.where(below, size * jnp.cos(turn) - real, real),
        jnp.where(below, -size * jnp.sin(turn) - imaginary, imaginary),
    )


def _voigt_profile(x: Array, sigma: Array, gamma: Array) -> Array:
    scale = 1 / (math.sqrt(2) * sigma)
    inside, _ = faddeeva_by(jnp, x * scale, jnp.abs(gamma * scale))
    u = x * scale
    v = gamma * scale
    below = 2 * jnp.exp((v - u) * (v + u)) * jnp.cos(2 * u * v) - inside
    real = jnp.where(gamma == 0, jnp.exp(-u * u), jnp.where(v < 0, below, inside))
    lorentzian = jnp.where((gamma == 0) & (x == 0), jnp.inf, gamma / (x * x + gamma * gamma))
    return jnp.where(sigma == 0, lorentzian / math.pi, real * scale / math.sqrt(math.pi))


def _bessel(order: int, x: Array) -> Array:
    """Return `j0` or `j1`. Far out, `J = sqrt(2 / (pi x)) (P cos(phase) - Q sin(phase))`."""
    is_near = jnp.abs(x) < _BESSEL_REACH
    inner = jnp.where(is_near, x, 0)
    u = 2 * (inner / _BESSEL_REACH) ** 2 - 1
    first, *others = _chebyshev_coefficients(order)
    last: Any = 0.0
    before: Any = 0.0
    for coefficient in reversed(others):  # By Clenshaw's rule.
        last, before = coefficient + 2 * u * last - before, last
    near = (first + u * last - before) * inner**order

    size = jnp.where(is_near, _BESSEL_REACH, jnp.abs(x))
    k = np.arange(1, _HANKEL_TERMS)
    terms = np.cumprod(np.r_[1, (4 * order**2 - (2 * k - 1) ** 2) / (8 * k)]).tolist()
    p, q = (_horner(terms[start::2], -1 / size**2) for start in (0, 1))
    phase = size - (2 * order + 1) * math.pi / 4
    far = jnp.sqrt(2 / (math.pi * size)) * (p * jnp.cos(phase) - q / size * jnp.sin(phase))
    return jnp.where(is_near, near, far * jnp.sign(x) ** order)


def _horner(coefficients: list[float], x: Any) -> Any:
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


@functools.cache
def _chebyshev_coefficients(order: int) -> list[float]:
    """Expand `J(x) / x^order` in x^2."""
    from scipy.special import jv

    def even_part(u: Any) -> Any:
        x = _BESSEL_REACH * np.sqrt((u + 1) / 2)
        return jv(order, x) / x**order

    return np.polynomial.chebyshev.chebinterpolate(even_part, _BESSEL_DEGREE).tolist()


def _lambertw(z: Array, branch: Any, tolerance: Any) -> Array:
    if isinstance(branch, jax.Array) or np.any(branch):
        raise UntraceableError("only the principal branch of lambertw is traced")
    return _principal_lambertw(jnp.asarray(z) + 0j)


@jax.custom_jvp
def _principal_lambertw(z: Array) -> Array:
    """Solve `w exp(w) = z` by Halley's steps, from the approximation of Winitzki (2003)."""
    p = math.sqrt(2 * math.e) * jnp.sqrt(z + 1 / math.e)
    twice_log = 2 * jnp.log(1 + 0.8842 * p)
    w = twice_log - jnp.log(1 + 0.9294 * jnp.log(1 + 0.5106 * p)) - 1.213
    w = jnp.where(jnp.abs(z) < 0.01, z, w / (1 + 1 / (twice_log + 4.688)))
    for _ in range(_HALLEY_STEPS):
        excess = w - z * jnp.exp(-w)
        w = w - excess / (w + 1 - (w + 2) * excess / (2 * w + 2))
    # At the branch point the steps divide zero by zero, and its series takes over.
    series = -1 + p * (1 + p * (-1 / 3 + p * (11 / 72 - p * 43 / 540)))
    return jnp.where(jnp.abs(p) < 3e-3, series, w)


@_principal_lambertw.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = _principal_lambertw(*primals)
    return w, tangents[0] * jnp.exp(-w) / (1 + w)


OWN: dict[str, Callable] = {
    "erfcx": _erfcx,
    "expm1": jnp.expm1,
    "gammainc": _gammainc,
    "j0": functools.partial(_bessel, 0),
    "j1": functools.partial(_bessel, 1),
    "log1p": jnp.log1p,
    "log_ndtr": log_ndtr,
    "loggamma": _loggamma,
    "psi": _digamma,
    "voigt_profile": _voigt_profile,
    "wofz": _wofz,
}
_TAKE_COMPLEX = ("wofz",)
