"""The variance of a curve whose estimates are unidentifiable, and so have no covariance.

The curve itself is still determined near the data. With the Jacobians `J = U S V'` at the data and
`g` at a new point, its variance there is that of the noise times `|g V / S|^2`. Where `S` is nearly
zero, so is `g V`, unless the data say nothing of that point.
"""

import functools

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.io.containers import Data
from jaxfit.results import propagation, residuals
from jaxfit.results.fields import Fields, Measured, NoiseKind
from jaxfit.results.source import Source

# Differences take this share of an estimate's error, or of its size if it has no error.
_OF_ERROR = 1e-3
_OF_SIZE = 1e-5
# Singular values below this are those of the differences' own errors.
_LEAST_SINGULAR = 1e-7


def lack_a_covariance(table: Fields) -> Bool[np.ndarray, "*batch"]:
    """Find the series that have a curve, independent sigmas and an infinite error."""
    is_usual = table.get("noise", NoiseKind.WHITE) != NoiseKind.GIVEN
    is_infinite = np.isinf(table.get("centred_pcov", table["covariance"])).any(axis=(-2, -1))
    return np.asarray(is_infinite & is_usual & np.isfinite(table["sse"]))


def with_their_variance(variance: Data, source: Source, table: Fields, t: Data) -> Data:
    """Fill in the `variance` of `predict(t)` for those series."""
    curve = source.curve
    roots = residuals.over_slabs(source, table, functools.partial(_root, source))
    changes = [
        jax.tree.map(np.subtract, *(curve.predict(curve.moved(table, x), t) for x in (step, -step)))
        for step in _steps(curve.coordinates(table))
    ]
    variance = variance if isinstance(variance, list) else np.array(variance)
    for place in np.argwhere(lack_a_covariance(table)).tolist():
        at = place[0] if isinstance(variance, list) else tuple(place)
        effects = np.tensordot(roots[at], np.stack([change[at] for change in changes]), (0, 0))
        variance[at] = propagation.by_parts(np.square, effects).sum(axis=0)
    return variance


def _steps(estimates: Measured) -> Float[np.ndarray, "k *batch k"]:
    """Return a small change of each estimate by itself. One that is fixed does not change."""
    size, error = np.abs(estimates.value), estimates.stderr
    steps = np.where(np.isfinite(error), _OF_ERROR * error, _OF_SIZE * np.where(size > 0, size, 1))
    return np.moveaxis(steps[..., None] * np.eye(steps.shape[-1]), -1, 0)


def _root(source: Source, slab: residuals.Slab) -> Float[np.ndarray, "rows k k"]:
    """Return `V / S`, times the deviation of the noise, in units of the `_steps`."""
    fields = slab.fields
    weight, _ = slab.weighted
    if source.curve.is_of_counts:
        expected = slab.chunk.y[:, 0] - slab.residuals
        weight = np.where(expected > 0, expected**-0.5, 0)

    def moved(step: np.ndarray) -> np.ndarray:
        return source.values(source.curve.moved(fields, step), slab.chunk)

    columns = [
        (moved(step) - moved(-step)) * weight for step in _steps(source.curve.coordinates(fields))
    ]
    jacobian = np.nan_to_num(np.stack(columns, axis=-1), posinf=0, neginf=0)
    norms = np.linalg.norm(jacobian, axis=1, keepdims=True)
    norms[norms == 0] = 1
    _, singular, vt = np.linalg.svd(np.linalg.qr(jacobian / norms, mode="r"))
    singular = np.pad(singular, [(0, 0), (0, vt.shape[1] - singular.shape[1])])
    dof = fields["points"] - np.count_nonzero(singular > _LEAST_SINGULAR, axis=1)
    noise = np.where(fields["absolute_sigma"], 1, fields["sse"] / dof)
    if "noise" in fields:  # A smooth curve feels correlated noise as if it had fewer points.
        memory = np.fmax(residuals.correlation(slab, halves=source.options.halves), 0)
        noise *= np.where(fields["noise"] == NoiseKind.COLOURED, (1 + memory) / (1 - memory), 1)
    return vt.mT / norms.mT * (np.sqrt(noise)[:, None] / singular.clip(_LEAST_SINGULAR))[:, None]
