"""Return a fit of a trace only as far as the user's own function bears it out."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxfit.engine.options import Options
from jaxfit.engine.plan import group_codes
from jaxfit.engine.starts import Starts
from jaxfit.fitting.checking import with_rest_of_groups
from jaxfit.fitting.functions import Bases
from jaxfit.fitting.path import Kept, fit_family
from jaxfit.inference.fit import Fit
from jaxfit.inference.warning import warn
from jaxfit.inputs.batch import Batch


def disproved(
    result: Fit, family: Bases, batch: Batch, options: Options, starts: Starts
) -> Bool[np.ndarray, "series"]:
    """Find the series for which the function itself does not give what the result says."""
    return family.claim(result._table, options.precision).disproved(batch, starts.params)


def confirmed(
    result: Fit,
    family: Bases,
    batch: Batch,
    options: Options,
    starts: Starts,
    untraced: Callable[[], tuple[Bases, Starts]],
) -> Fit:
    """Fit any series that are disproved again, by the family that `untraced` gives."""
    wrong = disproved(result, family, batch, options, starts)
    if not wrong.any():
        return result
    again = with_rest_of_groups(wrong, group_codes(batch.grouped(options.groups), batch.shape))
    # Paths with and without elimination have different parameters, and cannot share an array.
    kept = None if options.trace else Kept(~again, family.as_if_untraced(result._table))
    other, starts = untraced()
    mended = fit_family(other, batch, other.suited(options), starts, warn=False, kept=kept)
    if np.isnan([np.ravel(fit.sse)[wrong] for fit in (result, mended)]).all():
        return result  # Their starts are bad for the function too.
    if batch.size > 1:
        warn(
            f"{np.count_nonzero(again):,} of {batch.size:,} series were fitted about as slowly as "
            "by a loop, because the model's trace gives other values than the model itself at "
            "their solutions. It may keep state, or write into an array that is not its own."
        )
    return mended
