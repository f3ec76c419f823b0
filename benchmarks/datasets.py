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


def rr_lyrae(bands="ugriz"):
    """The light curves in these bands, star by star, with each one's catalogue period."""
    points = pd.read_csv(DATA / "rrlyrae/lightcurves.csv")
    curves = [c for _, c in points[points.band.isin(list(bands))].groupby(["id", "band"])]
    ids = np.array([c.id.iloc[0] for c in curves])
    period = pd.read_csv(DATA / "rrlyrae/periods.csv").set_index("id").period[ids].to_numpy()
    return Stars(
        ids, *([c[k].to_numpy() for c in curves] for k in ("time", "mag", "magerr")), period
    )


def biodare():
    """Times in hours, and 64 rhythms."""
    table = pd.read_csv(DATA / "circadian/wt_prr_simpl.csv").to_numpy(float)
    return table[:, 0], table[:, 1:].T
