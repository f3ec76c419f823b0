"""Refuse by name, inside JAX, whatever needs NumPy or Python before or during the fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jaxfit.api.common import Public
from jaxfit.batch.options import Noise, Options
from jaxfit.io.batch import Batch
from jaxfit.io.containers import Data
from jaxfit.solver.types import float_dtype, holds_tracers, is_inside_jax

_OUTSIDE = "outside jit, vmap, grad and shard_map"
_OF_LABELS_OR_UNITS = "to_frame", "columns", "coords", "unit", "units"


class _LeftOut(str):
    """The default of an argument, as distinct from the same text when a caller has passed it."""

    __slots__ = ()


AUTO = cast("Noise", _LeftOut("auto"))
"""The default `noise`. Inside JAX it means white, while an "auto" that is passed is refused."""


def refuse_host_work(**is_asked_for: object) -> None:
    """Refuse the first of these arguments that is asked for."""
    for name in (name for name, asked in is_asked_for.items() if asked):
        raise ValueError(f"{name} is given, which needs the host; expected it only {_OUTSIDE}")


def refuse_tracers(**arguments: Data) -> None:
    """Refuse a tracer for an argument whose value shapes the program."""
    for name in (name for name, given in arguments.items() if holds_tracers(given)):
        raise TypeError(
            f"{name} is traced; expected a value that is known before JAX traces the fit"
        )


def refuse_host_options(options: Options) -> None:
    """Refuse those of the fitters' common options that only the host can serve."""
    refuse_host_work(
        trace=options.trace,
        progress=options.progress,
        noise=options.noise != "white" and options.noise is not AUTO,
        groups=options.groups is not None,
        executor=options.executor is not None,
    )


def refuse_host_data(**arguments: Data) -> None:
    """Refuse labels, units and complex numbers, of which a result inside JAX knows nothing."""
    for name, given in arguments.items():
        for one in jax.tree.leaves(given):
            if any(hasattr(one, mark) for mark in _OF_LABELS_OR_UNITS):
                raise TypeError(
                    f"{name} is a {type(one).__name__}, whose labels or units need the host; "
                    "expected a plain array inside JAX"
                )
            if isinstance(one, complex) or getattr(getattr(one, "dtype", None), "kind", "") == "c":
                raise TypeError(f"{name} is complex; expected real numbers inside JAX")


def suited_to_jax(options: Options, batch: Batch) -> Options:
    """Return the options of a fit inside JAX, which runs in the precision of its values."""
    if np.ptp(batch.y.lengths):
        raise ValueError(
            "the series differ in length, which needs the host; expected one length inside JAX, "
            "with NaN for the points that a series lacks"
        )
    own = jax.dtypes.canonicalize_dtype(float_dtype(batch.y.values))
    return dataclasses.replace(options, dtype=min(own.name, options.precision), noise="white")


def only_on_host(instead: str) -> Callable[[Public], Public]:
    """Make a public function refuse to run inside JAX, and say what serves there `instead`."""

    def decorate(function: Public) -> Public:
        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if is_inside_jax():
                raise TypeError(
                    f"{function.__name__} needs the host; expected it only {_OUTSIDE}. Inside "
                    f"them, use {instead}."
                )
            return function(*arguments, **keywords)

        return cast("Public", checked)

    return decorate
