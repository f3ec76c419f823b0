"""Refuse work whose results alone would not fit in memory, before any of it is done."""

import os


class TooLargeError(MemoryError, ValueError):
    """The results would take more memory than the machine has."""


def check_memory(numbers: int, what: str, remedy: str) -> None:
    """Refuse results of this many floats if they exceed the memory. Windows gives no figure."""
    if not hasattr(os, "sysconf"):
        return
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if 8 * numbers > physical:
        raise TooLargeError(
            f"{what} would take {8 * numbers / 1e9:,.0f} GB, and this machine has "
            f"{physical / 1e9:,.0f}; {remedy}"
        )
