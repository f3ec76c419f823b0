"""Each primitive that the fused compiler knows gives XLA's result, and any other is refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfit.compilers.fused import translate
from jaxfit.compilers.fused.graph import NotFusableError
from jaxfit.solver.jaxprs import primitives
from tests.compilers.running import AWKWARD, assert_agree, assert_same, by_xla, fused, numbers
from tests.compilers.test_elementary import OF_NUMPY

FLOATS = ["float64", "float32"]
INTEGERS = ["int8", "int16", "int32", "int64", "uint8", "uint32", "uint64"]
COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]


def as_floats_hold(values):
    """A kernel's results are floats, so a wide integer is returned in halves."""
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        return values.astype(np.uint32), (values >> 32).astype(np.uint32)
    return values


def exact(x, y):
    """The operations that round at most once."""
    operations = [lax.max, lax.min, *COMPARISONS]
    found = [lax.select(x < y, x, y)]
    if x.dtype != bool:
        operations += [lax.add, lax.sub, lax.mul, lax.div, lax.rem]
        found += [lax.neg(x), lax.sign(x), lax.square(x), lax.integer_pow(x, 2), x**0, x**1]
        found += [lax.clamp(y, x, x * y), x if x.dtype.kind == "u" else lax.abs(x)]
    if x.dtype.kind == "f":
        found += [lax.sqrt(x), lax.floor(x), lax.ceil(x), lax.is_finite(x), x**-1]
        found += [lax.round(x, method) for method in lax.RoundingMethod]
    else:
        operations += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
        found += [lax.bitwise_not(x)]
    if x.dtype.kind in "iu":
        operations += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    return list(map(as_floats_hold, found + [operation(x, y) for operation in operations]))


@pytest.mark.parametrize("dtype", [*FLOATS, *INTEGERS, "bool"])
def test_exact_operations_on_any_operands(dtype):
    assert_agree(exact, *numbers(np.random.default_rng(0), (2, 2000), dtype, awkward=0.6))


@pytest.mark.parametrize("dtype", ["float64", "float32", "int32", "bool"])
def test_folding_a_constant_changes_no_result(dtype):
    rng = np.random.default_rng(1)
    x = numbers(rng, 200, dtype, awkward=0.6)
    special = {"f": AWKWARD[:8], "i": [0, 1, -1, 32, -(2**31)], "b": [False, True]}
    constants = np.array(special[x.dtype.kind], dtype)

    def with_each(x, constants):
        pairs = [pair for c in constants for pair in ((x, c), (c, x), (c, constants[1]))]
        return [exact(*map(jnp.asarray, pair)) for pair in pairs]

    # XLA would fold them too, and less carefully, so it is given them as data.
    expected = by_xla(with_each, x, np.tile(constants, (len(x), 1)))
    assert_same(fused(lambda x: with_each(x, constants), x), expected)


def conversions(x):
    found = [x.astype(dtype) for dtype in [*FLOATS, *INTEGERS, "bool"]]
    if x.dtype.itemsize >= 4:
        found += [lax.bitcast_convert_type(x, f"uint{8 * x.dtype.itemsize}")]
    return list(map(as_floats_hold, found))


@pytest.mark.parametrize("dtype", [*FLOATS, *INTEGERS, "bool"])
def test_conversions_saturate_and_take_nan_to_zero(dtype):
    assert_agree(conversions, numbers(np.random.default_rng(2), 300, dtype, awkward=0.6))


def rounded(x, y):
    powers = [lax.integer_pow(x, n) for n in (3, 4, 7, -2, -5)]
    one_minus_square = getattr(lax, "one_minus_square", lambda x: (1 - x) * (1 + x))
    if hasattr(lax, "polynomial"):
        powers += [lax.polynomial(abs(x), [1, abs(y), 3]), lax.fmuladd(abs(x), abs(y), abs(x))]
    return [*powers, lax.rsqrt(x), x**3.0, lax.pow(x, (y > 0) * 5 - 2), one_minus_square(x)]


@pytest.mark.parametrize("dtype", FLOATS)
def test_powers(dtype):
    assert_agree(rounded, *numbers(np.random.default_rng(3), (2, 500), dtype), roundings=8)


