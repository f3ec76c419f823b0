"""How believable each of several fits with harmonics is.

With few points, an alias often has a slightly lower SSE than the true period: it happens to pass
through a stray point, or its harmonics cancel where there are points and swing between them. The
Bayesian evidence sees through both, given heavy-tailed noise and a prior that the curve is about
as large as the data's scatter and probably smooth.
"""

import numpy as np
from jaxtyping import Float

from jaxfit.search.periods.model import Periodic
from jaxfit.search.periods.weighted import Weighted

_TAIL = 3  # The degrees of freedom of Student's t.
# The priors of the harmonics. Harmonic k has a variance of `k^-decay`, and the price is added to
# minus twice the log of the evidence. So a smooth shape is favoured, and any shape is possible.
DECAYS_AND_PRICES = ((3.5, 0), (0, 8))
# The prior deviation of a column that every fit has, as a multiple of the first harmonic's.
_LOOSE = 10
# The least variance of the noise, as a share of the data's, which keeps an exact fit finite.
_LEAST_NOISE = 1e-10
# The rounds of reweighting that fit Student's t.
_REWEIGHTINGS = 6


def neg2_log_evidence(
    series: Weighted, model: Periodic, omega: Float[np.ndarray, "rows p"]
) -> Float[np.ndarray, "rows"]:
    """Return the evidence against each fit, on a scale that is proportional to the SSE."""
    columns, common_columns = (model.scan_columns(series.t, x) for x in (omega, omega[:, :0]))
    free = columns[model.powers :][: 2 * model.harmonics * omega.shape[1]]
    return neg2_log_evidence_of_waves(series, common_columns, free, model.harmonics)


def neg2_log_evidence_of_waves(
    series: Weighted,
    common_columns: list[np.ndarray],
    waves: list[np.ndarray],
    harmonics: int,
    stretches: Float[np.ndarray, "rows 1 k n"] | None = None,
) -> Float[np.ndarray, "rows"]:
    """Return the evidence against, given the columns that every fit has and its own waves.

    Each of the `stretches` is the share by which some points' waves are likely to differ in size.
    """
    columns = (
        np.stack(np.broadcast_arrays(*waves, *common_columns), axis=2) * series.weight[:, :, None]
    )
    y = series.without(common_columns)[0]
    y = np.nan_to_num(y / np.linalg.norm(y, axis=-1, keepdims=True))
    points = series.points
    order = 1 + np.arange(len(waves)) // 2 % harmonics
    counted = points > (columns.shape[2] if points.shape[1] > 1 else 0)
    totals = []
    for decay, price in DECAYS_AND_PRICES:
        prior = np.concatenate([order ** (-decay / 2), np.full(len(common_columns), _LOOSE)])
        each = _neg2_log_marginal(
            columns * prior[:, None], y, np.maximum(points, 1), len(waves), stretches
        )
        totals.append(price + np.sum(each, axis=1, where=counted))
    return np.exp(np.min(totals, axis=0) / np.maximum(points.sum(axis=1), 1))


def _neg2_log_marginal(
    columns: Float[np.ndarray, "*batch m n"],
    y: Float[np.ndarray, "*batch n"],
    points: np.ndarray,
    waves: int,
    stretches: np.ndarray | None,
) -> Float[np.ndarray, "*batch"]:
    """Return -2 log evidence by Laplace's method, for coefficients with a standard normal prior."""
    given = columns
    weights = np.ones_like(y)
    noise = 0.1 / points
    coefficients = None
    for _ in range(_REWEIGHTINGS):
        if stretches is not None and coefficients is not None:
            shape = coefficients[..., None, :waves] @ given[..., :waves, :]
            columns = np.concatenate([given, stretches * shape], axis=-2)
        m = columns.shape[-2]
        weighted = columns * (weights / noise[..., None])[..., None, :]
        precision = weighted @ np.swapaxes(columns, -1, -2) + np.eye(m)
        covariance = np.linalg.inv(precision)
        coefficients = (covariance @ (weighted @ y[..., None]))[..., 0]
        squares = (y - (coefficients[..., None, :] @ columns)[..., 0, :]) ** 2
        left = np.maximum(points - m + np.trace(covariance, axis1=-1, axis2=-2), 1)
        noise = np.maximum(np.sum(weights * squares, axis=-1) / left, _LEAST_NOISE / points)
        weights = (_TAIL + 1) / (_TAIL + squares / noise[..., None])
    assert coefficients is not None
    tails = (_TAIL + 1) * np.log1p(squares / (_TAIL * noise[..., None])).sum(axis=-1)
    misfit = points * np.log(noise) + tails + np.sum(coefficients**2, axis=-1)
    return misfit + np.linalg.slogdet(precision)[1]
