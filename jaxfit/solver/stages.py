"""What both compilers take: a loop over one row, in its three stages.

    constants = stages.begin()
    state = stages.blank()
    while not done:
        state, done, ... = stages.advance(constants, state)
    result = stages.finish(constants, state)

The compilers write this loop themselves, so that a lane whose row is done can take the next one.
"""

from typing import Any, NamedTuple, Protocol

from jaxfit.solver.types import Flag


class Turn(NamedTuple):
    """The result of one turn of the loop, for one row."""

    state: Any
    kept: Any
    """A flag for the whole state, or for each part. A part that is not kept stays as it was.

    XLA compiles one choice over the packed state far sooner than one for each of its arrays.
    """
    done: Flag
    pauses: Flag
    """Whether to hand the row back unfinished. A later call can go on from its state."""
    note: Any
    """A record of the turn, such as an iterate, which the caller may ask to have kept."""


class Stages(Protocol):
    """Pure JAX functions of one row. Constants, states and results are pytrees of small arrays."""

    def begin(self) -> Any:
        """Return the constants of the loop."""

    def blank(self) -> Any:
        """Return the state before the first turn, which is all zeros."""

    def advance(self, constants: Any, state: Any) -> Turn:
        """Take one turn."""

    def finish(self, constants: Any, state: Any) -> Any:
        """Return the result."""
