"""The normal equations of a group, whose matrix is an arrow. The cost is linear in the members.

With shared parameters s, and parameters o that are one member's own, that member's curvature is

    [[H_ss, H_so],
     [H_os, H_oo]]

No member's own parameters meet another's. So each can be eliminated by itself, which leaves the
Schur complement `H_ss - H_so inv(H_oo) H_os`, and these add up to the curvature of the group.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfit.solver.elimination import INVOLVED
from jaxfit.solver.small import PIVOT_CUTOFF


class ArrowInverse(NamedTuple):
    """The inverse of a block of a matrix, with zeros around it."""

    matrix: Float[np.ndarray, "*batch p p"]
    null: Float[np.ndarray, "*batch p p"]
    """Each column is zero, or a direction that is lost in rounding and has been left out."""
    undetermined: Bool[np.ndarray, "*batch p"]
    """Marks the parameters that take part in a null direction."""


class Arrow(NamedTuple):
    """A group's curvature with the members' own parameters eliminated."""

    of_members: ArrowInverse
    """Each member's `inv(H_oo)`."""
    follows: Float[np.ndarray, "rows members p s"]
    """How a member's parameters move as each shared one rises, if its own stay at their best."""
    curvature: Float[np.ndarray, "rows s s"]
    sensitivity: Float[np.ndarray, "rows s"]
    """The diagonal that the curvature would have if nothing else could move."""
    eps: float

    @classmethod
    def of(
        cls,
        curvature: Float[np.ndarray, "rows members p p"],
        sensitivity: Float[np.ndarray, "rows members p"],
        shared: Bool[np.ndarray, "p"],
        individual: Bool[np.ndarray, "*#batch p"],
        eps: float,
    ) -> "Arrow":
        """Eliminate the `individual` parameters. A parameter that is not shared either is held."""
        inverse = invert(curvature, sensitivity, individual, eps)
        follows = np.eye(len(shared))[:, shared] - inverse.matrix @ curvature[..., shared]
        return cls(
            of_members=inverse,
            follows=follows,
            curvature=np.sum(follows.mT @ curvature @ follows, axis=1),
            sensitivity=sensitivity[..., shared].sum(axis=1),
            eps=eps,
        )

    def of_shared(self, free: Bool[np.ndarray, "*#batch s"] | bool = True) -> ArrowInverse:
        """Invert the group's curvature, over the shared parameters that are `free`."""
        return invert(self.curvature, self.sensitivity, free, self.eps)

    def gradient(self, of_members: Float[np.ndarray, "rows members p"]) -> np.ndarray:
        """Return the gradient by the shared parameters, given each member's full gradient."""
        return np.einsum("rkps,rkp->rs", self.follows, of_members)

    def solve(
        self,
        load: Float[np.ndarray, "rows members p"],
        free: Bool[np.ndarray, "*#batch s"] | bool = True,
    ) -> Float[np.ndarray, "rows members p"]:
        """Solve `H x = load`. The load on a shared parameter is the sum of the members' parts."""
        of_shared = self.of_shared(free).matrix @ self.gradient(load)[..., None]
        return (self.of_members.matrix @ load[..., None] + self.follows @ of_shared[:, None])[
            ..., 0
        ]

    def inverse(self) -> Float[np.ndarray, "rows members p p"]:
        """Return each member's block of the inverse of the whole matrix."""
        of_shared = self.of_shared().matrix[:, None]
        return self.of_members.matrix + self.follows @ of_shared @ self.follows.mT


def invert(
    matrix: Float[np.ndarray, "*batch p p"],
    reference: Float[np.ndarray, "*batch p"],
    chosen: Bool[np.ndarray, "*#batch p"] | bool,
    eps: float,
) -> ArrowInverse:
    """Invert the `chosen` block, whose diagonal is only known to the rounding of `reference`."""
    chosen = np.broadcast_to(chosen, reference.shape)
    usable = chosen & (reference > 0) & (reference < np.inf)
    scale = usable / np.sqrt(np.where(usable, reference, 1))
    scales = scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix * scales, posinf=0, neginf=0))
    kept = values > PIVOT_CUTOFF * eps
    reciprocal = kept / np.where(kept, values, 1)
    lost = vectors * ~kept[..., None, :]
    return ArrowInverse(
        matrix=(vectors * reciprocal[..., None, :]) @ vectors.mT * scales,
        null=scale[..., None] * lost,
        undetermined=chosen & (np.sum(lost**2, axis=-1) > INVOLVED),
    )
