"""NIST's 27 nonlinear regression problems, from both starts, beside SciPy with its defaults."""

import itertools
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfit
from benchmarks.datasets import DATA
from benchmarks.report import print_table


def models(xp):
    """The models as NIST prints them, in NumPy or jax.numpy."""
    exp, sin, cos, pi = xp.exp, xp.sin, xp.cos, xp.pi

    def rise(x, b1, b2):
        return b1 * (1 - exp(-b2 * x))

    def chwirut(x, b1, b2, b3):
        return exp(-b1 * x) / (b2 + b3 * x)

    def lanczos(x, b1, b2, b3, b4, b5, b6):
        return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)

    def gauss(x, b1, b2, b3, b4, b5, b6, b7, b8):
        return (
            b1 * exp(-b2 * x)
            + b3 * exp(-((x - b4) ** 2) / b5**2)
            + b6 * exp(-((x - b7) ** 2) / b8**2)
        )

    def cubics(x, b1, b2, b3, b4, b5, b6, b7):
        return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)

    def enso(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
        year = b1 + b2 * cos(2 * pi * x / 12) + b3 * sin(2 * pi * x / 12)
        first = b5 * cos(2 * pi * x / b4) + b6 * sin(2 * pi * x / b4)
        return year + first + b8 * cos(2 * pi * x / b7) + b9 * sin(2 * pi * x / b7)

    return {
        "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
        "BoxBOD": rise,
        "Chwirut1": chwirut,
        "Chwirut2": chwirut,
        "DanWood": lambda x, b1, b2: b1 * x**b2,
        "ENSO": enso,
        "Eckerle4": lambda x, b1, b2, b3: (b1 / b2) * exp(-0.5 * ((x - b3) / b2) ** 2),
        "Gauss1": gauss,
        "Gauss2": gauss,
        "Gauss3": gauss,
        "Hahn1": cubics,
        "Kirby2": lambda x, b1, b2, b3, b4, b5: (
            (b1 + b2 * x + b3 * x**2) / (1 + b4 * x + b5 * x**2)
        ),
        "Lanczos1": lanczos,
        "Lanczos2": lanczos,
        "Lanczos3": lanczos,
        "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
        "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
        "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
        "Misra1a": rise,
        "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** (-2)),
        "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** (-0.5)),
        "Misra1d": lambda x, b1, b2: b1 * b2 * x * ((1 + b2 * x) ** (-1)),
        "Nelson": lambda x, b1, b2, b3: b1 - b2 * x[0] * exp(-b3 * x[1]),
        "Rat42": lambda x, b1, b2, b3: b1 / (1 + exp(b2 - b3 * x)),
        "Rat43": lambda x, b1, b2, b3, b4: b1 / ((1 + exp(b2 - b3 * x)) ** (1 / b4)),
        "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - xp.arctan(b3 / (x - b4)) / pi,
        "Thurber": cubics,
    }


# By the first letters of a name: the terms that may trade places, and the signs that may flip.
INTERCHANGEABLE = {
    "Lan": [(0, 1), (2, 3), (4, 5)],
    "Gau": [(2, 3, 4), (5, 6, 7)],
    "ENS": [(3, 4, 5), (6, 7, 8)],
    "MGH17": [(1, 3), (2, 4)],
}
FLIPS = {"Gau": [(4,), (7,)], "Eck": [(0, 1)], "ENS": [(3, 5), (6, 8)]}


class Problem(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    deviations: np.ndarray


def read(name):
    lines = (DATA / f"nist/{name}.dat").read_text().splitlines()
    table = np.array([x.split()[2:] for x in lines[40:58] if x.split()[1:2] == ["="]], float)
    y, *x = np.loadtxt(lines[60:]).T
    y = np.log(y) if name == "Nelson" else y
    return Problem(name, np.squeeze(x), y, table[:, :2].T, table[:, 2], table[:, 3])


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
            fit = jaxfit.curve_fit(model, problem.x, problem.y, start, return_fit=True)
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
