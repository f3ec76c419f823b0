"""A snapshot changes with anything that a function reads, or else there is none."""

import functools
import os
import types

import numpy as np
import pytest

from jaxfit.tracing.snapshot import snapshot

SETTINGS = types.ModuleType("settings")
SETTINGS.rate = 1.0


class Tank:
    volume = 1.0

    def __init__(self):
        self.flows = [np.ones(3)]

    def level(self, t):
        return self.volume * self.flows[0] * t * SETTINGS.rate


@pytest.mark.parametrize(
    "change",
    [
        lambda tank, patch: tank.flows[0].fill(2),
        lambda tank, patch: tank.flows.append(1),
        lambda tank, patch: patch.setattr(Tank, "volume", 1),
        lambda tank, patch: patch.setattr(SETTINGS, "rate", 2.0),
    ],
)
def test_a_change_at_any_depth_shows(change, monkeypatch):
    tank = Tank()

    def made():
        return functools.partial(lambda t, scale: scale * tank.level(t), scale=2)

    before = snapshot(made())
    assert before is not None
    assert snapshot(made()) == before
    change(tank, monkeypatch)
    assert snapshot(made()) not in (before, None)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: t * float(os.environ["RATE"]),
        lambda t: t * np.loadtxt("rate.txt"),
        lambda t: t * globals()["RATE"],
        lambda t, rng=np.random.default_rng(0): t * rng.normal(),  # noqa: B008
    ],
)
def test_a_function_that_reads_from_outside_has_none(function):
    assert snapshot(function) is None
