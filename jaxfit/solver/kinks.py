"""Find the way along a kink, where the gradient jumps and no step down either side descends."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfit.solver import small
from jaxfit.solver.rule import Point
from jaxfit.solver.types import Count, Flag, ParamMatrix, Params, Scalar

# A kink shows as a large jump of the gradient over a short step. The step counts as short if
# Gauss-Newton's would be 100 times as long, and the jump as abrupt if it is 10 times what the
# curvature explains. These are the squares of those ratios.
_SHORT = 1e4
_ABRUPT = 1e2
# After this many rejections in a row, steps along a seam shrink.
_PATIENCE = 10


class Kink(NamedTuple):
    """Whether a kink lies between two points, and the gradient to use if so.

    `depth` is how far the seam, where the two sides meet, lies below the point.
    """

    found: Flag
    gradient: Params
    depth: Scalar

    def step(self, inverse: ParamMatrix, rejections: Count) -> Params:
        """Return Newton's step along the seam.

        Shorten it once many fail, as a seam may be curved.
        """
        share = jnp.exp2(jnp.minimum(_PATIENCE - rejections, 0).astype(inverse.dtype) / 2)
        return -share * small.times(inverse, self.gradient)


def between(point: Point, other: Point, inverse: ParamMatrix, sensitivity: Params) -> Kink:
    """Model the objective as the higher of two bowls, one through each point.

    The mixture of their gradients that minimises `|g|^2 / 2 + share * depth`, in the metric of
    the `inverse` curvature, is the one whose Newton step ends at the lowest point of their seam.
    It is zero only at a minimum.
    """
    step = other.params - point.params
    length = small.quadratic(point.curvature, step)
    # The other bowl's gradient and height are carried over to this point.
    jump = other.gradient - small.times(point.curvature, step) - point.gradient
    depth = jnp.abs(point.decrease_to(other) + jnp.sum(other.gradient * step) - length / 2)
    size = small.quadratic(inverse, jump)
    share = -(jnp.sum(point.gradient * small.times(inverse, jump)) + depth) / size
    near = _SHORT * length < small.quadratic(inverse, point.gradient)
    # In a narrow valley that bends, a smooth gradient also jumps in the metric of the curvature. So
    # the jump must show in each parameter's own scale too.
    scale = jnp.where(sensitivity > 0, sensitivity, 1)
    near &= jnp.sum(jump**2 / scale) > _ABRUPT * jnp.sum(step**2 * scale)
    crossed = near & (size > _ABRUPT * length) & (share > 0) & (share < 1)
    gradient = jnp.where(crossed, point.gradient + share * jump, point.gradient)
    return Kink(found=crossed, gradient=gradient, depth=jnp.where(crossed, share * depth, 0))
