"""Which compiler a fit takes, that the two agree, and what the caches and the host do."""

import concurrent.futures
import gc
import importlib.metadata
import logging
import time
import weakref

import jax
import numpy as np
import optax
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from benchmarks import batches
from benchmarks.workloads import w1
from jaxfit import models, steps
from jaxfit.api.chunk_job import ChunkJob
from jaxfit.batch import choice, progress
from jaxfit.batch.cache import programs
from jaxfit.batch.calls import Form
from jaxfit.compilers.fused import card, source
from tests.oracles import quietly, untraceable

X = np.linspace(0.1, 4, 31)
Y = np.random.default_rng(0).normal(3 * np.exp(-0.7 * X) + 1, 0.05, (12, len(X)))
Y[1, ::4] = np.nan
WORK = w1(12)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def across_points(x, a, k, c):
    return decay(x - x.min() + X[0], a, k, c)


def fit(f=decay, y=Y, p0=(2, 0.5, 0.5), x=X, **options):
    with quietly():
        return jaxfit.curve_fit(f, x, y, p0, return_fit=True, **options)


def waves(**options):
    with quietly():
        return jaxfit.fit_sinusoids(WORK.t, WORK.y, **options)


@pytest.fixture
def choices(caplog):
    """Return the distinct messages that have been logged."""
    caplog.set_level(logging.DEBUG, "jaxfit")
    return lambda: {x.getMessage() for x in caplog.records if x.name == "jaxfit"}


FUSED = {
    "a function": fit,
    "float32": lambda: fit(dtype="float32"),
    "weights": lambda: fit(sigma=np.linspace(1, 2, Y.size).reshape(Y.shape)),
    "bounds": lambda: fit(bounds=([0, 0, 0], [2.9, 0.8, 5])),
    "no elimination": lambda: fit(eliminate=False),
    **{x: lambda x=x: fit(loss=x, f_scale=0.05) for x in ("huber", "soft_l1", "cauchy", "arctan")},
    "poisson": lambda: fit(y=np.round(20 * Y), p0=(50, 0.5, 10), loss="poisson"),
    "the stable solver": lambda: fit(lambda x, a, k, c: decay(x, a, k, c) + 1e4 * a, Y + 3e4),
    "a search": lambda: fit(p0=None, search=True),
    "a global fit": lambda: fit(shared=["k", "c"]),
    "an untraced function": lambda: fit(untraceable(decay)),
    "a ready-made model": lambda: fit(models.Exponential() + models.Polynomial(0), p0=None),
    "the fixed step": lambda: fit(step=steps.FixedStep(0.05), trace=True),
    "Newton's rule": lambda: fit(step=steps.Newton()),
    "Adam": lambda: fit(step=optax.adam(0.02)),
    "L-BFGS": lambda: fit(step=optax.lbfgs()),
    "sinusoids": lambda: waves(omega=WORK.start),
    "sinusoids without starts": lambda: waves(n=2, period_range=(2, 50)),
}


@pytest.mark.parametrize("job", FUSED)
def test_a_pointwise_fit_is_fused_and_agrees_with_xla(job, choices, monkeypatch):
    found = FUSED[job]()
    (message,) = choices()
    assert "fused" in message
    monkeypatch.setenv("JAXFIT_COMPILER", "xla")
    expected = FUSED[job]()
    assert choices() - {message} == {"The compiler is XLA, since JAXFIT_COMPILER asks for it."}
    assert found.converged.all()
    assert_array_equal(found.status, expected.status)
    share = 1e-3 if job == "float32" else 1e-6
    for name in ("params", "coefficients", "sse"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=share)
    assert_allclose(found.stderr.params, expected.stderr.params, rtol=10 * share)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a card leaves whole series to XLA")
