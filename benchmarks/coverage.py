"""Whether errors and false alarms hold under coloured noise, and what the intervals cost."""

import functools
import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxfit
from benchmarks import batches, peers
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, race, timed
from benchmarks.workloads import NOISES, line_on_trend, ornstein_uhlenbeck, w1

SERIES, POINTS = 1000, 400
MAIN_TIDES = "SSA MM O1 K1 N2 M2 S2 K2 M4 MS4 M6".split()  # noqa: SIM905


def coverage():
    rows = []
    for name, make in NOISES.items():
        t, noise = make(np.random.default_rng(0), SERIES, POINTS)
        truth = {"amplitude": 1.5, "period": 20, "B": 0.01}
        y, cells, widths = line_on_trend(t, **truth) + noise, [], []
        for kind in ("white", "auto"):
            fit = jaxfit.fit_sinusoids(t, y, periods=[20], noise=kind)
            errors = {key: getattr(fit.stderr, key) for key in truth}
            held = (np.mean(abs(getattr(fit, k) - x) < 1.96 * errors[k]) for k, x in truth.items())
            alarms = np.mean(jaxfit.fit_sinusoids(t, noise, noise=kind).false_alarm < 0.01)
            cells.append([*held, alarms])
            widths.append(np.array([np.median(errors[key]) for key in ("amplitude", "B")]))
        wider = "{:.2f}, {:.2f}".format(*widths[1] / widths[0])
        rows.append([name, *(f"{b:.1%} ({a:.1%})" for a, b in zip(*cells, strict=True)), wider])
    print('By default (and with noise="white"):\n')
    print_table(["noise", "amplitude", "period", "trend", "false alarms", "errors widen by"], rows)


def of_curve_fit():
    """The percentage of default intervals that hold the truth, over a decay's three parameters."""
    rng = np.random.default_rng(0)

    def decay(x, a, k, c):
        return a * np.exp(-k * x) + c

    def red(n, memory):
        return lfilter([1], [1, -memory], rng.normal(size=(SERIES, 200 + n)))[:, 200:]

    def covered(y, truth, **options):
        fit = jaxfit.curve_fit(
            decay, np.linspace(0, 5, y.shape[1]), y, truth, return_fit=True, **options
        )
        ends = [fit.interval(name) for name in fit.names]
        shares = [np.mean((a <= x) & (x <= b)) for x, (a, b) in zip(truth, ends, strict=True)]
        return f"{100 * min(shares):.0f} to {100 * max(shares):.0f}"

    noises = {
        "white": functools.partial(red, memory=0),
        "AR(1), 0.5": functools.partial(red, memory=0.5),
        "AR(1), 0.8": functools.partial(red, memory=0.8),
        "Student's t, 2": lambda n: rng.standard_t(2, (SERIES, n)),
    }
    losses = [("linear", 1), ("huber", 0.07), ("soft_l1", 0.01), ("cauchy", 0.1), ("cauchy", 0.02)]
    rows = []
    for (name, noise), n in itertools.product(noises.items(), (32, 100, 400)):
        y = decay(np.linspace(0, 5, n), 3, 0.8, 1) + 0.05 * noise(n)
        rows.append([name, n, *(covered(y, [3, 0.8, 1], loss=a, f_scale=b) for a, b in losses)])
    print_table(
        ["noise of 0.05", "points", "least squares", *(f"`{a}`, {b}" for a, b in losses[1:])], rows
    )
    rows = []
    for top, n in itertools.product((5, 30), (40, 200)):
        truths = [[top, 1.5, base] for base in (0.002, 0.02, 0.1, 0.5)]
        counts = (rng.poisson(decay(np.linspace(0, 5, n), *x), (SERIES, n)) for x in truths)
        rows.append(
            [top, n, *(covered(*x, loss="poisson") for x in zip(counts, truths, strict=True))]
        )
    print_table(["counts at first", "bins", "on 0.002", "on 0.02", "on 0.1", "on 0.5"], rows)


def weak_line():
    t = np.arange(2000.0)
    noise = ornstein_uhlenbeck(np.random.default_rng(0), t, 300, -1 / np.log(0.95)) / np.sqrt(
        1 - 0.95**2
    )
    for kind in ("white", "auto"):
        fit = jaxfit.fit_sinusoids(
            t, 0.5 * np.sin(2 * np.pi * t / 3.3) + noise, n="auto", noise=kind
        )
        found = np.abs(fit.period[:, 0] - 3.3) < 0.01
        alone = found & (fit.n_components == 1)
        print(f"A weak line, {kind}: first in {found.mean():.1%}; alone in {alone.mean():.1%}.")


def tides():
    t, y, lines = peers.tides_of_a_year(DATA / "tides/vlissingen.csv")
    scatter = pd.Series(peers.scatter_beside_lines(t, y, lines.to_numpy()), lines.index)
    fit = functools.partial(jaxfit.fit_sinusoids, t, y, fixed_periods=1 / lines.to_numpy(), trend=0)
    ratios = {kind: fit(noise=kind).stderr.amplitude / scatter for kind in ("white", "coloured")}
    print("\nErrors of amplitudes at Vlissingen, over the scatter beside each line:\n")
    rows = [[kind, *x[MAIN_TIDES].round(2)] for kind, x in ratios.items()]
    print_table(["noise", *MAIN_TIDES], rows)
    low, median, high = ratios["coloured"].quantile([0, 0.5, 1])
    print(f"Over all {len(lines)} constituents: {low:.2f} to {high:.2f}, median {median:.2f}.\n")


def cost():
    work = w1()
    fit = functools.partial(jaxfit.fit_sinusoids, work.t, work.y, omega=work.start)
    (_, white), (_, coloured) = race([fit, lambda: fit(noise="coloured")], 4)
    print(f'On W1, noise="coloured" takes {coloured / white:.1f} times as long.\n')
    rows = []
    for name in ("peaks", "tofts", "qpcr", "spectral_map")[: 4 if DATA.is_dir() else 1]:
        fit = getattr(batches, name)().with_jaxfit
        (found, default), (_, white) = race([fit, functools.partial(fit, noise="white")], 4)
        rows.append([f"`{name}`", f"{found.coloured.mean():.0%}", f"{default / white:.2f}"])
    print_table(["job", "series that are coloured", 'time over that with `noise="white"`'], rows)


def profiles():
    import lmfit

    def decay(x, a, k, c):
        return a * np.exp(-k * x) + c

    x = np.linspace(0, 5, 64)
    y = np.random.default_rng(0).normal(decay(x, 3, 0.8, 1), 0.3, (SERIES, len(x)))

    def ours():
        return np.transpose(
            jaxfit.curve_fit(decay, x, y, return_fit=True).interval("k", method="profile")
        )

    def theirs(values):
        fit = lmfit.Model(decay).fit(values, x=x, a=1, k=1, c=1)
        (_, lower), _, (_, upper) = fit.conf_interval(p_names=["k"], sigmas=[0.95])["k"]
        return lower, upper

    [(found, seconds)], (expected, slow) = race([ours]), timed(lambda: list(map(theirs, y)))
    print(
        f"{SERIES:,} fits with profile intervals: {seconds:.2f} s, {slow / seconds:.0f} times as "
        f"fast as lmfit, and within {np.max(np.abs(found / expected - 1)):.0e} of its ends."
    )


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore")
    parts = {f.__name__: f for f in (coverage, of_curve_fit, weak_line, tides, cost, profiles)}
    for name in sys.argv[1:] or [name for name in parts if name != "tides" or DATA.is_dir()]:
        parts[name]()
