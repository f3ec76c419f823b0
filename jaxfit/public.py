"""Give a class or a function the name by which users and pickles know it."""

from typing import TypeVar

Named = TypeVar("Named")


def public(thing: Named, module: str = "jaxfit") -> Named:
    """Pickles then name the public module, and so go on opening when the source is rearranged."""
    thing.__module__ = module
    return thing
