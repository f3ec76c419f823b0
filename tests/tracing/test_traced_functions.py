"""Each function that is traced, beside NumPy's or SciPy's own over its whole domain."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, ndimage, signal, special, stats

from jaxfit.tracing import substitutes
from jaxfit.tracing.branches import UntraceableError
from jaxfit.tracing.distributions import STANDARDS
from jaxfit.tracing.running import through_numpy
from jaxfit.tracing.special import AS_IN_JAX, OWN

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def numbers(count, decades=12):
    """Small, moderate, whole, tiny and huge numbers of both signs, for `count` arguments."""
    rng = np.random.default_rng(0)
    size = count, 400
    parts = [
        rng.uniform(-1, 1, size),
        rng.uniform(-40, 40, size),
        rng.integers(-5, 6, size),
        rng.choice([-1, 1], size) * 10 ** rng.uniform(-decades, decades, size),
    ]
    return rng.permuted(np.hstack(parts), axis=1)


def traced(function, *arguments):
    with jax.enable_x64(True):
        return np.array(jax.jit(through_numpy(function))(*arguments))


def assert_is_traced_truly(function, *arguments):
    """A function is right if it gives what its oracle does within rounding of the arguments."""
    expected = np.array(function(*arguments))
    found = traced(function, *arguments)
    doubt = 0
    if expected.dtype.kind in "fc":
        moved = [function(*(x * (1 + k * 2.0**-52) for x in arguments)) for k in (-3, -1, 2, 4)]
        doubt = np.nan_to_num(np.abs(moved - expected), posinf=0).max(axis=0)
    wrong = ~np.isclose(found, expected, rtol=1e-9, atol=1e-14 + doubt, equal_nan=True)
    assert not wrong.any(), (found[wrong][:3], expected[wrong][:3], np.argwhere(wrong)[:3])


UFUNCS = [
    ufunc
    for name, ufunc in vars(np).items()
    if isinstance(ufunc, np.ufunc) and name == ufunc.__name__ and hasattr(jnp, name)
    if not ufunc.signature and any(kinds.startswith("d" * ufunc.nin) for kinds in ufunc.types)
]


@pytest.mark.parametrize("count", [1, 2])
def test_numpys_ufuncs(count):
    chosen = [ufunc for ufunc in UFUNCS if ufunc.nin == count]
    assert len(chosen) > 20

    def every(*arguments):
        return np.vstack([1.0 * np.array(ufunc(*arguments)) for ufunc in chosen])

    arguments = numbers(count, decades=100)
    assert_allclose(traced(every, *arguments), every(*arguments), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("name", sorted({*AS_IN_JAX, *OWN}))
@pytest.mark.slow
def test_special_functions(name):
    ufunc = getattr(special, name)
    # The series of the incomplete gamma function takes about sqrt(a) terms.
    arguments = numbers(ufunc.nin, 5 if "gammainc" in name else 12)
    if name == "voigt_profile":  # With widths of unlike signs, it overflows to either infinity.
        assert_is_traced_truly(lambda *given: np.abs(ufunc(*given)), *arguments)
        arguments = arguments[:, ~np.isinf(ufunc(*arguments))]
    assert_is_traced_truly(ufunc, *arguments)


def test_functions_of_complex_numbers():
    x, y = numbers(2)
    bounded = (y > 0) | (y * y - x * x < 700)  # Elsewhere it overflows.
    assert_is_traced_truly(special.wofz, (x + 1j * y)[bounded])
    assert_is_traced_truly(special.lambertw, x + 1j * y)
    near_the_branch = np.geomspace(1e-12, 0.1, 50) * [[1], [-1]] - 1 / math.e
    assert_is_traced_truly(special.lambertw, np.append(numbers(1, 300), near_the_branch))


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (special.j0, lambda x: -special.j1(x)),
        (special.j1, lambda x: special.jvp(1, x)),
        (special.erfcx, lambda x: 2 * x * special.erfcx(x) - 2 / math.sqrt(math.pi)),
        (lambda x: special.voigt_profile(x, 1e-9, 2), lambda x: -4 * x / math.pi / (x**2 + 4) ** 2),
        (
            lambda x: special.lambertw(np.exp(x)).real,
            lambda x: 1 - 1 / (1 + special.wrightomega(x)),
        ),
    ],
)
def test_our_own_special_functions_have_the_right_slopes(function, slope, x64):
    x = np.linspace(-5, 45, 101)
    found = jax.jit(lambda x: jax.jvp(through_numpy(function), (x,), (jnp.ones_like(x),))[1])(x)
    assert_allclose(found, slope(x), rtol=1e-6, atol=1e-12)


def test_a_function_that_jax_has_for_only_some_arguments_is_not_traced():
    with pytest.raises(UntraceableError, match="no trace of hyp1f1"):
        traced(lambda x: special.hyp1f1(-0.5, 1, x), np.array([-30.0]))


@pytest.mark.parametrize("name", sorted(substitutes.MATH))
def test_math(name, x64):
    function = getattr(math, name)
    arguments = numbers(1 + (name in ("atan2", "copysign", "fmod", "hypot", "log", "pow")))
    found = jax.jit(jax.vmap(through_numpy(lambda *each: function(*each))))(*arguments)
    for value, each in zip(np.array(found, float), arguments.T, strict=True):
        try:
            expected = function(*each)
        except (ValueError, OverflowError, ZeroDivisionError):
            assert not np.isfinite(value) or (name == "log" and each[1] == 0)
        else:
            assert value == pytest.approx(float(expected), rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("name", sorted(STANDARDS))
@pytest.mark.slow
def test_distributions(name):
    standard = STANDARDS[name]
    methods = [method for method in ("pdf", "logpdf", "cdf", "sf") if standard.has(method)]

    def every(x, loc, scale, *shapes):
        distribution = getattr(stats, name)
        frozen = distribution(*shapes, loc, scale=scale)
        return np.stack([getattr(frozen, m)(x) for m in methods] + [distribution.pdf(x, *shapes)])

    x, loc, scale, *shapes = numbers(3 + len(standard.shapes), decades=2)
    # SciPy takes some logarithms of densities that have underflowed.
    kept = ~(np.exp(every(x, loc, scale, *shapes)[1]) < 1e-290) | ((x - loc) / scale <= 0) & (
        standard.support[0] == 0
    )
    assert kept.mean() > 0.5
    assert_is_traced_truly(every, *(each[kept] for each in (x, loc, scale, *shapes)))


KNOTS = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 12))
SPLINE = interpolate.CubicSpline(KNOTS, np.sin(KNOTS))
PERIODIC = interpolate.CubicSpline(KNOTS, np.r_[0, KNOTS[1:-1], 0], bc_type="periodic")
ROUTINES = [
    lambda u, v: np.concatenate(
        [
            function(*pair, mode)
            for function in (signal.fftconvolve, signal.convolve, signal.oaconvolve)
            for pair, mode in (((u, v[:8]), "same"), ((u[:7], v), "same"), ((u[:7], v), "valid"))
        ]
    ),
    lambda u, v: signal.fftconvolve(u, v),
    lambda u, v: signal.lfilter(v[:3], [2, np.tanh(v[3]), 0.3], u) + signal.lfilter(v[:4], 2, u),
    lambda u, v: np.stack(
        [
            ndimage.gaussian_filter1d(u, width, mode=mode, cval=0.5)
            for mode in ("reflect", "mirror", "nearest", "wrap", "constant")
            for width in (1.3, 0.2 + 12 * np.tanh(v[0] ** 2))
        ]
    ),
    lambda u, v: integrate.cumulative_trapezoid(u, v, initial=0) + integrate.trapezoid(u, dx=v[0]),
    lambda u, v: integrate.cumulative_trapezoid(u, dx=v[0]),
    lambda u, v: np.stack([SPLINE(u - v[0]), SPLINE(u, 1), PERIODIC(u)]),
    lambda u, v: interpolate.PchipInterpolator(KNOTS, KNOTS**2, extrapolate=False)(u),
    lambda u, v: u * max(v[0], 0.1, v[1]) - min(u) + sum(v) + float(min([v[2], v[3]])),
    lambda u, v: np.asarray(u, dtype=float) + np.array([v[0], 2.0]).sum() + np.full(len(u), v[1]),
]


def by_branches(u, v):
    if v[0] > 0 and v[1] > 0:
        return u
    if v[2] < v[3] or not v[4] > 0:
        u *= 2
    return u + 1 if v[5] > 0 else -u


def through_views(u, v):
    y = np.zeros(len(u))
    y[::2] = v[::2]
    tail = y[10:]
    y += u
    tail[tail > 0] = 0
    y.reshape(3, -1).T[0] *= 2
    np.flip(tail)[:2] = v[0]
    root = np.sqrt(u)
    np.nan_to_num(root, copy=False)
    np.clip(root, 0, 1, out=root)
    root[np.where(v < 0)] = 7
    return y + root + tail.sum()


@pytest.mark.parametrize("function", [*ROUTINES, by_branches, through_views])
def test_routines_branches_and_views(function, x64):
    program = jax.jit(through_numpy(function))
    rng = np.random.default_rng(0)
    for size in [1e-3, 1e4, *[3] * 20]:
        u, v = rng.normal(0, size, (2, 30))
        expected = function(u.copy(), v.copy())
        assert_allclose(
            program(u, v), expected, 1e-10, 1e-13 * np.nanmax(np.abs(expected), initial=0)
        )
