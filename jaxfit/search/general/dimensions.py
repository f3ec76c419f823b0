"""Find the units of a model's parameters from the model's own symmetries.

If `f(x, c)` only changes its coefficients when x grows by a share h, and each c_j by `d_j h`, then
c_j has the units of `x^d_j`. To first order that is a linear equation for the d_j. The same goes
for the units of y, and for a shift of x, which positions follow. None of it looks at the data.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.functions.user import OnHost
from jaxfit.io.batch import Batch
from jaxfit.io.chunk import QUANTITY, HostPredictors

# The model is evaluated at this many points for each of a few random sets of parameters, so that
# the equations far outnumber the unknowns.
_POINTS = 100
_PROBES = 4
# The step of the central differences, whose error is then about 1e-8.
_STEP = 1e-4
# A symmetry holds if it leaves less than this share of the change unexplained.
_EXACT = 1e-5
# A parameter sets a frequency if, set to the angular frequency `_FAST`, its effect changes sign at
# least `_SWINGS` times over the specimen. A pure wave does so nine times.
_FAST = 12.0
_SWINGS = 6


class Dimensions(NamedTuple):
    """The units of each parameter. A power that is not known is NaN."""

    power_of_x: Float[np.ndarray, "p"]
    power_of_y: Float[np.ndarray, "p"]
    axis: Int[np.ndarray, "p"]
    """For a position, the index of the predictor that it lies along. Otherwise -1."""
    periodic: Bool[np.ndarray, "p"]
    """Whether the parameter is a period or a frequency."""
    has_origin: bool
    """Whether it matters to the model where x is zero."""
    swaps: tuple[tuple[int, int], ...] = ()
    """Pairs of parameters in one term whose exchange only scales it, as two rates in a chain do."""


class Specimen(NamedTuple):
    """Predictors and parameters near 1, at which most models are finite and not flat."""

    t: HostPredictors
    params: Float[np.ndarray, "probes p"]

    @classmethod
    def of(cls, terms: OnHost, p: int, batch: Batch) -> "Specimen | None":
        """Find a specimen. Use the length of the data only if the model needs that length."""
        keys = batch.predictor_names
        for n in (_POINTS, int(batch.y.lengths.max())):
            rng = np.random.default_rng(0)
            params = rng.uniform(0.45, 0.95, (_PROBES, p))
            x = np.linspace(0.05, 2.5, n)
            t = x if keys is None else {key: rng.permutation(x) for key in keys}
            if isinstance(t, dict) and QUANTITY in t:
                t[QUANTITY] = np.arange(float(n))
            with _forgiving():
                if np.isfinite(terms.on_host(jax.tree.map(np.copy, t))(params[0].copy())).all():
                    return cls(t=t, params=params)
        return None


def find_dimensions(terms: OnHost, specimen: Specimen | None, p: int) -> Dimensions:
    """Find the units of the parameters from the model's values. What fails stays unknown."""
    if specimen is not None and p:
        with _forgiving():
            return _Symmetries(terms, specimen).dimensions()
    unknown = np.full(p, np.nan)
    return Dimensions(
        power_of_x=unknown,
        power_of_y=unknown.copy(),
        axis=np.full(p, -1),
        periodic=np.zeros(p, bool),
        has_origin=True,
    )


