"""Fit a model that has nothing nonlinear to series that share their times and sigmas.

There is nothing to iterate, and the columns are factored once for all. A series with missing
points corrects that factorisation by the few rows that it lacks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.contract import BatchModel
from jaxfit.io.arrays import Indices, as_slice
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.model import Frame
from jaxfit.solver.status import Status

# The columns are orthogonalised through their Gram matrix, which squares this condition number.
# Beyond it, too few digits would remain.
_MAX_CONDITION = 1e6
# Missing points may raise a variance by this factor, before the correction loses digits.
_MAX_INFLATION = 1e4
# With more of its points missing, correcting the factorisation costs as much as a fit.
_MAX_MISSING_SHARE = 0.25
# With a smaller share of its pairs of neighbours, a row's correlation is left to the host.
_LEAST_PAIRS = 0.8
# The points that are copied and projected at a time, which bounds the temporary arrays.
_SLAB_POINTS = 2**17
_CACHED_POINTS = 2**15  # This many residuals stay in the processor's cache.
# An SSE below this share of the total would lose three digits to subtraction, so it is summed from
# the residuals.
_SAFE_SHARE = 1e-3


class Design(NamedTuple):
    """The weighted columns, as `basis @ inv(back)` with an orthonormal basis."""

    basis: Float[np.ndarray, "n m"]
    back: Float[np.ndarray, "m m"]
    weight: Float[np.ndarray, "n"]
    offset: Float[np.ndarray, "n"] | None
    frame: Frame[float]
    has_constant: bool
    is_in_order: bool
    """Whether there is one predictor, which never falls."""


def factor(
    model: BatchModel, t: np.ndarray | dict, sigma: Float[np.ndarray, "#n"]
) -> Design | None:
    """Factor the columns, unless the data are faulty or the columns nearly dependent."""
    traits = model.traits
    times = list(t.values()) if isinstance(t, dict) else [t]
    weight = np.broadcast_to(1 / sigma, times[0].shape)
    known = np.isfinite(times).all(axis=0)
    if np.isinf(times).any() or np.any(sigma <= 0) or not (traits.pointwise or known.all()):
        return None
    weight = np.where(known & (weight > 0), weight, 0)
    if not (used := weight > 0).any():
        return None
    frame = Frame(origin=0.0, reach=1.0, level=0.0)
    if traits.origin is not None:
        mean = np.average(times[0][used], weights=(weight[used] / weight.max()) ** 2)
        origin = {"mean": mean, "first": times[0][used].min(), "zero": 0.0}[traits.origin]
        t = np.where(used, times[0] - origin, 0)
        frame = Frame(origin=origin, reach=np.abs(t).max() or 1.0, level=0.0)
    columns, offset = model.fixed_terms(t)
    basis = np.where(used, columns * weight, 0).T
    back = np.eye(len(columns))
    norms = np.linalg.norm(basis, axis=0)
    if not len(back) or used.sum() <= len(back) or not np.all((norms > 1e-150) & (norms < 1e150)):
        return None
    back /= norms.max() if traits.comparable_columns else norms
    basis = basis * np.diag(back)
    for _ in range(2):  # The second round removes the error that squaring has left in the first.
        values, vectors = np.linalg.eigh(basis.T @ basis)
        if values[0] * _MAX_CONDITION**2 < values[-1]:
            return None
        basis, back = (x @ (vectors / np.sqrt(values)) for x in (basis, back))
    return Design(
        basis=basis,
        back=back,
        weight=weight,
        offset=offset,
        frame=frame,
        has_constant=traits.powers > 0,
        is_in_order=bool(len(times) == 1 and np.all(np.diff(times[0][used]) >= 0)),
    )


def fit(
    design: Design, y: Float[np.ndarray, "rows n"], *, absolute_sigma: bool
) -> Iterator[tuple[Indices, Estimates]]:
    """Yield the fits of the complete rows, and then of rows with few gaps. Leave out all others."""
    has_gaps = np.zeros(len(y), bool)
    left = np.arange(len(y))
    if design.offset is None and np.all(design.weight == 1):
        sums, has_gaps = _directly(design, y)
        yield from _sound_estimates(design, sums, left, absolute_sigma)
        left = np.flatnonzero(np.isnan(sums.sse) & ~has_gaps)
    if len(left):
        sums = _in_slabs(design, y[as_slice(left)], gaps=False)
        yield from _sound_estimates(design, sums, left, absolute_sigma)
        has_gaps[left] = np.isnan(sums.sse)
    if len(left := np.flatnonzero(has_gaps)):
        sums = _in_slabs(design, y[as_slice(left)], gaps=True)
        yield from _sound_estimates(design, sums, left, absolute_sigma)


def correlation(
    design: Design, y: Float[np.ndarray, "rows n"], fit: Estimates
) -> Float[np.ndarray, "rows"]:
    """Return the correlation of neighbouring residuals, or NaN for a row that has many gaps."""
    columns = (design.basis @ np.linalg.inv(design.back)).T
    coefficients = fit.coefficients[:, 0]
    if design.has_constant:
        coefficients = coefficients + fit.frame.level * (np.arange(len(columns)) == 0)
    is_weighted = np.any(design.weight != 1)
    has_gaps = np.any(fit.points < y.shape[1])
    pairs = np.full(len(y), y.shape[1] - 1)
    products = np.empty(len(y))
    size = max(_CACHED_POINTS // y.shape[1], 1)
    for some in (slice(first, first + size) for first in range(0, len(y), size)):
        target = y[some] if design.offset is None else y[some] - design.offset
        left = coefficients[some] @ columns
        left -= target * design.weight if is_weighted else target
        if has_gaps:
            there = ~np.isnan(left) & (design.weight > 0)
            left[~there] = 0
            pairs[some] = np.count_nonzero(there[:, 1:] & there[:, :-1], axis=1)
        products[some] = np.vecdot(left[:, 1:], left[:, :-1])
    # A gap takes away pairs. Where it has taken many, the host pairs the points across it.
    kept = pairs / (fit.points[:, 0] - 1)
    return np.where(kept > _LEAST_PAIRS, products / (kept * fit.sse[:, 0]), np.nan)


class _Sums(NamedTuple):
    """The sums over each row's points. The rows are the last axis, which runs along memory."""

    along: Float[np.ndarray, "m rows"]
    """The coefficients of the basis."""
    level: Float[np.ndarray, "#rows"]
    sse: Float[np.ndarray, "rows"]
    spread: Float[np.ndarray, "rows"]
    """The weighted sum of squares about the mean."""
    inverse: Float[np.ndarray, "m m #rows"]
    """The inverse of the basis' Gram matrix, over the points that the row has."""
    points: Float[np.ndarray, "#rows"]
    total_weight: Float[np.ndarray, "#rows"]


