"""The size of a search. A fit without a search imports only this much of the package."""

import numpy as np

from jaxfit.batch.options import check_count

SEARCH_EFFORT = 4
"""The work of a search, counted in plain fits. It sets the size of the chunks."""
# More starts than this would take minutes for each series, and are surely a slip.
MOST_STARTS = 100_000


def read_count(search: bool | int) -> int | None:
    """Return the number of starts that the argument `search` asks for, or None for a bool."""
    if isinstance(search, bool | np.bool_):
        return None
    check_count("search", search, 1, MOST_STARTS)
    return int(search)