def test_the_measures_of_a_fit_are_fused_and_agree_with_xla(choices, monkeypatch):
    def measures():
        coloured = waves(omega=WORK.start, noise="coloured")
        return (
            coloured.covariance,
            coloured.stable_epsilon(),
            fit().interval("k", method="profile"),
        )

    found = measures()
    assert all("fused" in message for message in choices())
    monkeypatch.setenv("JAXFIT_COMPILER", "xla")
    for ours, theirs in zip(found, measures(), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


ACROSS_POINTS = {
    "a function": lambda: fit(across_points),
    "ragged series": lambda: fit(across_points, x=[X, X[:20]], y=[Y[0], Y[2, :20]]),
    "a covariance": lambda: fit(y=Y[2:], sigma=0.5 ** np.abs(np.subtract.outer(X, X))),
    "a long loop": lambda: fit(across_points, x=np.tile(X, 3), y=np.tile(Y, 3), loss="soft_l1"),
}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a card leaves whole series to XLA")
@pytest.mark.parametrize("job", ACROSS_POINTS)
def test_a_short_fit_across_points_is_fused_and_agrees_with_xla(job, choices, monkeypatch):
    found = ACROSS_POINTS[job]()
    assert all("fused" in message for message in choices())
    monkeypatch.setenv("JAXFIT_COMPILER", "xla")
    expected = ACROSS_POINTS[job]()
    assert found.converged.all()
    assert_allclose(found.popt, expected.popt, rtol=1e-6)
    assert_allclose(found.pcov, expected.pcov, rtol=1e-5)


def test_that_job_does_need_the_stable_solver(monkeypatch):
    forms, solver = [], Form.solver
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    monkeypatch.setenv("JAXFIT_CACHE", "off")
    monkeypatch.setattr(Form, "solver", lambda self, *x: forms.append(self) or solver(self, *x))
    FUSED["the stable solver"]()
    assert any(form.stable for form in forms)


def noisy_rule():
    return optax.chain(optax.add_noise(1e-30, 0.55, key=0), optax.sgd(0.05))


def another_on_two_points(x, a, k, c):
    return decay(x, a, k, c) + (1 if len(x) < 3 else 0)


LEFT_TO_XLA = {
    "primitive lgamma": lambda: fit(
        lambda x, a, k, c: decay(x, a, k, c) + 0 * scipy.special.gammaln(x)
    ),
    "their own points": lambda: fit(across_points, x=np.tile(X, 5), y=np.tile(Y, 5)),
    "two points": lambda: fit(another_on_two_points),
    "members": lambda: fit(groups=[0] * len(Y)),
    "random": lambda: fit(step=noisy_rule()),
    "tracing": lambda: jax.jit(lambda y: fit(y=y))(Y),
}


@pytest.mark.parametrize("reason", LEFT_TO_XLA)
def test_whatever_else_goes_to_xla_with_its_reason(reason, choices, x64):
    found = LEFT_TO_XLA[reason]()
    assert any("XLA" in message and reason in message for message in choices())
    assert_allclose(found.popt, fit().popt, atol=0.1 if reason == "members" else 1e-5)


def test_a_program_that_proves_too_large_goes_to_xla_and_is_not_offered_again(
    choices, compilations, monkeypatch, tmp_path
):
    monkeypatch.setenv("JAXFIT_CACHE", str(tmp_path))
    monkeypatch.setattr(source, "_MOST_VALUES", 2000)
    assert_allclose(fit().popt, [[3, 0.7, 1]] * len(Y), atol=0.15)
    assert "The compiler is XLA, since it has too many operations." in choices()
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    compilations.clear()
    fit()
    assert not any(isinstance(x, source.KernelSource) for x in compilations)


def test_a_card_without_the_extra_keeps_xla(choices, monkeypatch):
    device = type("Card", (), {"platform": "gpu", "platform_version": "PJRT C API\ncuda 13000"})
    device.client = device
    monkeypatch.setattr(choice, "current_device", lambda: device)
    for is_installed in (True, False):
        monkeypatch.setattr(card, "can_launch", lambda is_installed=is_installed: is_installed)
        assert choice.may_fuse() == is_installed
    assert choices() == {"The compiler is XLA, since the extra `cuda` is not installed."}


def test_an_unknown_compiler_is_refused_by_name(monkeypatch):
    monkeypatch.setenv("JAXFIT_COMPILER", "gcc")
    with pytest.raises(ValueError, match="JAXFIT_COMPILER is 'gcc'; expected 'xla'"):
        fit()


@pytest.mark.parametrize(
    "name", ["qpcr", "dose_response", "spectral_map", "ivim", "spots", "peaks"]
)
@pytest.mark.optimised
def test_the_compilers_agree_on_real_jobs(name, choices, monkeypatch):
    job = getattr(batches, name)()
    job = job.every(max(len(job.y) // 800, 1))
    with quietly():
        found = job.with_jaxfit()
        # A card leaves the measure of coloured noise to XLA.
        assert all("fused" in x or "one thread of a card" in x for x in choices())
        monkeypatch.setenv("JAXFIT_COMPILER", "xla")
        expected = job.with_jaxfit()
    agree = np.isclose(found.sse, expected.sse, rtol=1e-6) & (found.status == expected.status)
    assert agree.mean() >= 0.995


def test_a_series_has_the_same_bits_alone_and_in_any_batch():
    many = fit(y=np.tile(Y, (30, 1)))
    for row in (0, 1):
        alone = fit(y=Y[row], nan_policy="omit")
        assert_array_equal(alone.popt, many.popt[row])
        assert_array_equal(alone.pcov, many.pcov[row])


def test_threads_that_compile_and_fit_at_once_get_their_own_results(compilations):
    def fit_with(rate):
        return (
            fit(lambda x, a, k, c: decay(x, a, rate * k, c), np.tile(Y, (40, 1))).popt[:, 1] * rate
        )

    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        found = list(threads.map(fit_with, [1.5, 2.5, 3.5] * 4))
    assert (
        sum(isinstance(x, source.KernelSource) for x in compilations) <= 6
    )  # A check and a solver each.
    assert_allclose(found, np.tile(fit().popt[:, 1], (12, 40)), rtol=1e-7)


def test_the_cache_in_memory_lets_go_of_what_it_cannot_hold(
    compilations, monkeypatch, each_compiler
):
    def fit_with(rate):
        assert fit(lambda x, a, k, c: decay(x, a, rate * k, c)).converged.all()
        return sum(entry.size for entry in programs._cache.entries.values())

    one_model = fit_with(1.25)
    monkeypatch.setattr(programs, "MAX_BYTES", 1.5 * one_model)
    *_, (solver, _) = programs._cache.entries.values()
    code = weakref.ref(getattr(solver, "new_memory", solver))
    del solver
    assert fit_with(1.75) <= 1.5 * one_model
    gc.collect()
    assert code() is None


def test_a_call_that_is_still_compiling_says_so_once_where_a_bar_would_show(
    compilations, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    modules = source.KernelSource.modules
    monkeypatch.setattr(
        source.KernelSource, "modules", lambda self: time.sleep(0.3) or modules(self)
    )
    monkeypatch.setenv("JAXFIT_CACHE", "off")

    def messages(rate, **options):
        fit(lambda x, a, k, c: decay(x, a, rate * k, c), **options)
        return capsys.readouterr().err.count("jaxfit is compiling")

    assert [messages(1.1), messages(1.2, progress=True), messages(1.2, progress=True)] == [0, 1, 0]
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert [messages(1.3), messages(1.4, progress=False)] == [1, 0]


def test_the_kernel_finds_correlated_noise_as_the_host_does(monkeypatch):
    rng = np.random.default_rng(1)
    t = np.linspace(0, 100, 101)
    noise = rng.normal(size=(400, 102))
    y = np.sin(t) + 0.1 * (noise[:, 1:] + np.linspace(0, 0.8, 400)[:, None] * noise[:, :-1])
    y[rng.random(y.shape) < 0.05] = np.nan
    sigma = rng.uniform(0.9, 1.1, y.shape)
    shuffled = rng.permutation(101)
    on_host = jaxfit.fit_sinusoids(t[shuffled], y[:, shuffled], omega=[1], sigma=sigma[:, shuffled])
    monkeypatch.delattr(ChunkJob, "_correlation_on_host")
    in_kernel = jaxfit.fit_sinusoids(t, y, omega=[1], sigma=sigma)
    assert 0.2 < in_kernel.coloured.mean() < 0.8
    assert_array_equal(in_kernel.coloured, on_host.coloured)


def test_a_column_too_small_to_square_is_dropped_by_either_compiler(each_compiler):
    found = fit(lambda x, a, k, c, b: decay(x, a, k, c) + b * (1e-160 * x), p0=(2, 0.5, 0.5, 1))
    assert_allclose(found.sse, fit().sse, rtol=0.3)


def test_the_version_is_the_distributions():
    assert jaxfit.__version__ == importlib.metadata.version("jaxfit-varpro")
