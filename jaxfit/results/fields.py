"""The named arrays that a result holds. Files and pickles keep these names."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxfit.batch.starts import Starts
from jaxfit.io.arrays import distinct_rows, is_repeated, spread
from jaxfit.io.chunk import Chunk
from jaxfit.solver.estimates import Estimates
from jaxfit.solver.status import was_fitted

Fields: TypeAlias = dict[str, Shaped[np.ndarray, "..."]]
"""Each array has the batch shape in front."""
Report: TypeAlias = Callable[[Estimates, Starts, Chunk], Fields]
"""Gives the estimates of a chunk, which were reached from these starts, as users read them."""

_AS_ESTIMATED = "covariance sse objective r_squared status points dof steps evaluations"
COVARIANCES = "covariance", "pcov", "centred_covariance", "centred_pcov"


class NoiseKind(enum.IntEnum):
    """What a series' errors assume. The field is left out if all are `WHITE`. Files hold these."""

    WHITE = 0
    COLOURED = 1
    UNKNOWN = 2
    """White, for want of points to tell the colour."""
    GIVEN = 3
    """As a covariance matrix says, or white where the points have no order."""


class Measured(NamedTuple):
    """An estimate and its standard error."""

    value: Float[np.ndarray, "*shape"]
    stderr: Float[np.ndarray, "*shape"]

    def at(self, places: int | slice | np.ndarray) -> "Measured":
        """Return some entries of the last axis."""
        return Measured(self.value[..., places], self.stderr[..., places])


def by_member(fields: Fields, shape: tuple[int, ...]) -> Fields:
    """Give each member of a chunk's `(rows, members)` a row of its own."""
    return {
        name: spread(x, shape + x.shape[2:]).reshape(math.prod(shape), *x.shape[2:])
        for name, x in fields.items()
    }


def is_of_errors(name: str) -> bool:
    """Whether a field holds standard errors or a covariance."""
    return name.startswith("stderr_") or name in COVARIANCES


def measured(estimates: Estimates) -> tuple[Measured, Measured]:
    """Return the nonlinear parameters and the coefficients."""
    errors = np.sqrt(estimates.covariance.diagonal(0, -2, -1))
    p = estimates.params.shape[-1]
    return Measured(estimates.params, errors[..., :p]), Measured(
        estimates.coefficients, errors[..., p:]
    )


def fields_of(estimates: Estimates, **extra: np.ndarray | Measured) -> Fields:
    """Return the fields that every result has, and any that are `extra`."""
    fields = {name: getattr(estimates, name) for name in _AS_ESTIMATED.split()}
    fields["variance"] = np.ones((1, 1)) if estimates.variance is None else estimates.variance
    fields["is_level"] = np.ones((1, 1), bool) if estimates.is_level is None else estimates.is_level
    fitted = parameters_of_each(estimates.points, estimates.dof, was_fitted(estimates.status))
    extra["params"], extra["coefficients"] = measured(estimates)
    extra["noise_variance"] = estimates.variance_of_mean * estimates.points
    extra["active_bounds"] = estimates.active_bounds
    if estimates.active_coefficients is not None:
        extra["active_coefficients"] = estimates.active_coefficients
    extra["free_parameters"] = fitted
    extra["aic"] = estimates.deviance + 2 * fitted
    extra["bic"] = estimates.deviance + fitted * np.log(estimates.points)
    if estimates.path:
        extra |= {
            f"trace_{name}": x for name, x in estimates.path._asdict().items() if x is not None
        }
    for name, values in extra.items():
        if isinstance(values, Measured):
            fields[name], fields[f"stderr_{name}"] = values
        else:
            fields[name] = values
    return fields


def parameters_of_each(
    points: Int[np.ndarray, "rows members"],
    dof: Int[np.ndarray, "rows members"],
    fitted: Bool[np.ndarray, "rows members"],
) -> Float[np.ndarray, "rows members"]:
    """Count a series' free parameters. A group's members divide those that they share."""
    if points.shape[1] == 1:
        return np.subtract(points, dof, dtype=float)
    total = np.sum(points * fitted, axis=1, keepdims=True)
    return (total - dof) / fitted.sum(axis=1, keepdims=True)


def plain_report(estimates: Estimates, starts: Starts, chunk: Chunk, **extra: Measured) -> Fields:
    """The `Report` of a user's model, with what any search for its starts has found."""
    fields = fields_of(estimates, **extra)
    if (alternative := starts.alternative) is not None:
        fields |= {"alternative": alternative, "ambiguous": np.isfinite(alternative).any(axis=-1)}
    return fields


def with_variance(fields: Fields) -> Fields:
    """Finish the fields of a whole batch. Where its errors were one row, they grow only now.

    The variances that only some methods need stay one row, to be multiplied by `variance`.
    """
    variance = fields["variance"]
    if is_repeated(variance, variance.ndim) and variance.flat[0] == 1:
        return fields
    deviation = np.sqrt(variance)
    for name, values in fields.items():
        squared = name in ("covariance", "pcov")
        if squared or (name.startswith("stderr_") and distinct_rows(np.atleast_1d(values)).any()):
            factor = variance if squared else deviation
            along_rows = np.multiply(values.T, factor.T, order="C")
            fields[name] = np.asarray(along_rows.T)
    return fields
