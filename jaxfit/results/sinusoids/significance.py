"""How significant each sinusoid is."""

import math

import numpy as np
from jaxtyping import Float

from jaxfit.results.fields import Fields
from jaxfit.results.residuals import Slab
from jaxfit.results.uncertainty import dof_of_noise

_NEIGHBOURS = 25  # On each side, a cycle over the span apart.


def p_values(table: Fields, powers: int, harmonics: int) -> Float[np.ndarray, "*batch components"]:
    """Test each fixed period by Wald's statistic, which is the F test where the model is linear."""
    p = table["params"].shape[-1]
    terms = 2 * harmonics
    chances = np.full(table["omega"].shape, np.nan)
    for i in range(p, table["omega"].shape[-1]):
        from scipy import special  # Slow to import.

        places = np.arange(terms) + powers + terms * i
        covariance = table["covariance"][..., p + places[:, None], p + places]
        size = np.sqrt(covariance.diagonal(0, -2, -1))
        sound = np.asarray((size > 0).all(axis=-1))
        b = np.nan_to_num(table["coefficients"][..., places] / size)
        matrix = covariance / size[..., None] / size[..., None, :] + 1e-15 * np.eye(terms)
        solved = np.linalg.solve(
            np.where(sound[..., None, None], matrix, np.eye(terms)), b[..., None]
        )
        statistic = np.vecdot(b, solved[..., 0])
        dof = dof_of_noise(table)
        chance = np.where(
            dof < 1e12,
            special.fdtrc(terms, dof, statistic / terms),
            special.chdtrc(terms, statistic),
        )
        chances[..., i] = np.where(sound, chance, np.where((size == 0).all(axis=-1), 0, np.nan))
    return chances


def signal_to_noise(slab: Slab, *, harmonics: int) -> Float[np.ndarray, "rows sinusoids"]:
    """Divide each amplitude by the mean of the residuals' amplitudes at nearby frequencies."""
    weight, _ = slab.weighted
    fields = slab.fields
    time = np.where(weight > 0, slab.chunk.t[:, 0] - fields["centre"][:, None], np.nan)
    cycle = math.tau / (np.fmax.reduce(time, axis=1) - np.fmin.reduce(time, axis=1))[:, None]
    omega = (fields["omega"][..., None] * np.arange(1, harmonics + 1)).reshape(len(time), -1)
    time = np.nan_to_num(time)
    most = np.clip(fields["points"] // 4, 1, _NEIGHBOURS)[:, None]
    weight = weight / weight.max(axis=1, keepdims=True)
    values = 2 * np.nan_to_num(slab.residuals) * weight**2 / np.vecdot(weight, weight)[:, None]
    carried = np.exp(1j * omega[..., None] * time[:, None]) * values[:, None]
    step = np.exp(1j * cycle * time)
    shift = np.ones(time.shape, complex)
    total, count = np.zeros((2, *omega.shape))
    for j in range(1, most.max() + 1):
        shift *= step
        for side, counted in (
            (shift, j <= most),
            (shift.conj(), (j <= most) & (omega > (j + 1) * cycle)),
        ):
            total += counted * np.abs(carried @ side[..., None])[..., 0]
            count += counted
    return np.where(slab.is_true[:, None], fields["amplitude"] * count / total, np.nan)
