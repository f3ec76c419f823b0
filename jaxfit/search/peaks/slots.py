"""Recognise the terms of a model that are like peaks, from the model's own values.

Each parameter is doubled in turn. A position then shifts its term, and a width stretches it.
"""

import collections
import contextlib
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.functions.user import OnHost
from jaxfit.io.arrays import Indices
from jaxfit.search.general.dimensions import Dimensions
from jaxfit.solver.jacobian import Partials

# Every parameter is probed at this value and at twice this value, on the points `_X`.
_PROBE = 0.5
_X = np.linspace(-12, 13, 1001)
# A term with more parameters than this is not taken for a peak.
_MOST_PARAMETERS = 5
# A peak has fallen below this share of its height at both ends.
_TAILS = 0.1
# A parameter is a width if the peak's width grows with at least this power of it.
_LEAST_POWER = 0.35


class PeakForm(NamedTuple):
    """Which of a term's parameters is the position of its peak, and which are widths."""

    position: int
    powers: tuple[float, ...]
    """The power of each parameter by which the full width grows. Only widths have one."""
    fwhm: float
    """The full width at the probe."""
    polarity: int
    """The sign of the term for a positive coefficient."""


class Slots(NamedTuple):
    """Terms that can each hold any one peak."""

    form: PeakForm
    params: Int[np.ndarray, "slots k"]
    linear: Int[np.ndarray, "slots j"]
    """The columns of each slot: first the peak's own, and then any others, such as its step."""

    @classmethod
    def of(
        cls, terms: OnHost, dependence: Bool[np.ndarray, "m+1 p"], at_zero: Bool[np.ndarray, "p"]
    ) -> "Slots | None":
        """Return the largest set of like peaks, if the model has any.

        The parameters `at_zero` are probed there, and belong to no peak although they may move all.
        """
        dependence = dependence & ~at_zero
        blocks = np.unique(Partials.of(dependence).linked[dependence.any(axis=0)], axis=0)[::-1]
        moved = blocks @ dependence.T
        suits = ~moved[:, -1] & (blocks.sum(axis=1) <= _MOST_PARAMETERS)
        if not suits.any():
            return None
        blocks, moved = blocks[suits], moved[suits]
        ranks = (blocks * blocks.cumsum(axis=1)).sum(axis=0)
        probes = _PROBE * (1 + (ranks == np.arange(ranks.max() + 1)[:, None]) * (ranks > 0))
        alike = collections.defaultdict(list)
        # A model need not be defined at these points, and the search can do without.
        with contextlib.suppress(Exception), np.errstate(all="ignore"), jax.enable_x64(True):
            values = np.array([terms.on_host(_X.copy())(x) for x in probes * ~at_zero], float)
            for block, columns in zip(blocks, map(np.flatnonzero, moved), strict=True):
                forms = [_form_of(values[: block.sum() + 1, column]) for column in columns]
                if peaks := [k for k, form in enumerate(forms) if form]:
                    linear = np.roll(columns, -peaks[0])
                    shape = values[0, linear].round(6).tobytes()
                    alike[forms[peaks[0]], shape].append((np.flatnonzero(block), linear))
        if not alike:
            return None
        (form, _), each = max(alike.items(), key=lambda item: len(item[1]))
        return cls(cast("PeakForm", form), *map(np.array, zip(*each, strict=True)))

    @property
    def columns(self) -> Indices:
        """The indices of the heights among the coefficients."""
        return self.linear[:, 0]

    @property
    def centres(self) -> Indices:
        """The indices of the positions among the parameters."""
        return self.params[:, self.form.position]

    def describe(self, dimensions: Dimensions) -> None:
        """Enter the units of the peaks' parameters."""
        powers = [power and 1 / power for power in self.form.powers]
        dimensions.power_of_x[self.params] = powers
        dimensions.power_of_x[self.centres] = 1
        dimensions.power_of_y[self.params] = 0
        dimensions.axis[self.centres] = 0

    def among(self, params: Bool[np.ndarray, "p"]) -> "Slots":
        """Keep the slots whose position is among these parameters."""
        kept = params[self.centres]
        return self._replace(params=self.params[kept], linear=self.linear[kept])

    def placed(
        self,
        params: Float[np.ndarray, "rows p"],
        centre: Float[np.ndarray, "rows slots"],
        fwhm: Float[np.ndarray, "rows slots"],
    ) -> Float[np.ndarray, "rows p"]:
        """Return the parameters with peaks put in. NaN leaves a slot as it is."""
        form = self.form
        params = params.copy()
        for rank, places in enumerate(self.params.T):
            if rank == form.position or form.powers[rank]:
                values = centre
                if rank != form.position:
                    values = _PROBE * (fwhm / form.fwhm) ** (1 / form.powers[rank])
                params[:, places] = np.where(np.isnan(centre), params[:, places], values)
        return params

    def fwhm(self, params: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "rows slots"]:
        """Return roughly the full widths, or NaN if the widths are not fitted."""
        widths = np.full((len(params), len(self.columns)), np.nan)
        for places, power in zip(self.params.T, self.form.powers, strict=True):
            if power:
                widths = np.fmax(
                    widths, self.form.fwhm * np.abs(params[:, places] / _PROBE) ** power
                )
        return widths


def _form_of(curves: Float[np.ndarray, "k+1 n"]) -> PeakForm | None:
    """Read a term's values at the probe, and with each of its parameters doubled."""
    polarity = int(np.sign(np.nansum(curves[0])))
    curves = polarity * curves
    curves = curves / curves.max(axis=1, keepdims=True)
    above = curves > 0.5
    is_one_bump = np.count_nonzero(np.diff(above), axis=1) == 2
    if not (is_one_bump.all() and np.all(np.abs(curves[:, [0, -1]]) < _TAILS)):
        return None
    widths = above.sum(axis=1) * (_X[1] - _X[0])
    centres = above @ _X / above.sum(axis=1)
    powers = np.log2(widths[1:] / widths[0])
    is_position = (np.abs(centres[1:] - centres[0] - _PROBE) < _PROBE / 10) & (np.abs(powers) < 0.1)
    is_width = np.abs(powers) > _LEAST_POWER
    # With several widths, as in a Voigt profile, each accounts for a part of the full width.
    powers = (powers > _LEAST_POWER) if is_width.sum() > 1 else is_width * np.round(2 * powers) / 2
    if is_position.sum() != 1:
        return None
    return PeakForm(int(is_position.argmax()), tuple(map(float, powers)), widths[0], polarity)
