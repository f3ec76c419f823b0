"""The compiler's options keep what the kernel relies on."""

import gc

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfit import fit_sinusoids
from jaxfit.core.series import usable
from jaxfit.core.tiles import Points
from jaxfit.core.trig import sincos
from jaxfit.engine.cache import compiling, programs
from jaxfit.engine.cache.compiling import Effort, compile_for

pytestmark = pytest.mark.optimised


def run(function, *arrays):
    program = compile_for(
        jax.devices()[0], function, list(arrays), effort=Effort.REORDERING, has_user_code=False
    )
    with jax.enable_x64(True):
        return np.asarray(program(*arrays))


@pytest.mark.parametrize("field", Points._fields)
def test_a_point_that_is_not_finite_is_not_used(field):
    points = Points(*np.ones((3, 4)))._replace(**{field: np.array([2, np.nan, np.inf, -np.inf])})
    assert_array_equal(run(lambda *x: usable(Points(*x)), *points), [True, False, False, False])


def test_sines_are_as_good_as_their_angles():
    angle = np.random.default_rng(0).uniform(1, 2, 64) * np.logspace(1, 8, 64)
    error = run(sincos, angle) - [np.sin(angle), np.cos(angle)]
    assert_allclose(error / np.spacing(angle), 0, atol=2)


@pytest.mark.skipif(
    jax.default_backend() != "cpu" or not compiling.IS_TRIED, reason="that route is not used here"
)
@pytest.mark.parametrize("step", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_a_fit_that_keeps_its_path_is_one_machine_function(step, monkeypatch):
    """One scatter in the solver would undo that, and make every step several times slower."""
    answers, ask = [], compiling.can_be_one_function

    def noted(traced):
        answers.append(ask(traced))
        return answers[-1]

    monkeypatch.setattr(compiling, "can_be_one_function", noted)
    monkeypatch.setattr(programs, "_cache", programs._Cache())
    monkeypatch.setenv("JAXFIT_CACHE", "off")
    t = np.arange(32.0)
    fit_sinusoids(t, np.sin(t), omega=[1.01], trace=True, step=step)
    assert set(answers) == {True}


@pytest.mark.parametrize("enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was_though_tracing_fails(enabled):
    def failing(x):
        raise ValueError(f"collecting: {gc.isenabled()}")

    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ValueError, match="collecting: False"):
            run(failing, np.ones(3))
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
