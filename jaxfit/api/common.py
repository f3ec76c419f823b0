"""The arguments that several public functions share, described once for them all."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

Public = TypeVar("Public", bound=Callable)

COMMON = {
    "t": "Numbers or datetimes, in any order: `(N,)` for all series, or shaped like `y`.",
    "y": "One series, a `(..., N)` batch, a list of series, or a dataframe with one in each "
    "column. NaN or a masked entry, here or in `t` or `sigma`, is a missing point.",
    "trend": "The degree of the polynomial, or None for none.",
    "period_range": "`(shortest, longest)`, either of which may be None: where to search, and the "
    "bounds of a fit. By default it follows the sampling.",
    "sigma": "Standard deviations: a scalar, `(N,)`, or shaped like `y`.",
    "absolute_sigma": "Take `sigma` as it is, and do not scale errors by the scatter.",
    "step": "A rule from `jaxfit.steps` or an Optax optimizer; Levenberg-Marquardt by default.",
    "tol": "Stop once the cosine between the residuals and the model's tangent plane is below "
    "this, or cannot be told from rounding: 1e-8 by default, 1e-4 in float32.",
    "max_steps": "Give up after this many steps.",
    "trace": "Keep every iterate in `result.trace`.",
    "progress": "Show a bar; by default only for long work in a terminal or notebook.",
    "loss": '`"linear"`, `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`, as in SciPy.',
    "f_scale": "The weighted residual at which a robust loss sets in.",
    "groups": "A label for each series. Equal labels share their nonlinear parameters.",
    "executor": "A `concurrent.futures.Executor` or Dask client to send the chunks to.",
    "time_unit": "What datetimes and durations are counted in, and so the unit of periods.",
    "dtype": '`"float32"` trades accuracy for speed on a GPU.',
    "noise": 'With `"coloured"`, errors allow for the correlation that the residuals show. With '
    '`"auto"`, they do in each series where that is more than chance.',
    "comparison": "What `compare` has returned.",
    "ax": "Matplotlib's axes to draw on. By default, those of a new figure.",
}


def with_common_arguments(function: Public) -> Public:
    """Complete a docstring's `Args` with the common arguments that it leaves out."""
    if function.__doc__ is None:  # As under `python -OO`.
        return function
    text = inspect.cleandoc(function.__doc__)
    if "\nArgs:\n" not in text:
        text = re.sub(r"\n\n(?=>>>)|$", "\n\nArgs:\n\n", text, count=1)
    before, heading, rest = text.partition("\nArgs:\n")
    own = re.findall(r"^    \w.*\n(?:        .*\n)*", re.split(r"(?m)^\n", rest + "\n")[0], re.M)
    entries = {re.split("[:,]", entry.strip())[0]: entry for entry in own}
    lines = []
    for name in inspect.signature(function).parameters:
        if name in entries:
            lines.append(entries[name])
        elif name in COMMON:
            wrapped = textwrap.fill(f"{name}: {COMMON[name]}", 92, subsequent_indent="    ")
            lines.append(textwrap.indent(wrapped, "    ") + "\n")
    after = (rest + "\n").removeprefix("".join(own))
    function.__doc__ = (before + heading + "".join(lines) + after).rstrip()
    return function
