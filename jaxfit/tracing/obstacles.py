"""Say which call keeps a function from being traced, and what to write in its place."""

import ast
import contextlib
import linecache
import re
import traceback
from typing import Any, NamedTuple, cast

from jaxfit.tracing.branches import UntraceableError
from jaxfit.tracing.copying import is_library

# The first pattern that matches the call or the reason gives the advice.
_ADVICE = {
    r"^raise\b|^assert\b": "give `bounds`",
    r"loops over the points|in a loop": "work on the whole array, with np.exp and the like",
    r"quad|romb|simpson": "sum over a fixed grid, with np.trapezoid",
    r"brent|bisect|fsolve|newton|root|minimize": "take a fixed number of Newton's steps",
    r"interp|[sS]pl(ine|ev)": "use np.interp, or a CubicSpline whose data are not fitted",
    r"hyp[012]f1|\b[ijky][vn]\b": "write it with i0e, i1e, j0, j1, erf or gammainc",
    r"beta|poch|comb|binom|factorial": "write it with scipy.special.gammaln",
    r"vectorize|\bmask\b|\bif\b|paths": "write the choice with np.where",
    r"\b(int|round|range)\(": "use np.floor or np.round, or hold it with `fixed`",
    r"stats": "write the formula out, with scipy.special",
}
_OTHERWISE = "use functions of arrays from NumPy, scipy.special or jax.numpy"
_WIDEST_STEP = 1e-4
_KEPT = "_jaxfit_traceback"


class Obstacle(NamedTuple):
    """Why a function cannot be traced, and what to change."""

    message: str = ""
    integrates: bool = False
    """Whether it is a call of one of SciPy's integrators."""
    rtol: float | None = None
    """The tolerance of that call, if its source shows one."""

    @property
    def step(self) -> float:
        """The share of a parameter that suits differences of an integrator, or else zero."""
        return min((self.rtol or 1) ** 0.5, _WIDEST_STEP) * self.integrates


def keep_traceback(error: BaseException) -> None:
    """JAX rebuilds a traceback from where each frame ended, which may be past the failing call."""
    vars(error)[_KEPT] = error.__traceback__


def obstacle_of(error: BaseException) -> Obstacle:
    """Name the obstacle, at the last place in the user's own code on the way to it."""
    cause = error
    while not isinstance(cause, UntraceableError) and cause.__cause__ is not None:
        cause = cause.__cause__
    reason = str(cause) if isinstance(cause, UntraceableError) else "it needs real numbers"
    kept = vars(error).get(_KEPT, error.__traceback__)
    places = traceback.extract_tb(kept)
    frames = zip(traceback.walk_tb(kept), places, strict=True)
    of_user = [
        place
        for (frame, _), place in frames
        if not is_library(module := frame.f_globals.get("__name__"))
        and not str(module).startswith("jaxfit.")
    ]
    if not of_user:
        return Obstacle(f"the model cannot be traced: {reason}. It may keep state between calls.")
    last = of_user[-1]
    call = _source(last) or _callee(places, last)
    as_ode = _as_ode(call, places)
    advice = as_ode or next(
        (text for pattern, text in _ADVICE.items() if re.search(pattern, f"{call} {reason}")),
        _OTHERWISE,
    )
    message = (
        f"the model cannot be traced at `{call}`, in line {last.lineno} of {last.filename}: "
        f"{reason}. In its place, {advice}."
    )
    rtol = re.search(r"rtol=(\d[\d.]*e-\d+)", call)
    return Obstacle(message, integrates=bool(as_ode), rtol=float(rtol[1]) if rtol else None)


def _as_ode(call: str, places: traceback.StackSummary) -> str:
    """Write a call of one of SciPy's integrators as a model, as far as its source shows it."""
    names = [call, *(place.name for place in places)]
    if not (integrator := re.search(r"\b(odeint|solve_ivp)\b", " ".join(names))):
        return ""
    rhs, initial = "rhs", "initial"
    with contextlib.suppress(SyntaxError, AttributeError, IndexError):
        arguments = cast("Any", ast.parse(call, mode="eval").body).args
        rhs = getattr(arguments[0], "id", rhs)
        states = arguments[1 if integrator[1] == "odeint" else 2]
        each = getattr(states, "elts", [states])
        initial = repr([x.value if isinstance(x, ast.Constant) else ast.unparse(x) for x in each])
    return (
        f"fit jaxfit.models.ODE({rhs}, {initial}, observe), where {rhs} takes (t, state) and "
        "then its parameters by name, and observe is the index of a state or a function of them"
    )


def _source(place: traceback.FrameSummary) -> str:
    """Return the expression that was being evaluated, as far as its first line goes."""
    line = linecache.getline(place.filename, place.lineno or 0).encode()
    end = place.end_colno if place.end_lineno == place.lineno else None
    return line[place.colno : end].decode(errors="replace").strip()


def _callee(places: traceback.StackSummary, place: traceback.FrameSummary) -> str:
    """Without the source, name the routine that was called from there."""
    after = places[places.index(place) + 1 :]
    return (after[0] if after and not after[0].name.startswith("_") else place).name


def untraced_inside_jax(error: Exception) -> TypeError:
    """Return the refusal of a model whose trace has ended in this error."""
    return TypeError(
        "the model is untraced, which needs the host and so cannot run inside JAX: "
        f"{obstacle_of(error).message} Its trace ended in {type(error).__name__}: {error}"
    )
