"""The nonlinear problems of NIST's Statistical Reference Datasets, from files as published."""

import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfit.problems.problem import Problem, scattered

# Starts scatter by this share about the two that are published.
_SCATTER = 0.1
_PARAMETERS = slice(40, 58)
_DATA = slice(60, None)


def models(xp: ModuleType) -> dict[str, Callable[..., Any]]:
    """Return the models as NIST prints them, in NumPy or jax.numpy."""
    exp = xp.exp
    sin = xp.sin
    cos = xp.cos
    pi = xp.pi

    def rise(x: Any, b1: Any, b2: Any) -> Any:
        return b1 * (1 - exp(-b2 * x))

    def chwirut(x: Any, b1: Any, b2: Any, b3: Any) -> Any:
        return exp(-b1 * x) / (b2 + b3 * x)

    def lanczos(x: Any, b1: Any, b2: Any, b3: Any, b4: Any, b5: Any, b6: Any) -> Any:
        return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)

    def gauss(
        x: Any, b1: Any, b2: Any, b3: Any, b4: Any, b5: Any, b6: Any, b7: Any, b8: Any
    ) -> Any:
        return (
            b1 * exp(-b2 * x)
            + b3 * exp(-((x - b4) ** 2) / b5**2)
            + b6 * exp(-((x - b7) ** 2) / b8**2)
        )

    def cubics(x: Any, b1: Any, b2: Any, b3: Any, b4: Any, b5: Any, b6: Any, b7: Any) -> Any:
        return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)

    def enso(
        x: Any, b1: Any, b2: Any, b3: Any, b4: Any, b5: Any, b6: Any, b7: Any, b8: Any, b9: Any
    ) -> Any:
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


class Certified(NamedTuple):
    """What one file holds."""

    name: str
    x: np.ndarray
    y: Float[np.ndarray, "n"]
    starts: Float[np.ndarray, "2 p"]
    """The far one, and the near one."""
    values: Float[np.ndarray, "p"]
    deviations: Float[np.ndarray, "p"]
    sse: float

    @classmethod
    def read(cls, path: Path) -> "Certified":
        """Read a file. Nelson's model is of the logarithm of its values."""
        lines = path.read_text("latin-1").splitlines()
        try:
            rows = [x.split()[2:] for x in lines[_PARAMETERS] if x.split()[1:2] == ["="]]
            far, near, values, deviations = np.array(rows, float).T
            (sse,) = (
                float(x.split()[-1]) for x in lines if x.startswith("Residual Sum of Squares")
            )
            y, *x = np.loadtxt(lines[_DATA]).T
        except ValueError as error:
            raise ValueError(f"{path} is not as NIST publishes it: {error}") from None
        return cls(
            name=path.stem,
            x=np.squeeze(x),
            y=np.log(y) if path.stem == "Nelson" else y,
            starts=np.array([far, near]),
            values=values,
            deviations=deviations,
            sse=sse,
        )

    def problem(self, rng: np.random.Generator, count: int, seed: int) -> Problem:
        """Start about the near and the far start in turn."""
        centres = self.starts[1 - np.arange(count) % 2]
        scatter = _SCATTER * np.abs(centres)
        return Problem(
            f=models(np)[self.name],
            x=self.x,
            y=self.y,
            starts=scattered(rng, centres, scatter, scatter),
            minimum=self.sse,
            seed=seed,
        )


def read_folder(folder: str | os.PathLike[str]) -> dict[str, Certified]:
    """Read those of the 27 files that are there."""
    paths = [Path(folder, f"{name}.dat") for name in models(np)]
    found = {path.stem: Certified.read(path) for path in paths if path.is_file()}
    if not found:
        raise ValueError(f"{folder} has none of NIST's files; expected such as Misra1a.dat")
    return found
