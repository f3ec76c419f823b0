"""Fits under a user's `jit`, which XLA compiles, beside the plain call."""

import warnings

import numpy as np

import jaxfit
from benchmarks import batches
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, race, timed


def under_jit(name):
    job = getattr(batches, name)()
    plain, inside = job.with_jaxfit, job.under_jit()
    expected, (found, first) = plain(), timed(inside)
    if np.mean(np.isclose(found.sse, expected.sse, rtol=1e-3)) < 0.99:
        raise AssertionError(f"{name}: the fit under jit and the plain one disagree")
    (_, outer), (_, inner) = race([plain, inside], 7)
    return [f"`{name}`", f"{inner / outer:.1f}", f"{first:.1f}"]


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    rows = [under_jit(name) for name in ["spots", "peaks", *["qpcr"] * DATA.is_dir()]]
    print_table(["job", "time under `jit`, over the plain call's", "first call (s)"], rows)
