"""Buffers that are lent out again."""

import concurrent.futures
import contextlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfit
from jaxfit.engine import scratch
from tests.engine.test_split import X, decay, decays
from tests.oracles import quietly


def test_an_array_is_lent_again_once_it_is_back_and_never_to_two_at_once():
    with scratch.array(7, 3) as first, scratch.array(7, 3) as second:
        assert not np.shares_memory(first, second)
    with scratch.array(7, 3) as again:
        assert again is first
        assert again.ctypes.data % 64 == 0


def test_an_array_that_an_interrupted_program_may_still_read_is_not_lent_again():
    with contextlib.suppress(KeyboardInterrupt), scratch.array(5, 3) as first:
        raise KeyboardInterrupt
    with scratch.array(5, 3) as second:
        assert not np.shares_memory(first, second)


def test_a_huge_array_is_not_kept():
    with scratch.array(2**22) as first:
        pass
    with scratch.array(2**22) as second:
        assert not np.shares_memory(first, second)


@pytest.mark.optimised
def test_callers_on_several_threads_get_what_they_would_alone():
    def fit(y):
        return jaxfit.curve_fit(decay, X, y)[0]

    y = decays(3000)
    batches = [y, y[:1], y[5:90], y[::-1], y[1000:1700], y[7:8]] * 2
    with quietly(), concurrent.futures.ThreadPoolExecutor(4) as callers:
        alone = list(map(fit, batches))
        for found, expected in zip(callers.map(fit, batches), alone, strict=True):
            assert_array_equal(found, expected)
