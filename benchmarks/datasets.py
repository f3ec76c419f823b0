"""Read the reference data with NumPy and pandas alone, as an oracle for jaxfit's own reader."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("JAXFIT_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


class Stars(NamedTuple):
    id: np.ndarray
    t: list
    mag: list
    magerr: list
    period: np.ndarray
    band: np.ndarray


def rr_lyrae(bands="ugriz"):
    """The light curves in these bands, star by star, with each one's catalogue period."""
    points = pd.read_csv(DATA / "rrlyrae/lightcurves.csv")
    curves = [c for _, c in points[points.band.isin(list(bands))].groupby(["id", "band"])]
    ids = np.array([c.id.iloc[0] for c in curves])
    period = pd.read_csv(DATA / "rrlyrae/periods.csv").set_index("id").period[ids].to_numpy()
    columns = ([c[k].to_numpy() for c in curves] for k in ("time", "mag", "magerr"))
    return Stars(ids, *columns, period, np.array([c.band.iloc[0] for c in curves]))


def one_band_a_night(stars, every=5):
    """Thin five-band stars as a survey would: band b keeps every fifth night, from night b."""
    kept = []
    for t, band, star in zip(stars.t, stars.band, stars.id, strict=True):
        times = np.concatenate([stars.t[i] for i in np.flatnonzero(stars.id == star)])
        night = np.searchsorted(np.unique(np.floor(times)), np.floor(t))
        kept.append(night % every == "ugriz".index(band) * every // 5)
    thin = ([x[k] for x, k in zip(own, kept, strict=True)] for own in stars[1:4])
    return Stars(stars.id, *thin, stars.period, stars.band)


def kepler_star():
    """Days and millimagnitudes of a pulsating star, and its nine published frequencies."""
    t, mag = np.loadtxt(DATA / "stars/kic4253860.txt").T
    kept = np.isfinite(mag)
    return t[kept], 1000 * mag[kept], pd.read_csv(DATA / "stars/kic4253860_modes.csv").frequency


def biodare():
    """Times in hours, and 64 rhythms."""
    table = pd.read_csv(DATA / "circadian/wt_prr_simpl.csv").to_numpy(float)
    return table[:, 0], table[:, 1:].T
