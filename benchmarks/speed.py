"""W1, warm, beside a SciPy loop and vmapped Optimistix, and the share of the peak."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.peers import agreement, full_starts, scipy_loop
from benchmarks.report import print_machine, print_table, race, timed
from benchmarks.workloads import w1

# Operations for each point of one evaluation: two sincos at 41; 7 to weigh; 8 for the four
# derivatives; 12 for the residual; and 66 products to multiply and add.
FLOPS_PER_POINT = 2 * 41 + 7 + 8 + 12 + 2 * 66
OPTIMISTIX_SERIES = 1000


def optimistix_fitter():
    import jax
    import jax.numpy as jnp
    import optimistix

    def residuals(params, data):
        t, y = data
        angles = params[2::3, None] * t
        waves = params[3::3] @ jnp.sin(angles) + params[4::3] @ jnp.cos(angles)
        return params[0] + params[1] * t + waves - y

    def one(t, y, start):
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        return optimistix.least_squares(residuals, solver, start, (t, y), throw=False).value[2::3]

    batched = jax.jit(jax.vmap(one))

    def fit(*arrays):
        with jax.enable_x64(True):
            return np.asarray(batched(*arrays))

    return fit


def peak_flops():
    """The rate of a large float64 matrix product on all cores."""
    a = np.ones((2000, 2000))
    return 2 * len(a) ** 3 / race([lambda: a @ a])[0][1]


def with_lbfgs(work, ours):
    import optax

    import jaxfit

    step = optax.lbfgs()

    def by_lbfgs():
        return jaxfit.fit_sinusoids(work.t, work.y, omega=work.start, step=step)

    by_lbfgs()
    (found, slow), (expected, quick) = race([by_lbfgs, ours])
    same = agreement(found.omega, expected.omega)
    print(f"L-BFGS takes {slow / quick:.1f} times the default rule's time, and {same:.2%} agree.")


def main():
    import jaxfit
    from jaxfit.batch.cache.programs import compile_seconds
    from jaxfit.batch.workers import cores

    print_machine()
    work = w1()
    data, count = (work.t, work.y, full_starts(work)), len(work.y)
    some = [x[:OPTIMISTIX_SERIES] for x in data]
    optimistix = optimistix_fitter()

    def ours():
        return jaxfit.fit_sinusoids(work.t, work.y, omega=work.start)

    ours()
    first_call = timed(lambda: optimistix(*some))[1]
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        parts = [np.array_split(x, 4 * cores()) for x in data]
        ways = {
            "jaxfit": ours,
            "SciPy loop, one process": lambda: scipy_loop(*data),
            "SciPy loop, all cores": lambda: np.concatenate(list(pool.map(scipy_loop, *parts))),
            "Optimistix, vmapped": lambda: optimistix(*some),
        }
        (fit, seconds), *peers = race(ways.values())
    rows = [["jaxfit", f"{seconds / count * 1e6:.1f}", 1, "", f"{compile_seconds():.1f}"]]
    for name, (omega, own) in zip(list(ways)[1:], peers, strict=True):
        each, same = own / len(omega), agreement(omega, fit.omega[: len(omega)])
        compiling = f"{first_call - own:.1f}" if name.startswith("Optimistix") else ""
        rows.append(
            [name, f"{each * 1e6:.0f}", f"{each * count / seconds:.1f}", f"{same:.2%}", compiling]
        )
    print_table(["way", "us a series", "time / jaxfit's", "omega within 1e-6", "compile (s)"], rows)
    rate, peak = FLOPS_PER_POINT * work.y.shape[1] * fit.evaluations.sum() / seconds, peak_flops()
    print(f"{fit.converged.mean():.2%} converged, in {fit.evaluations.mean():.1f} evaluations.")
    print(f"{rate / 1e9:.1f} GFlop/s, {rate / peak:.0%} of a matrix product's {peak / 1e9:.0f}.")
    with_lbfgs(work, ours)


if __name__ == "__main__":
    main()
