"""Fits under a user's `jit`, which XLA compiles, beside the plain call."""

import warnings

import jax
import numpy as np

import jaxfit
from benchmarks import basins, batches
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


def above_the_plain_call(case, bounded):
    """Return the share of series whose SSE under `jit` is higher by over 0.1%."""
    y, sigma, p0, bounds = basins.draw(case, bounded)

    def sse(y, p0):
        return jaxfit.curve_fit(case.f, case.x, y, p0, sigma, bounds=bounds, return_fit=True).sse

    with jax.enable_x64(True):
        inside = np.nan_to_num(np.asarray(jax.jit(sse)(y, p0)), nan=np.inf)
    return np.mean(inside > 1.001 * sse(y, p0))


def grad_without_jit():
    """Return the seconds of a first call of `grad`, and the least of some later ones."""
    case = basins.CASES["gaussian"]
    y, sigma, p0, _ = basins.draw(case, bounded=False)
    slopes = jax.grad(lambda y: jaxfit.curve_fit(case.f, case.x, y, p0[0], sigma)[0][1])
    first, *later = (timed(lambda: slopes(y[0]).block_until_ready())[1] for _ in range(6))
    return [f"{first:.1f}", f"{min(later):.3f}"]


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    rows = [under_jit(name) for name in ["spots", "peaks", *["qpcr"] * DATA.is_dir()]]
    print_table(["job", "time under `jit`, over the plain call's", "first call (s)"], rows)
    print_table(["`grad` without `jit`: first call (s)", "later (s)"], [grad_without_jit()])
    shares = {
        name: [above_the_plain_call(case, bounded) for bounded in (False, True)]
        for name, case in basins.CASES.items()
    }
    shares["all"] = np.mean(list(shares.values()), axis=0)
    rows = [[f"`{name}`", *(f"{x:.1%}" for x in both)] for name, both in shares.items()]
    print_table(["model", "above the plain call", "with bounds"], rows)
