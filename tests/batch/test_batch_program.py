"""The batch program: how often the host calls it, and that no series depends on another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit.batch import chunk_solver, fused_calls, plan, xla_calls
from jaxfit.batch.cache import programs
from jaxfit.compilers.xla import compiling, layout
from jaxfit.compilers.xla.pool import run_pool
from jaxfit.solver.stages import Turn
from tests.oracles import quietly, untraceable

pytestmark = pytest.mark.optimised

X = np.linspace(0, 4, 30)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def decays(count):
    """Some are straight, which needs the stable solver. Some run away, or cannot be fitted."""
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


@pytest.fixture
def program_calls(monkeypatch):
    """The arguments of each call of XLA's batch program."""
    made = []
    call = programs.call

    def noted(function, *arguments):
        made.extend([arguments] if function is xla_calls._fit else [])
        return call(function, *arguments)

    monkeypatch.setattr(programs, "call", noted)
    return made


@pytest.fixture
def rows_of_calls(monkeypatch, each_compiler):
    """The number of rows in each call of the solver, by the compiler that is being tested."""
    made = []
    caller = {"fused": fused_calls.FusedCaller, "xla": xla_calls.XlaCaller}[each_compiler]
    run = caller.run
    monkeypatch.setattr(caller, "run", lambda x, *a: made.append(len(a[1])) or run(x, *a))
    return made


@pytest.mark.slow
def test_a_series_has_the_same_result_whatever_its_neighbours_and_to_rounding_alone(each_compiler):
    y = decays(6000)
    many = fit(y)
    assert {"converged", "empty", "infinite"} <= set(map(str, many.status))
    assert {"runaway", "degenerate"} & set(map(str, many.status))
    order = np.random.default_rng(1).permutation(6000)
    shuffled = fit(y[order])
    for name in ("popt", "pcov", "sse", "evaluations", "status"):
        assert_array_equal(getattr(shuffled, name), getattr(many, name)[order])
    for rows in ([0, 2, 3, 4, 5], [0], [5954]):
        some = fit(y[rows])
        assert_array_equal(some.status, many.status[rows])
        for name in ("popt", "pcov", "sse"):
            assert_allclose(getattr(some, name), getattr(many, name)[rows], rtol=1e-10)
    for row in (0, 5, 5999):
        popt, pcov = scipy.optimize.curve_fit(decay, X, y[row], [3, 1, 1], xtol=1e-14, ftol=1e-14)
        assert_allclose(many.popt[row], popt, rtol=1e-6)
        assert_allclose(many.pcov[row], pcov, rtol=1e-4)


def test_keeping_the_path_changes_nothing(each_compiler):
    y = decays(20)[7:]
    traced = fit(y, trace=True)
    assert_array_equal(traced.popt, fit(y).popt)
    assert traced.trace.sse[0, traced.steps[0]] == traced.sse[0]


def test_the_host_calls_once_for_a_chunk_and_again_only_for_series_that_are_fitted_again(
    rows_of_calls, monkeypatch
):
    chunks = []
    split = plan.plan
    monkeypatch.setattr("jaxfit.batch.run.plan", lambda *a: chunks.extend(split(*a)) or chunks)
    monkeypatch.setattr(plan, "task_points", lambda: 2**16)
    y = decays(10_000)
    y[1::50] = y[6::50] = y[0]
    assert fit(y).evaluations.max() > 4
    assert len(chunks) > 1
    rows = sorted(rows_of_calls)
    assert rows == sorted(len(chunk.series) for chunk in chunks)
    rows_of_calls.clear()
    chunks.clear()
    y[1] = decays(2)[1]
    fit(y)
    assert sorted(count for count in rows_of_calls if count > 1) == rows
    assert len(rows_of_calls) > len(rows)


