"""Global fits: peaks with a centre each and one shared width, beside one joint fit by SciPy."""

import numpy as np
import scipy.optimize
import scipy.sparse

import jaxfit
from benchmarks.report import print_machine, print_table, race

X = np.linspace(-5, 5, 128)
START = {"a": 1, "centre": 0, "width": 1.2, "c": 0}


def peak(x, a, centre, width, c):
    return a * np.exp(-(((x - centre) / width) ** 2)) + c


def peaks(members):
    rng = np.random.default_rng(0)
    heights, centres = rng.uniform([1, -0.7], [3, 0.7], (members, 2)).T[..., None]
    return rng.normal(peak(X, heights, centres, 0.8, 0.5), 0.1)


def with_jaxfit(y):
    popt, _ = jaxfit.curve_fit(peak, X, y, START, shared=["width"])
    return popt[0, 2]


def with_scipy(y):
    """It is given the sparse Jacobian, and is not asked for errors."""
    members, points = y.shape
    own = 1 + 3 * np.arange(members)[:, None, None] + np.arange(3)
    columns = np.concatenate([np.zeros((members, points, 1), int), own.repeat(points, 1)], axis=2)

    def residuals(x):
        a, centre, c = x[1:].reshape(members, 3).T[..., None]
        return (peak(X, a, centre, x[0], c) - y).ravel()

    def jacobian(x):
        a, centre, _ = x[1:].reshape(members, 3).T[..., None]
        u = (X - centre) / x[0]
        shape = np.exp(-(u**2))
        by_centre = 2 * a * u * shape / x[0]
        slopes = np.stack([by_centre * u, shape, by_centre, np.ones_like(u)], axis=2)
        return scipy.sparse.csr_array((slopes.ravel(), columns.ravel(), 4 * np.arange(y.size + 1)))

    start = np.r_[START["width"], np.tile([START["a"], START["centre"], START["c"]], members)]
    return scipy.optimize.least_squares(residuals, start, jacobian, x_scale="jac").x[0]


if __name__ == "__main__":
    print_machine()
    sizes = 100, 1000, 10_000
    data = [peaks(members) for members in sizes]
    with_jaxfit(data[0])
    ours = race([lambda y=y: with_jaxfit(y) for y in data], rounds=5)
    theirs = race([lambda y=y: with_scipy(y) for y in data], rounds=2)
    rows = []
    for members, (width, seconds), (expected, peer) in zip(sizes, ours, theirs, strict=True):
        if not np.isclose(width, expected, rtol=1e-5):
            raise AssertionError(f"{members} members: jaxfit and SciPy disagree")
        ratios = f"{seconds / ours[0][1]:.1f}", f"{peer / seconds:.1f}"
        rows.append([f"{members:,}", f"{seconds * 1e3:.0f}", *ratios])
    print_table(["members", "jaxfit (ms)", "over that of 100", "SciPy's time / jaxfit's"], rows)
