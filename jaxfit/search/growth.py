"""The one loop that adds components: guess at one more, fit it, and see which rows go on."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

from jaxfit.io.arrays import Indices


class HasRows(Protocol):
    """The components that some rows of a chunk have so far."""

    @property
    def rows(self) -> Indices:
        """The indices of the rows in their chunk."""


Stage = TypeVar("Stage", bound=HasRows)
Guesses = TypeVar("Guesses")


class Growth(Protocol[Stage, Guesses]):
    """A way to grow a model."""

    def is_complete(self, stage: Stage) -> bool:
        """Whether these rows have all the components that they are to have."""

    def guess(self, stage: Stage) -> Guesses:
        """Look for one more component in what the others leave of the data."""

    def take(self, stage: Stage, guesses: Guesses) -> tuple[Stage, Stage]:
        """Fit the guesses. Return the rows that end here, and those that go on."""


def add_components(growth: Growth[Stage, Guesses], stage: Stage) -> Iterator[Stage]:
    """Yield each set of rows as it ends."""
    while len(stage.rows) and not growth.is_complete(stage):
        guesses = growth.guess(stage)
        ended, stage = growth.take(stage, guesses)
        if len(ended.rows):
            yield ended
    if len(stage.rows):
        yield stage
