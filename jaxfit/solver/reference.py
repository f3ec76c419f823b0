"""The method in the plainest JAX. Every faster computation is tested against this one.

A separable model is linear in its coefficients b, and not in its parameters c:

    f(t) = X(t, c) b

At any c the best b is a linear least-squares solve, which leaves a function of c alone:

    b(c) = argmin |y - X(c) b|^2
    SSE(c) = |y - X(c) b(c)|^2

This is the variable projection of Golub and Pereyra (1973). Autodiff gives the gradient, and the
textbook's rule steps against it:

    c <- c - epsilon grad SSE(c)
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfit.solver.lstsq import lstsq
from jaxfit.solver.types import Params, Samples, Scalar

Design = Callable[[Samples, Params], Float[Array, "n m"]]


def sse(basis: Design, c: Params, t: Samples, y: Samples) -> Scalar:
    """Return the sum of squared errors at c, with the best coefficients."""
    X = basis(t, c)
    b = lstsq(X, y)
    residual = y - X @ b
    return jnp.sum(residual**2)


def step(basis: Design, c: Params, t: Samples, y: Samples, epsilon: float) -> Params:
    """Take one step downhill."""
    gradient = jax.grad(sse, argnums=1)(basis, c, t, y)
    return c - epsilon * gradient
