"""Run a function of one row by each compiler."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxfit.compilers.fused import card, cpu
from jaxfit.compilers.fused.launch import ByRow, Call, Signature
from jaxfit.compilers.fused.source import KernelSource
from jaxfit.compilers.records import RecordLayout

HAS_CARD = jax.default_backend() == "gpu" and card.can_launch()
BACK_ENDS = {
    "four lanes": (cpu, cpu.TARGET),
    "one lane": (card, card.TARGET._replace(most_scratch=2**14))
    if HAS_CARD
    else (cpu, cpu.TARGET._replace(lanes=1)),
}
AWKWARD = [0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1, 0.5, -0.5, 1.5, 2.5, -2.5, 3, 1e30, -1e30]


def signature_of(function, rows, has_stages=False):
    types = tuple((x.shape[1:], x.dtype, False) for x in rows)
    return Signature(lambda _, *row: function(*row), RecordLayout.of(()), types, has_stages)


def kernel_of(function, rows, lanes="four lanes", has_stages=False):
    back_end, target = BACK_ENDS[lanes]
    source = KernelSource(signature_of(function, rows, has_stages), target)
    return back_end.loaded(back_end.compiled(source.modules()), source.interface, jax.devices()[0])


def call(kernel, rows, **options):
    return Call(kernel, np.zeros(0), list(map(ByRow, rows)), len(rows[0]), **options)


def fused(function, *rows, lanes="four lanes"):
    return call(kernel_of(function, rows, lanes), rows).result


def by_xla(function, *rows):
    """The CPU's results are the reference on any machine."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        return jax.tree.map(
            np.asarray, jax.jit(lambda *x: jax.lax.map(lambda r: function(*r), x))(*rows)
        )


def assert_same(found, expected, roundings=0):
    """With no `roundings` allowed, even the signs of zeros must agree."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        name = jax.tree_util.keystr(path)
        assert (x.shape, x.dtype) == (y.shape, y.dtype), name
        if x.dtype.kind == "f" and roundings:
            assert_allclose(x, y, rtol=roundings * np.finfo(x.dtype).eps, err_msg=name)
        else:
            assert_array_equal(x, y, err_msg=name)
            assert_array_equal(np.signbit(x[x == 0]), np.signbit(y[y == 0]), err_msg=name)


def assert_agree(function, *rows, roundings=0):
    expected = by_xla(function, *rows)
    for lanes in BACK_ENDS:
        assert_same(fused(function, *rows, lanes=lanes), expected, roundings)


def numbers(rng, shape, dtype=float, awkward=0.3):
    """Return ordinary numbers, among which a share are awkward."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind == "f":
        ordinary, special = 3 * rng.normal(size=shape), np.array(AWKWARD)
    else:
        limits = np.iinfo(dtype)
        ordinary = rng.integers(-9 * (dtype.kind == "i"), 10, shape)
        special = np.array([limits.min, limits.max, 0, 1, limits.bits, limits.bits - 1], dtype)
        special = np.append(special, ~dtype.type(0))
    chosen = rng.random(shape) < awkward
    return np.where(chosen, rng.choice(special, shape).astype(dtype), ordinary.astype(dtype))
