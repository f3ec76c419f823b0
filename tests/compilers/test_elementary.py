"""Each elementary function is within a few rounding errors of NumPy's, over its whole range."""

import math
import platform

import llvmlite.binding as llvm
import numpy as np
import pytest
import scipy.special
from jax import lax
from numpy.testing import assert_array_equal

from tests.compilers.running import AWKWARD, BACK_ENDS, assert_same, fused

IN_NUMPY = """
    exp exp2 expm1 log log1p cbrt sinh cosh tanh asinh acosh atanh sin cos tan asin acos atan
"""
OF_NUMPY = {
    **{name: getattr(np, name) for name in IN_NUMPY.split()},
    "logistic": scipy.special.expit,
    # SciPy's erfc is itself off by hundreds of rounding errors far out.
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
}
if hasattr(lax, "log2"):  # It is newer than JAX 0.10.
    OF_NUMPY["log2"] = np.log2
ROUNDINGS = 4
COUNT = 20_000

each_way = pytest.mark.parametrize(
    ("dtype", "lanes"), [*(("float64", x) for x in BACK_ENDS), ("float32", "four lanes")]
)


def whole_range(rng, dtype):
    """Every binade, with more where the functions change their formulas, vanish or overflow."""
    limits = np.finfo(dtype)
    exponents = rng.uniform(np.log2(limits.smallest_subnormal), limits.maxexp, COUNT)
    near = np.array([1, math.log(limits.max), math.log(limits.max) + math.log(2), 27, 40, 2.0**40])
    shares = 10 ** rng.uniform(-17, -1, COUNT) * rng.choice([-1, 1], COUNT)
    sizes = [
        2**exponents,
        *(rng.uniform(0, end, COUNT) for end in (1, 4, 45, 1100)),
        rng.choice(near, COUNT) * (1 + shares),
        np.pi / 2 * np.round(10 ** rng.uniform(0, 15, COUNT)),
        [limits.max, limits.tiny, -math.log(limits.tiny)],
    ]
    with np.errstate(over="ignore"):
        sizes = np.concatenate(sizes)
        return np.concatenate([sizes, -sizes, AWKWARD]).astype(dtype)


def assert_within_roundings(found, exact, *arguments):
    """A result that would be subnormal may be zero, as it is in XLA."""
    limits = np.finfo(found.dtype)
    with np.errstate(all="ignore"):
        expected = exact.astype(found.dtype)
        error = np.abs(found - exact) - ROUNDINGS * limits.eps * np.abs(exact)
    ordinary = np.isfinite(expected) & (expected != 0)
    allowed = np.where(np.abs(exact) < limits.tiny, limits.tiny, 0)
    assert not np.stack(arguments, 1)[ordinary & ~(error <= allowed)].tolist()[:5]
    assert_same(found[~ordinary], expected[~ordinary])


@each_way
@pytest.mark.parametrize("name", OF_NUMPY)
def test_a_function_of_one_argument(name, dtype, lanes):
    x = whole_range(np.random.default_rng(0), dtype)
    with np.errstate(all="ignore"):
        exact = OF_NUMPY[name](x.astype(float))
    assert_within_roundings(fused(getattr(lax, name), x, lanes=lanes), exact, x)


def test_the_double_that_lies_nearest_to_a_multiple_of_half_pi():
    """NumPy's own cosine is off by eight rounding errors here. This one is from 2,000 bits."""
    found = fused(lax.cos, np.array([6381956970095103 * 2.0**797]))
    assert_same(found, np.array([-4.687165924254628e-19]), ROUNDINGS)


def pairs(rng, dtype):
    """Any two numbers, bases with exponents that span the results' range, and whole exponents."""
    x = whole_range(rng, dtype)
    with np.errstate(all="ignore"):
        spanning = rng.uniform(-1.05, 1.05, len(x)) * np.log(np.finfo(dtype).max) / np.log(abs(x))
        y = [rng.permutation(x), spanning, rng.integers(-9, 10, len(x))]
        special = np.reshape(np.meshgrid(AWKWARD, AWKWARD), (2, -1))
        return np.hstack([[np.tile(x, 3), np.concatenate(y)], special]).astype(dtype)


@each_way
@pytest.mark.parametrize(("ours", "theirs"), [(lax.pow, np.pow), (lax.atan2, np.atan2)])
def test_a_function_of_two(ours, theirs, dtype, lanes):
    x, y = pairs(np.random.default_rng(1), dtype)
    with np.errstate(all="ignore"):
        exact = theirs(x.astype(float), y.astype(float))
    assert_within_roundings(fused(ours, x, y, lanes=lanes), exact, x, y)


@each_way
def test_a_remainder_is_exact(dtype, lanes):
    x, y = pairs(np.random.default_rng(2), dtype)
    with np.errstate(all="ignore"):
        assert_array_equal(fused(lax.rem, x, y, lanes=lanes), np.fmod(x, y))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="that processor is an x86")
def test_a_processor_that_cannot_fuse_a_product_and_a_sum(monkeypatch):
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: "sandybridge")
    monkeypatch.setattr(llvm, "get_host_cpu_features", llvm.FeatureMap)
    x, y = pairs(np.random.default_rng(3), "float64")
    found = fused(lambda x, y: (lax.exp(x), lax.log(x), lax.sin(x), lax.pow(x, y)), x, y)
    with np.errstate(all="ignore"):
        for ours, exact in zip(found, (np.exp(x), np.log(x), np.sin(x), x**y), strict=True):
            assert_within_roundings(ours, exact, x, y)


def test_the_processor_keeps_its_subnormal_numbers():
    tiny = np.array([5e-324])
    assert fused(lambda x: x + x, tiny) == 1e-323
    assert tiny + tiny == 1e-323
