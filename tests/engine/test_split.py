"""The split programs: what they share, and that no series depends on another or on the lanes."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit.engine import driver, layout
from jaxfit.engine.cache import programs
from jaxfit.engine.split import choosing
from jaxfit.engine.split.lanes import across_lanes
from tests.oracles import quietly, untraceable

pytestmark = pytest.mark.optimised

X = np.linspace(0, 4, 30)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def decays(count):
    """Some are straight, which needs the stable route. Some run away, or cannot be fitted."""
    rng = np.random.default_rng(0)
    y = rng.normal(decay(X, 3, rng.uniform(0.3, 2, (count, 1)), 1), 0.05)
    y[1::50] = 4 - X + 0.01 * (X - 2) ** 3
    y[6::50] = np.where(X == 0, 4, 1 - 0.1 / (0.1 + X))
    y[2::50] = np.nan
    y[3::50, 4] = np.inf
    y[4::50, ::3] = np.nan
    return y


def fit(y, **options):
    with quietly():
        return jaxfit.curve_fit(decay, X, y, return_fit=True, **options)


def test_a_series_has_the_same_result_alone_among_a_few_and_among_thousands():
    y = decays(6000)
    many = fit(y)
    assert {"converged", "empty", "infinite"} <= set(map(str, many.status))
    assert {"runaway", "degenerate"} & set(map(str, many.status))
    order = np.random.default_rng(1).permutation(6000)
    for rows in (np.arange(10), order, [0], [1], [6], [5951]):
        some = fit(y[rows])
        for name in ("popt", "pcov", "sse", "evaluations", "status"):
            assert_array_equal(getattr(some, name), getattr(many, name)[rows])
    for row in (0, 5, 5999):
        popt, pcov = scipy.optimize.curve_fit(decay, X, y[row], [3, 1, 1], xtol=1e-14, ftol=1e-14)
        assert_allclose(many.popt[row], popt, rtol=1e-6)
        assert_allclose(many.pcov[row], pcov, rtol=1e-4)


def test_keeping_the_path_changes_nothing():
    y = decays(20)[7:]
    traced = fit(y, trace=True)
    assert_array_equal(traced.popt, fit(y).popt)
    assert traced.trace.sse[0, traced.steps[0]] == traced.sse[0]


def test_a_new_model_compiles_one_program(compilations):
    def fitted(shape):
        before = len(compilations)
        popt, _ = jaxfit.curve_fit(
            lambda x, a, k, c: a * shape(jnp, k * x) + c, X, 3 * shape(np, X)
        )
        assert_allclose(popt, [3, 1, 0], atol=1e-8)
        return len(compilations) - before

    assert fitted(lambda xp, u: xp.exp(-u)) >= 5
    assert fitted(lambda xp, u: xp.reciprocal(1 + u)) == 1


def test_lanes_take_their_own_branches_and_turns(x64):
    def collatz(common, vector):
        def turn(carry):
            number, count = carry
            odd = number % 2 == 1
            return lax.cond(odd, lambda: common[0] * number + 1, lambda: number / 2), count + 1

        _, count = lax.while_loop(lambda carry: carry[0] > 1, turn, (vector[0], 0.0))
        return jnp.stack([count, jnp.sum(jnp.outer(vector, vector).T[::-1]), jnp.sort(vector)[0]])

    each = np.array([[1.0, 6, 7, 27], [5, 4, 3, 2]])
    found = across_lanes(collatz, jnp.array([3.0]), [each], jnp.array(-0.0), on_cpu=True)
    assert_array_equal(found, [[0, 8, 16, 111], each.sum(axis=0) ** 2, each.min(axis=0)])


@pytest.fixture
def accelerator(monkeypatch):
    """Take the path of a GPU on the CPU, and list the programs that it asks for."""
    asked = []
    find = programs._find

    def noted(function, structure, arrays, *rest, **options):
        asked.append((programs.flat(function, structure), arrays))
        return find(function, structure, arrays, *rest, **options)

    monkeypatch.setattr(programs, "_find", noted)
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    for module in (driver, choosing):
        monkeypatch.setattr(module, "current_device", lambda: types.SimpleNamespace(platform="gpu"))
    return asked


def test_an_accelerator_is_sent_the_points_once_and_every_program_lowers_for_cuda(
    accelerator, monkeypatch, x64
):
    sent = []
    fill = layout.OneByOne.filled
    monkeypatch.setattr(layout.OneByOne, "filled", lambda *a: sent.append(a[0]) or fill(*a))
    y = decays(50)[7:]
    found = fit(y)
    assert [x.capacity for x in sent] == [64]
    assert found.evaluations.max() > 4
    monkeypatch.undo()
    assert_allclose(found.popt, fit(y).popt, rtol=1e-7)
    assert len(accelerator) >= 5
    for function, arrays in accelerator:
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays).mlir_module()
        assert "xla_cpu" not in text
        assert "lapack" not in text


def test_an_accelerator_gives_the_results_of_a_cpu_over_several_tables_with_one_set_of_programs(
    accelerator, monkeypatch
):
    monkeypatch.setattr(layout, "_ACCELERATOR_CALL_POINTS", 64 * 32)
    y = decays(200)
    y[6::50] = y[0]  # Where a runaway stops depends on rounding.
    found = fit(y, bounds=(0, np.inf))
    assert {arrays[-1].shape[-1] for _, arrays in accelerator if arrays[-1].ndim == 3} == {64}
    monkeypatch.undo()
    expected = fit(y, bounds=(0, np.inf))
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.popt, expected.popt, rtol=1e-6)


def test_an_accelerator_takes_the_stable_route_with_no_more_points_than_parameters(accelerator):
    def nearly_singular(x, a, b):
        return jnp.stack([a + b, a + (1 + 1e-5) * b])

    options = {"step": jaxfit.steps.GaussNewton(), "eliminate": False, "return_fit": True}
    with quietly():
        found = jaxfit.curve_fit(nearly_singular, [0, 1], [3, 3 + 2e-5], [0.5, 0.5], **options)
    assert_allclose(found.popt, [1, 2], rtol=1e-6)


def test_two_series_are_not_padded_to_thousands_on_an_accelerator(accelerator):
    f = untraceable(lambda x, a, k: decay(x, a, k, 0))
    with pytest.warns(jaxfit.FitWarning, match="cannot be traced"):
        popt, _ = jaxfit.curve_fit(f, X, decay(X, [[2], [3]], 0.5, 0))
    assert_allclose(popt, [[2, 0.5], [3, 0.5]], rtol=1e-6)
    assert max(sum(x.size * x.dtype.itemsize for x in arrays) for _, arrays in accelerator) < 10**5


@pytest.mark.parametrize("rows", [600, 5000, 16_384, 16_385, 100_000])
def test_the_calls_on_an_accelerator_are_nearly_full(rows):
    each = layout._accelerator_rows(rows, 32)
    assert rows / (-(-rows // each) * each) > 0.79
