"""Any number of peaks of one shape."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Literal, cast

from jaxfit.batch.options import check_count
from jaxfit.components.model import Component, Custom, Limits, Model, Sum, Values
from jaxfit.solver.types import Numbers
from jaxfit.tracing.side_by_side import side_by_side

MOST_PEAKS = 100


@dataclasses.dataclass(frozen=True, repr=False)
class Peaks(Model):
    """A sum of peaks named `peak1_`, `peak2_` and so on, in order of `center`. Add a baseline.

    The result has `n_peaks`, and a table of them in `peaks()`.

    Args:
        shape: Such as `Gaussian` or `Voigt`, or a function with a `height` and a `center`.
        n: How many, up to 100. With `"auto"`, each series gets as many as its noise could not
            explain, and the estimates of any others are NaN.
        max_peaks: The most that `"auto"` finds.
        sign: 1 for peaks, -1 for dips, and None for either.

    >>> from jaxfit.models import Gaussian, Peaks, Polynomial
    >>> x = np.arange(128.0)
    >>> y = Gaussian()(x, 2, 40, 6) + Gaussian()(x, 1, 90, 9)
    >>> y += np.random.default_rng(0).normal(1, 0.02, 128)
    >>> fit = jaxfit.curve_fit(Peaks(Gaussian) + Polynomial(0), x, y, return_fit=True)
    >>> int(fit.n_peaks), fit.peaks().center.round().tolist()
    (2, [40.0, 90.0])
    """

    shape: Callable
    n: int | Literal["auto"] = "auto"
    max_peaks: int = 30
    sign: int | None = 1

    def __post_init__(self) -> None:
        if self.n != "auto":
            check_count("n", self.n, 1, MOST_PEAKS)
        check_count("max_peaks", self.max_peaks, 1, MOST_PEAKS)
        if self.sign not in (1, -1, None):
            raise ValueError(f"sign is {self.sign!r}; expected 1, -1 or None")
        if not self._one("")._is_a_peak:
            raise ValueError(
                f"shape is {self._one('')}; expected a peak, which has a height and a center"
            )

    @property
    def names(self) -> tuple[str, ...]:
        """Those of `n` peaks, or of `max_peaks`."""
        return self._sum.names

    def __repr__(self) -> str:
        shape = getattr(self.shape, "__name__", repr(self.shape))
        return f"Peaks({shape}, n={self.n!r}, max_peaks={self.max_peaks}, sign={self.sign})"

    def __reduce__(self) -> tuple[object, ...]:
        return Peaks, (self.shape, self.n, self.max_peaks, self.sign)

    def _one(self, prefix: str) -> Component:
        shape = self.shape
        if isinstance(shape, Component):
            return dataclasses.replace(shape, prefix=prefix)
        if isinstance(shape, type) and issubclass(shape, Component):
            return shape(prefix)
        return Custom(shape, prefix)

    @functools.cached_property
    def _sum(self) -> Sum:
        count = self.max_peaks if self.n == "auto" else self.n
        return Sum(tuple(self._one(f"peak{i + 1}_") for i in range(count)))

    def _columns(self, xp: ModuleType, x: Numbers, values: Values) -> dict[str, Numbers]:
        if not self._is_built_in:
            return self._sum._columns(xp, x, values)
        peaks = [peak for _, peak in self._components()]
        return dict(zip(self._linear, of_each(_profile, peaks, xp, x, values), strict=True))

    def _curve(self, xp: ModuleType, x: Numbers, values: Values) -> Numbers:
        return self._sum._curve(xp, x, values)

    def _components(self) -> Iterator[tuple[str, Component]]:
        return self._sum._components()

    @property
    def _lists_peaks(self) -> bool:
        return True

    @property
    def _has_columns(self) -> bool:
        return self._sum._has_columns

    @property
    def _terms(self) -> list[Model]:
        return self._sum._terms

    @property
    def _limits(self) -> Limits:
        pair = (0.0, math.inf) if self.sign == 1 else (-math.inf, 0.0)
        heights = [f"{one.prefix}height" for _, one in self._components() if self.sign]
        return {**self._sum._limits, **dict.fromkeys(heights, pair)}

    @property
    def _recipe(self) -> tuple:
        shape = self._one("")._recipe
        n = self.n if self.n == "auto" else int(self.n)
        return shape and ("Peaks", shape, n, int(self.max_peaks), self.sign)


def of_each(
    curve: Callable[..., Numbers],
    peaks: Sequence[Component],
    xp: ModuleType,
    x: Numbers,
    values: Values,
) -> list[Numbers]:
    """Return `curve(shape, xp, x, *nonlinear)` for each peak. Like neighbours go together."""
    curves = []
    for shape, alike in itertools.groupby(peaks, lambda x: dataclasses.replace(x, prefix="")):
        params = [[values[x.prefix + name] for name in x.nonlinear_names] for x in alike]
        curves += side_by_side(_bound(curve, shape), xp, x, params)
    return curves


# JAX finds a function's earlier traces by its identity.
_bound = functools.lru_cache(maxsize=64)(functools.partial)


def _profile(shape: Component, xp: ModuleType, x: Numbers, *nonlinear: Numbers) -> Numbers:
    return shape.columns(xp, x, *nonlinear)[0]


def with_slots(model: Model, count: int) -> Model:
    """Return the model with so many peaks in place of its free count."""
    parts = (
        dataclasses.replace(cast("Peaks", part), n=count) if part._has_free_count else part
        for part in model._parts
    )
    return functools.reduce(operator.add, parts)