@pytest.mark.parametrize("dtype", FLOATS)
def test_elementary_functions_have_the_special_values_of_xla(dtype):
    def each(x, y):
        unary = [getattr(lax, name)(x) for name in OF_NUMPY]
        return [*unary, lax.pow(x, y), lax.atan2(x, y)]

    # XLA's own are less accurate than these, which `test_elementary` holds to NumPy's.
    assert_agree(each, *np.array(np.meshgrid(AWKWARD, AWKWARD), dtype).reshape(2, -1), roundings=32)


def moves(x, k):
    """`x` is shaped `(3, n)`, and `k` has indices that may be far out of range."""
    n = x.shape[1]
    return {
        "views": [x.T, x[::-1, 1::2], x.reshape(n, 3), x.T.ravel(), x[1, None, :, None], x[:0]],
        "reshape": lax.reshape(x, (3 * n,), (1, 0)),
        "broadcast": [jnp.broadcast_to(x[:, :1], (2, 3, n)), jnp.tile(x[0], 2), jnp.squeeze(x[:1])],
        "joins": [jnp.concatenate([x, -x[:, :2], x], 1), jnp.stack([x[0], x[2]], 1)],
        "parts": [*jnp.split(x, [1, 3], 1), *jnp.unstack(x)],
        "pad": [lax.pad(x, x[0, 0], [(1, 0, 1), (-1, 2, 0)]), lax.pad(x[0], 7.0, [(-2, -1, 2)])],
        "iota": lax.broadcasted_iota(np.int32, x.shape, 1) + k[0],
        "constants": jnp.where(np.arange(n) % 3 == 0, x[0], np.linspace(0, 1, n)),
        "select": lax.select_n(jnp.clip(k[0], 0, 2), *x),
        "same": [lax.stop_gradient(x), jnp.copy(x), lax.optimization_barrier(x)],
        "window": [lax.dynamic_slice(x, k[:2], (2, n - 2)), x[k[0]], x[:, k[1]]],
        "update": lax.dynamic_update_slice(x, -x[:2, :3], k[:2]),
        "gather": [x.at[:, k].get(mode=mode) for mode in ("clip", "fill")],
        "gather pairs": [
            x.at[k, k[::-1]].get(mode="fill", fill_value=-0.0),
            x[:, np.array([2, 0])],
        ],
        "gather along": jnp.take_along_axis(x, k[:3, None], 1),
        "gather long": x[1].at[(jnp.arange(n) + k[0]) * 3].get(mode="clip"),
    }


def scatters(x, k):
    whole = jnp.floor(jnp.clip(x, -9, 9)) + 0.5  # Their sums and products are exact in any order.
    row = whole[0].at[k]
    return {
        "set": [x.at[k[0]].set(x[0]), x.at[1:, k[1]].set(0.0, mode="clip"), x.at[0, 1].set(4.0)],
        "combine": [way(whole[1, :4]) for way in (row.add, row.mul, row.min, row.max)],
    }


def reductions(x, k):
    whole = jnp.floor(jnp.clip(x, -9, 9)) + 0.5
    extremes = jnp.max, jnp.min, jnp.argmax, jnp.argmin
    return {
        "extremes": [way(x, axis) for way in extremes for axis in (0, 1, None)],
        "sums": [whole.sum(0), whole.sum(1), whole.sum(), whole.prod(0), x[:0].sum(0), k.sum()],
        "flags": [(x > 0).any(1), (x > -4).all(0), jnp.max(x[:, :0], 1, initial=-np.inf)],
        "pair": lax.reduce(
            (whole, x), (0.0, np.inf), lambda a, b: (a[0] + b[0], lax.min(a[1], b[1])), (1,)
        ),
        "products": [
            whole @ whole.T + 0.25,
            whole.T @ whole[:, :2] + 0.25,
            whole[0] @ whole[1] + 0.25,
        ],
        "batched": jnp.einsum("ij,ik->ikj", whole[:, :2], whole),
    }


@jax.custom_vjp
def with_a_reverse_rule(x):
    return -x


with_a_reverse_rule.defvjp(lambda x: (-x, None), lambda _, back: (-back,))


