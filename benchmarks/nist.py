"""NIST's 27 nonlinear regression problems, from both starts, beside SciPy with its defaults."""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfit
from benchmarks.datasets import DATA
from benchmarks.report import print_table
from jaxfit.problems.nist import Certified, models

# By the first letters of a name: the terms that may trade places, and the signs that may flip.
INTERCHANGEABLE = {
    "Lan": [(0, 1), (2, 3), (4, 5)],
    "Gau": [(2, 3, 4), (5, 6, 7)],
    "ENS": [(3, 4, 5), (6, 7, 8)],
    "MGH17": [(1, 3), (2, 4)],
}
FLIPS = {"Gau": [(4,), (7,)], "Eck": [(0, 1)], "ENS": [(3, 5), (6, 8)]}


def read(name):
    return Certified.read(DATA / f"nist/{name}.dat")


def digits(problem, popt, pcov):
    """The fewest correct digits among the values and among the deviations, up to symmetry."""
    terms, flips = (
        next((v for k, v in table.items() if problem.name.startswith(k)), [])
        for table in (INTERCHANGEABLE, FLIPS)
    )

    def agreement(found, certified):
        error = np.nan_to_num(np.max(np.abs(found / certified - 1)), nan=1)
        return float(np.clip(-np.log10(max(error, 1e-11)), 0, None))

    scores = []
    for arrangement in itertools.permutations(terms):
        order = np.arange(len(popt))
        order[list(itertools.chain(*terms))] = list(itertools.chain(*arrangement))
        values = popt[order]
        for flip in map(list, flips):
            values[flip] *= np.sign(values[flip[0]] * problem.values[flip[0]])
        errors = np.sqrt(np.diag(pcov))[order]
        scores.append((agreement(values, problem.values), agreement(errors, problem.deviations)))
    return max(scores)


def with_scipy(problem, start):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            popt, pcov, info, *_ = scipy.optimize.curve_fit(
                models(np)[problem.name], problem.x, problem.y, start, full_output=True
            )
            return digits(problem, popt, pcov)[0], info["nfev"]
    except RuntimeError:
        return 0.0, "failed"


def main():
    rows, passed = [], np.zeros(2, int)
    for name, model in models(jnp).items():
        problem, cells = read(name), []
        for start in problem.starts:
            # The certified deviations are for white noise.
            fit = jaxfit.curve_fit(
                model, problem.x, problem.y, start, noise="white", return_fit=True
            )
            ours, theirs = digits(problem, fit.popt, fit.pcov), with_scipy(problem, start)
            passed += [ours[0] >= 6, theirs[0] >= 6]
            cells.append(
                [*(f"{x:.1f}" for x in ours), fit.evaluations, f"{theirs[0]:.1f}", theirs[1]]
            )
        linear = f"{len(fit.linear)} of {len(fit.names)}"
        rows.append([name, linear, *(f"{a}, {b}" for a, b in zip(*cells, strict=True))])
    header = ["problem", "linear", "digits", "deviations' digits", "evaluations"]
    print_table([*header, "SciPy's digits", "SciPy's evaluations"], rows)
    print(f"Runs with 6 digits, of {2 * len(rows)}: jaxfit {passed[0]}, SciPy {passed[1]}.")


if __name__ == "__main__":
    main()
