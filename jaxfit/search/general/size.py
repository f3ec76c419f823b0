"""How large a search is. A fit that makes none needs only this, and imports no more of it."""

import numpy as np

from jaxfit.batch.options import check_count

SEARCH_EFFORT = 4
"""The work of a search, counted in plain fits. It sets the size of the chunks."""
MOST_STARTS = 100_000


def read_count(search: bool | int) -> int | None:
    """Return how many starts the argument `search` asks for, if it says."""
    if isinstance(search, bool | np.bool_):
        return None
    check_count("search", search, 1, MOST_STARTS)
    return int(search)