def programs(x, k):
    def step(carry, column):
        return (carry[1], jnp.fmax(carry[0], column)), (carry[0], column[0])

    def swap(carry):
        count, a, b = carry
        return count + 1, b, jnp.roll(a, 1)

    def solve(_, right):
        return right / 2

    return {
        "calls": [jax.nn.relu(x - 7), with_a_reverse_rule(x), jax.checkpoint(jnp.abs)(x)],
        "scan": [lax.scan(step, (x[:, 0], x[:, 1]), x.T, reverse=back) for back in (False, True)],
        "scan of rows": lax.scan(step, (x[0], x[1]), x),
        "no turns": lax.scan(step, (x[0], x[1]), x[:0]),
        "while": lax.while_loop(lambda carry: carry[0] < k[0] % 5, swap, (0, x[0], x[1])),
        "switch": lax.switch(k[1], [lambda: x[0], lambda: -x[1], lambda: jnp.zeros_like(x[0])]),
        "solve": lax.custom_linear_solve(lambda x: 2 * x, x[0], solve, symmetric=True),
        "platform": lax.platform_dependent(x, tpu=jnp.negative, default=jnp.abs),
        "derivative": jax.grad(lambda x: x * x + 3 * x)(jnp.floor(x[0, 0])),
    }


OF_ARRAYS = [moves, scatters, reductions, programs]


def arrays_and_indices(length):
    rng = np.random.default_rng(length)
    return numbers(rng, (41, 3, length), awkward=0.6 / length), numbers(rng, (41, 4), "int32", 0.15)


@pytest.mark.parametrize("length", [5, 37], ids=["written out", "in loops"])
@pytest.mark.parametrize("function", OF_ARRAYS, ids=lambda x: x.__name__)
def test_operations_on_arrays(function, length):
    assert_agree(function, *arrays_and_indices(length))


def test_a_long_chain_of_operations_on_a_long_array():
    def chain(x):
        return functools.reduce(lambda y, _: jnp.maximum(y - 1, x)[::-1], range(700), x)

    assert_agree(chain, numbers(np.random.default_rng(0), (3, 40)))


def test_these_tests_leave_out_no_primitive(x64):
    x, k = (array[0] for array in arrays_and_indices(5))
    traced = [jax.make_jaxpr(function)(x, k) for function in OF_ARRAYS]
    for value in (x[0, 0], k[0]):
        traced += [jax.make_jaxpr(exact)(value, value), jax.make_jaxpr(conversions)(value)]
    traced.append(jax.make_jaxpr(rounded)(1.0, 1.0))
    tested = {*OF_NUMPY, "atan2"}.union(*(primitives(x.jaxpr) for x in traced))
    # Each JAX has only some of the names of a call, and the others are not in every JAX.
    missing = {
        x for x in ("fmuladd", "log2", "one_minus_square", "polynomial") if not hasattr(lax, x)
    }
    depends_on_jax = translate.CALLS | {"empty", "stack", "tile", "unstack"} | missing
    assert translate.PRIMITIVES - tested <= depends_on_jax


def test_the_derivatives_of_the_elementary_functions_need_no_other_primitive(x64):
    def with_derivative(function):
        return lambda x: jax.jvp(function, (x,), (x,))

    for function in [*(getattr(lax, name) for name in OF_NUMPY), jnp.log2, jnp.log10, jnp.sinc]:
        traced = jax.make_jaxpr(with_derivative(with_derivative(function)))(np.ones(2))
        assert primitives(traced.jaxpr) <= translate.PRIMITIVES


REFUSED = {
    "sort": jnp.sort,
    "lgamma": lambda x: lax.fori_loop(0, 3, lambda _, x: lax.lgamma(x), x),
    "complex": lambda x: jnp.exp(1j * x).real,
    "float16": lambda x: x.astype("float16"),
    "callback": lambda x: jax.pure_callback(np.sin, x, x),
    "debug": lambda x: jax.debug.callback(print, x) or x,
    "parameter out_dtype": lambda x: lax.mul_p.bind(x, x, out_dtype=np.dtype("float32")),
    "another size": lambda x: x.view(np.uint32),
    "function of its own": lambda x: x.at[1].apply(jnp.sin),
    "operations": lambda x: functools.reduce(lambda x, _: jnp.sin(x), range(400), x),
    "long arrays": lambda x: jnp.sin(x[0] * jnp.arange(2**20)).sum(),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_is_unknown_or_too_large_is_refused_by_name(reason):
    with pytest.raises(NotFusableError, match=reason):
        fused(REFUSED[reason], np.ones((1, 4)))