def test_where_a_call_pauses_changes_nothing(rows_of_calls, monkeypatch):
    y = decays(200)
    expected = fit(y)
    unpaused = len(rows_of_calls)
    for module in (fused_calls, xla_calls):
        monkeypatch.setattr(module, "_CALL_WORK", 1)
    monkeypatch.setattr(fused_calls, "_LEAST_TURNS", 1)
    found = fit(y)
    assert len(rows_of_calls) > (10 if jax.default_backend() == "cpu" else 5) * unpaused
    for name in ("popt", "pcov", "evaluations", "status"):
        assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("lanes", [1, 3, 8])
def test_a_lane_takes_the_next_row_as_soon_as_its_own_is_done(lanes):
    def count_down(row, needed, taken):
        return Turn(taken + 1, None, done=taken[0] + 1 >= needed[0], pauses=False, note=None)

    needed = jnp.array([9.0, 1, 1, 2, 1, 3, 1, 7])[:, None]
    queue = jnp.array([0, 1, 2, 3, 5, 6, 7, 7], jnp.int32)
    pool = run_pool(count_down, needed, 0 * needed, queue, 6, lanes=lanes, most_turns=99)
    assert_array_equal(pool.table[:, 0], [9, 1, 1, 2, 0, 3, 1, 0])
    assert pool.turns == (17 if lanes == 1 else 9)


def test_the_results_are_the_same_without_the_compilers_options(monkeypatch, by_xla):
    y = decays(20)[7:]
    expected = fit(y)
    monkeypatch.setattr(compiling, "CPU_OPTIONS", {"an_option_that_xla_has_dropped": True})
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    found = fit(y)
    assert_allclose(found.popt, expected.popt, rtol=1e-10)
    assert_array_equal(found.evaluations, expected.evaluations)


@pytest.fixture
def accelerator(monkeypatch, program_calls, by_xla):
    """Take XLA's path for a GPU on the CPU, and list the calls."""
    for module in (chunk_solver, xla_calls, plan):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    return program_calls


def test_an_accelerator_is_called_once_with_a_lane_for_each_series(accelerator, monkeypatch, x64):
    y = decays(50)[7:]
    found = fit(y, bounds=(0, np.inf))
    ((inputs, work),) = accelerator
    assert inputs.layout.lanes.width == 64
    assert found.evaluations.max() > inputs.layout.lanes.iterations
    monkeypatch.undo()
    expected = fit(y, bounds=(0, np.inf))
    assert_array_equal(found.evaluations, expected.evaluations)
    assert_allclose(found.popt, expected.popt, rtol=1e-10)
    arrays, structure = jax.tree.flatten((inputs, work))
    program = jax.jit(programs.flat(xla_calls._fit, structure))
    text = program.trace(*arrays).lower(lowering_platforms=("cuda",)).as_text()
    assert not any(word in text for word in ("xla_cpu", "lapack", "callback"))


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
    assert (
        max(
            sum(x.size * x.dtype.itemsize for x in arrays)
            for arrays in map(jax.tree.leaves, accelerator)
        )
        < 10**5
    )


@pytest.mark.parametrize("rows", [600, 5000, 16_384, 16_385, 100_000, 1_000_000])
def test_the_calls_on_an_accelerator_are_nearly_full(rows):
    each = layout._accelerator_rows(rows, 32, layout.Room(on_cpu=False, points=2**21))
    assert rows / (-(-rows // each) * each) > 0.79


def test_the_errors_of_counts_do_not_copy_the_chunk_for_every_lane(by_xla, monkeypatch):
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    monkeypatch.setenv("JAXFIT_CACHE", "off")
    scratch, compile_for = [], compiling.compile_for

    def noted(*arguments):
        program = compile_for(*arguments)
        use = program.run.memory_analysis()
        scratch.append((use.argument_size_in_bytes, use.temp_size_in_bytes))
        return program

    monkeypatch.setattr(compiling, "compile_for", noted)
    counts = np.random.default_rng(0).poisson(decay(X, 50, 1, 2), (100, len(X)))
    assert fit(counts, p0=[40, 0.8, 1], loss="poisson").converged.all()
    arguments, temporaries = max(scratch)
    assert temporaries < 4 * arguments