def _directly(design: Design, y: Float[np.ndarray, "rows n"]) -> tuple[_Sums, np.ndarray]:
    """Project `y` without a copy, and mark the rows with gaps. An SSE that would cancel is NaN."""
    m = len(design.back)
    n = y.shape[1]
    load = np.vstack([design.basis.T, design.weight]) @ y.T
    total = np.einsum("ij,ij->i", y, y)
    sse = total - np.einsum("ir,ir->r", load[:m], load[:m])
    spread = total - load[m] ** 2 / n
    sse[np.minimum(sse, spread) <= _SAFE_SHARE * total] = np.nan
    sums = _Sums(
        along=load[:m],
        level=np.zeros(1),
        sse=sse,
        spread=spread,
        inverse=np.eye(m)[..., None],
        points=np.full(1, n),
        total_weight=np.full(1, float(n)),
    )
    return sums, np.isnan(total)


def _in_slabs(design: Design, y: Float[np.ndarray, "rows n"], *, gaps: bool) -> _Sums:
    size = max(_SLAB_POINTS // y.shape[1], 1)
    parts = [_project(design, y[first : first + size], gaps) for first in range(0, len(y), size)]
    sums = _Sums._make(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    if gaps:
        return sums
    first = parts[0]  # Without gaps, these three are the same for every row.
    return sums._replace(
        inverse=first.inverse, points=first.points, total_weight=first.total_weight
    )


def _project(design: Design, y: Float[np.ndarray, "rows n"], gaps: bool) -> _Sums:
    basis = design.basis
    weight = design.weight
    used = design.weight > 0
    missing = np.isnan(y) & used if gaps else np.zeros((1, 0), bool)
    # Counting from a value of the series' own keeps a large mean from cancelling.
    first_value = (
        y[np.arange(len(y)), np.argmax(used & ~missing, axis=1)] if gaps else y[:, used.argmax()]
    )

    def weighed(values: np.ndarray) -> np.ndarray:
        if gaps or not used.all():
            np.copyto(values, 0, where=~used | missing if gaps else ~used)
        return values if (weight == 1).all() else np.multiply(values, weight, out=values)

    target = centred = weighed(y - first_value[:, None])
    total = np.vecdot(centred, centred)
    level = first_value
    if not design.has_constant:
        level = np.zeros(len(y))
        target = weighed(y - (0 if design.offset is None else design.offset))
    inverse, points, total_weight = _gram_inverse(design, missing)
    load = basis.T @ target.T
    along = np.einsum("ijr,jr->ir", inverse, load) if gaps else load
    squares = total if design.has_constant else np.vecdot(target, target)
    sse = squares - np.einsum("ir,ir->r", along, load)
    if len(close := np.flatnonzero(sse < _SAFE_SHARE * squares)):
        residual = target[close] - along.T[close] @ basis.T
        sse[close] = np.einsum(
            "ij,ij->i", *[np.where(missing[close], 0, residual) if gaps else residual] * 2
        )
    spread = total - (centred @ weight) ** 2 / total_weight
    return _Sums(
        along=along,
        level=level,
        sse=sse,
        spread=spread,
        inverse=inverse,
        points=points,
        total_weight=total_weight,
    )


def _gram_inverse(design: Design, missing: Bool[np.ndarray, "rows n"]) -> tuple[np.ndarray, ...]:
    """Return the `inverse`, `points` and `total_weight` of `_Sums`. Too many gaps give NaN."""
    basis = design.basis
    squared = design.weight**2
    m = len(design.back)
    points = np.full(1, np.count_nonzero(squared))
    if not missing.size:
        return np.eye(m)[..., None], points, squared.sum(keepdims=True)
    counts = missing.sum(axis=1)
    few = (counts <= _MAX_MISSING_SHARE * points) & (points - counts > m)
    rows, places = np.nonzero(missing & few[:, None])
    lost = np.zeros((len(missing), counts.max(where=few, initial=0), m))
    lost[rows, np.arange(len(rows)) - np.searchsorted(rows, rows)] = basis[places]
    # The last bit on the diagonal keeps a singular matrix from raising, and no digit depends on it.
    inverse = np.linalg.inv((1 + 2.0**-46) * np.eye(m) - lost.mT @ lost)
    inverse[~(few & (np.abs(inverse).max(axis=(1, 2)) < _MAX_INFLATION))] = np.nan
    return np.moveaxis(inverse, 0, -1), points - counts, ~missing @ squared


def _sound_estimates(
    design: Design, sums: _Sums, rows: Indices, absolute_sigma: bool
) -> Iterator[tuple[Indices, Estimates]]:
    """Yield the estimates, but not of series that are constant, infinite or too small to square."""
    good = np.isfinite(sums.sse) & (sums.spread > 1e-200)
    if not good.all():
        rows = rows[good]
        sums = _Sums._make(x[..., good] if x.shape[-1] > 1 else x for x in sums)
    if len(rows):
        yield rows, _estimates(design, sums, absolute_sigma)


def _estimates(design: Design, sums: _Sums, absolute_sigma: bool) -> Estimates:
    back = design.back
    points = sums.points[:, None]
    sse = sums.sse[:, None]
    dof = points - len(back)
    variance = np.ones((1, 1)) if absolute_sigma else sse / dof
    origin, reach = (np.full((1, 1), x) for x in design.frame[:2])
    return Estimates(
        params=np.empty((1, 1, 0)),
        coefficients=(back @ sums.along).T[:, None],
        covariance=(back @ np.moveaxis(sums.inverse, -1, 0) @ back.T)[:, None],
        sse=sse,
        objective=sse,
        rounding=np.finfo(float).eps ** 2 * sums.spread[:, None],
        deviance=sse if absolute_sigma else points * np.log(sse / points),
        r_squared=1 - sse / sums.spread[:, None],
        variance_of_mean=1 / sums.total_weight[:, None],
        status=np.full((1, 1), Status.CONVERGED, np.int32),
        points=points.astype(np.int32),
        dof=dof.astype(np.int32),
        steps=np.zeros((1, 1), np.int32),
        evaluations=np.ones((1, 1), np.int32),
        active_bounds=np.empty((1, 1, 0), np.int8),
        frame=Frame(origin=origin, reach=reach, level=sums.level[:, None]),
        variance=variance,
    )