@contextlib.contextmanager
def _forgiving() -> Iterator[None]:
    """Ignore a model's errors: it need not be defined at a probe, and the search can go on."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"), jax.enable_x64(True):
        yield


@dataclasses.dataclass
class _Symmetries:
    terms: OnHost
    specimen: Specimen

    def __post_init__(self) -> None:
        t, params = self.specimen
        terms = self._terms(t, params)
        self._coefficients = np.random.default_rng(1).uniform(0.5, 1.5, terms.shape[:2])
        self._coefficients[:, -1] = 1
        self._basis = np.linalg.qr(terms[:, :-1].mT).Q
        self._changes = np.stack([self._slopes(params, move) for move in np.eye(params.shape[1])])
        self._jacobian = np.einsum("kj,pkjn->pkn", self._coefficients, self._changes)

    def dimensions(self) -> Dimensions:
        t, params = self.specimen
        by_share = self._jacobian * params.T[..., None]
        stretch = self._change(lambda h: jax.tree.map(lambda x: x * (1 + h), t))
        power_of_x = self._solved(by_share, -stretch)
        axis = np.full(len(power_of_x), -1)
        has_origin = False
        for k, along in enumerate(jax.tree.leaves(t)):
            shift = self._change(functools.partial(_shifted, t, along))
            follows = self._solved(self._jacobian, -shift)
            axis[follows == 1] = k
            has_origin |= bool(np.isnan(follows).all())
        if not stretch.any():  # The model ignores its x, and closes over another.
            power_of_x[:] = np.nan
        periodic = np.zeros(len(axis), bool)
        for j in np.flatnonzero(axis < 0).tolist():
            for power in (-1, 1):
                if (np.isnan(power_of_x[j]) or power_of_x[j] == power) and self._swings(j, power):
                    periodic[j] = True
                    power_of_x[j] = power
        return Dimensions(
            power_of_x=power_of_x,
            power_of_y=self._solved(by_share, self._values(t, params)),
            axis=axis,
            periodic=periodic,
            has_origin=has_origin,
            swaps=self._swaps(power_of_x),
        )

    def _swaps(self, power_of_x: Float[np.ndarray, "p"]) -> tuple[tuple[int, int], ...]:
        t, params = self.specimen
        (terms,) = self._terms(t, params[:1])
        curve = self._coefficients[0] @ terms
        moves = np.any(self._changes != 0, axis=(1, 3))
        pairs = []
        for i, j in itertools.combinations(range(len(power_of_x)), 2):
            may_share_a_unit = not abs(power_of_x[i] - power_of_x[j]) > 0
            if not (may_share_a_unit and np.any(moves[i] & moves[j])):
                continue
            swapped = params[:1].copy()
            swapped[:, [i, j]] = swapped[:, [j, i]]
            span = np.nan_to_num(self._terms(t, swapped)[0].T)
            left = curve - span @ np.linalg.lstsq(span, curve)[0]
            if np.linalg.norm(left) < _EXACT * np.linalg.norm(curve):
                pairs.append((i, j))
        return tuple(pairs)

    def _terms(self, t: HostPredictors, params: np.ndarray) -> Float[np.ndarray, "probes m+1 n"]:
        return np.array(
            [self.terms.on_host(jax.tree.map(np.copy, t))(x.copy()) for x in params], float
        )

    def _values(self, t: HostPredictors, params: np.ndarray) -> Float[np.ndarray, "probes n"]:
        return np.einsum("kj,kjn->kn", self._coefficients, self._terms(t, params))

    def _slopes(self, params: np.ndarray, move: np.ndarray) -> Float[np.ndarray, "probes m+1 n"]:
        up, down = (self._terms(self.specimen.t, params + h * move) for h in (_STEP, -_STEP))
        return (up - down) / (2 * _STEP)

    def _change(self, moved: Callable[[float], HostPredictors]) -> Float[np.ndarray, "probes n"]:
        up, down = (self._values(moved(h), self.specimen.params) for h in (_STEP, -_STEP))
        return (up - down) / (2 * _STEP)

    def _solved(
        self, jacobian: Float[np.ndarray, "p probes n"], change: Float[np.ndarray, "probes n"]
    ) -> Float[np.ndarray, "p"]:
        """Solve for the powers that explain a change, in halves. They are NaN if none do."""
        both = np.concatenate([jacobian, change[None]])
        along_columns = np.einsum("jkn,knm,kam->jka", both, self._basis, self._basis, optimize=True)
        left = (both - along_columns).reshape(len(both), -1)
        powers = np.round(2 * np.linalg.lstsq(left[:-1].T, left[-1], _EXACT**1.5)[0]) / 2
        holds = np.linalg.norm(powers @ left[:-1] - left[-1]) <= _EXACT * np.linalg.norm(both)
        return np.where(holds & jacobian.any(axis=(1, 2)), powers, np.nan)

    def _swings(self, j: int, power: int) -> bool:
        params = self.specimen.params.copy()
        params[:, j] = _FAST**-power
        try:
            effect = self._coefficients[0] @ self._slopes(params, np.eye(params.shape[1])[j])[0]
        except (ArithmeticError, ValueError):
            return False
        signs = np.sign(effect[np.abs(effect) > 1e-3 * np.abs(effect).max()])
        swings = int(np.count_nonzero(np.diff(signs)))
        return swings >= _SWINGS and not isinstance(self.specimen.t, dict)


def _shifted(t: HostPredictors, along: np.ndarray, h: float) -> HostPredictors:
    return jax.tree.map(lambda x: x + h * (x is along), t)
