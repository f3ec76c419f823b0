"""The standard set."""

import os
import zlib

import numpy as np

from jaxfit.batch.options import check_count
from jaxfit.problems.classic import PUBLISHED, Published
from jaxfit.problems.nist import Certified, read_folder
from jaxfit.problems.problem import Problem
from jaxfit.problems.simulated import SIMULATED, Simulated

_MOST_STARTS = 10**6


def standard(
    starts: int = 100, seed: int = 0, *, nist: str | os.PathLike[str] | None = None
) -> dict[str, Problem]:
    """Return 33 problems with known minima, by name, for `compare`.

    They are the 29 of Moré, Garbow and Hillstrom (1981) that formulas define, and simulated
    sinusoids, decays, peaks and a sigmoid. The first start of a published problem is its standard
    one. Far and near starts then take turns.

    Args:
        starts: How many each problem has.
        seed: For the starts and the simulated noise.
        nist: A folder of NIST's `.dat` files, whose problems are added.

    >>> standard(starts=20)["Wood"]
    Problem(6 points, 4 parameters, 20 starts)
    """
    check_count("starts", starts, 1, _MOST_STARTS)
    check_count("seed", seed, 0, 2**63)
    sources: dict[str, Published | Simulated | Certified] = {**PUBLISHED, **SIMULATED}
    if nist is not None:
        sources |= read_folder(nist)
    return {
        name: source.problem(np.random.default_rng([seed, zlib.crc32(name.encode())]), starts, seed)
        for name, source in sources.items()
    }
