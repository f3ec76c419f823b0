"""Tell a covariance matrix of the points from their standard deviations."""

import numpy as np

from jaxfit.io.arrays import Rows, as_floats
from jaxfit.io.complex_data import is_complex
from jaxfit.io.containers import Data, as_array, is_traced


def read_sigma(sigma: Data, y: Rows) -> tuple[Data, np.ndarray | None]:
    """Return either standard deviations or a covariance matrix."""
    n = int(y.lengths[0])
    as_rows_of_deviations = y.shape and isinstance(sigma, list) and isinstance(sigma[0], np.ndarray)
    if sigma is None or as_rows_of_deviations or n < 2 or np.ptp(y.lengths) or is_complex(sigma):
        return sigma, None
    if is_traced(sigma):
        sigma = as_array("sigma", sigma)
    shape = np.shape(sigma)
    if shape == (1,):
        return sigma[0], None
    chosen = shape == (1, n, n) and len(y.shape) < 2
    if shape != (n, n) and not chosen:
        return sigma, None
    if is_traced(sigma):  # Only its shape can tell, and the caller refuses any matrix inside JAX.
        return (sigma, None) if y.shape[-1:] == (n,) and not chosen else (None, np.eye(n))
    matrix = as_floats(as_array("sigma", sigma)).reshape(n, n)
    known = np.ix_(*[np.isfinite(matrix.diagonal())] * 2)
    try:
        definite = bool(np.isfinite(np.linalg.cholesky(matrix[known])).all())
    except np.linalg.LinAlgError:
        definite = False
    if y.shape[-1:] == (n,) and not chosen:
        if not (definite and np.allclose(matrix, matrix.T, 1e-6, 0, equal_nan=True)):
            return sigma, None
        if not np.any(matrix <= 0):
            raise ValueError(
                f"sigma has shape {shape}, which for {n} series of {n} points can be read in two "
                "ways; expected sigma[None] for a covariance matrix that all share, or list(sigma) "
                "for each one's standard deviations"
            )
    if not definite:
        raise ValueError("`sigma` must be positive definite, as it is a covariance matrix")
    return None, matrix
