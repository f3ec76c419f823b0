"""Trace an `if` on a parameter, by running the function once for each outcome."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

MOST_PATHS = 64
_MOST_IN_A_PATH = 16
# A function that passes more numbers than this to `math` is looping over its points.
_MOST_SCALAR_CALLS = 24


class UntraceableError(TypeError):
    """The function needs real numbers here."""


class Run:
    """One call of a function on tracers. Its first tests have the `chosen` outcomes."""

    def __init__(self, chosen: list[bool]) -> None:
        self.chosen = chosen
        self.tests: list[jax.Array] = []
        self.has_ended = False
        self._scalar_calls = 0

    def decide(self, test: jax.Array) -> bool:
        """Return the outcome that this run follows. A test that was not chosen for passes."""
        if not any(test is earlier for earlier in self.tests):
            self.tests.append(test)
        if len(self.tests) > _MOST_IN_A_PATH:
            raise UntraceableError("it tests its numbers in a loop")
        place = [test is earlier for earlier in self.tests].index(True)
        return self.chosen[place] if place < len(self.chosen) else True

    def note_scalar_call(self) -> None:
        """Refuse a loop over the points, which would take longer to compile than to run."""
        self._scalar_calls += 1
        if self._scalar_calls > _MOST_SCALAR_CALLS:
            raise UntraceableError("it loops over the points in Python")


current_run = contextvars.ContextVar[Run | None]("current_run", default=None)


def on_every_path(call: Callable[[], Any]) -> Any:
    """Return the arrays that a call gives, joined by `where` over the outcomes of its tests."""
    paths = 0

    def from_outcomes(chosen: list[bool]) -> Any:
        nonlocal paths
        paths += 1
        if paths > MOST_PATHS:
            raise UntraceableError(f"its `if`s make more than {MOST_PATHS} paths")
        run = Run(chosen)
        token = current_run.set(run)
        try:
            result = call()
        finally:
            current_run.reset(token)
            run.has_ended = True
        for place in reversed(range(len(chosen), len(run.tests))):
            passed = [True] * (place - len(chosen))
            otherwise = from_outcomes([*chosen, *passed, False])
            result = _where(run.tests[place], result, otherwise)
        return result

    return from_outcomes([])


def _where(test: jax.Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(test.reshape(()), a, b), yes, no)
