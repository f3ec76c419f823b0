"""Finding periods without a start: W1, white noise, and RR Lyrae beside nifty-ls and astropy."""

import warnings

import nifty_ls
import numpy as np
from astropy.timeseries import LombScargle

import jaxfit
from benchmarks.datasets import DATA, one_band_a_night, rr_lyrae
from benchmarks.report import print_machine, print_table, race, timed
from benchmarks.workloads import RESOLUTION, w1

PERIODS = (0.2, 1.2)


def simulated():
    work = w1()

    def search(y, n):
        return jaxfit.fit_sinusoids(work.t, y, n=n, period_range=(2, 50))

    [(two, seconds)] = race([lambda: search(work.y, 2)], rounds=2)
    found = np.abs(np.sort(two.omega) - work.omega).max(axis=1) < RESOLUTION / 4
    print(f"W1, n=2: both in {found.mean():.2%}, at {seconds / len(found) * 1e3:.2f} ms a series.")
    print(f"W1, n='auto': two found in {np.mean(search(work.y, 'auto').n_components == 2):.2%}.")
    noise = search(np.random.default_rng(1).normal(size=work.y.shape), 1)
    print(f"White noise: false_alarm < 0.05 in {np.mean(noise.false_alarm < 0.05):.2%}.\n")


def sigmas(stars):
    return [np.hypot(error, 0.03) for error in stars.magerr]


def with_jaxfit(stars, groups=None, **options):
    options = {"harmonics": 4, "trend": 0, "period_range": PERIODS, "groups": groups} | options
    return jaxfit.fit_sinusoids(stars.t, stars.mag, sigma=sigmas(stars), **options).period[:, 0]


def highest_peaks(stars, power, terms):
    periods, low, high = [], 1 / PERIODS[1], 1 / PERIODS[0]
    for t, mag, sigma in zip(stars.t, stars.mag, sigmas(stars), strict=True):
        grid = np.linspace(low, high, int(5 * terms * np.ptp(t) * (high - low)))
        periods.append(1 / grid[np.nanargmax(power(t, mag, sigma, grid, terms))])
    return np.array(periods)


def nifty(t, y, sigma, grid, terms):
    return nifty_ls.lombscargle(
        t, y, sigma, fmin=grid[0], fmax=grid[-1], Nf=len(grid), nterms=terms
    ).power


def astropy(t, y, sigma, grid, terms):
    return LombScargle(t, y, sigma, nterms=terms).power(
        grid, method="fast", assume_regular_frequency=True
    )


def recovery(periods, stars):
    return f"{np.mean(np.abs(periods / stars.period - 1) < 1e-4):.1%}"


def real():
    stars = rr_lyrae("r")
    ways = {
        "jaxfit, 4 harmonics": lambda: with_jaxfit(stars),
        "nifty-ls, 1 term": lambda: highest_peaks(stars, nifty, 1),
        "nifty-ls, 3 terms": lambda: highest_peaks(stars, nifty, 3),
        "astropy, 1 term": lambda: highest_peaks(stars, astropy, 1),
    }
    with_jaxfit(stars)
    results = race(ways.values(), rounds=2)
    rows = [
        [
            name,
            recovery(periods, stars),
            f"{seconds / len(periods) * 1e3:.1f}",
            f"{seconds / results[0][1]:.1f}",
        ]
        for name, (periods, seconds) in zip(ways, results, strict=True)
    ]
    print_table(["RR Lyrae, r band", "within 1e-4", "ms a star", "time / jaxfit's"], rows)
    others = {band: rr_lyrae(band) for band in "ugiz"}
    print("Other bands:", *(f"{b} {recovery(with_jaxfit(s), s)}" for b, s in others.items()))
    stars = rr_lyrae()
    periods, seconds = timed(lambda: with_jaxfit(stars, stars.id))
    print(f"Five bands grouped: {recovery(periods, stars)}, in {seconds:.0f} s with compiling.")


def sparse():
    rows = []
    for stars in (one_band_a_night(rr_lyrae(), every) for every in (5, 10)):
        apart, shared = (
            with_jaxfit(stars, stars.id, harmonics=3, share_shape=x) for x in (False, True)
        )
        points = sum(map(len, stars.t)) / len(set(stars.id))
        rows.append([f"{points:.0f}", recovery(apart, stars), recovery(shared, stars)])
    print_table(["points a star", "groups alone", "share_shape"], rows)


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", jaxfit.FitWarning)
    simulated()
    if DATA.is_dir():
        real()
        sparse()
    else:
        print(f"RR Lyrae skipped: {DATA} is absent.")
