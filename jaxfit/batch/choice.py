"""The one rule that chooses a compiler: the fused one, unless there is a reason for XLA.

The fused compiler itself refuses a jaxpr that holds anything that it does not know, or that is too
large. The reasons here are those that show sooner, and so spare tracing the solver twice.
"""

import logging
import os

import jax
from jax.extend.core import Jaxpr

from jaxfit.batch.cache import programs
from jaxfit.batch.workers import current_device, on_cpu
from jaxfit.compilers.fused import card
from jaxfit.compilers.fused.launch import Kernel, Signature
from jaxfit.compilers.fused.translate import PRIMITIVES
from jaxfit.solver.columns import MAX_FUSED_WIDTH
from jaxfit.solver.jaxprs import primitives
from jaxfit.solver.model import Traits

# One thread of a card visits a whole series, which XLA would spread over the card. So a series of
# more points than this gets a thread only if the batch has as many series.
_LONGEST_FOR_A_THREAD = 2**12
# Beyond this many points, the arrays of a series that is taken whole overflow a processor's cache.
_LONGEST_WHOLE = 2**12
# XLA spreads a lone series' points over a vector, where a kernel would use one lane. So XLA is
# faster on a lone series that is taken whole and is longer than `_LONGEST_LONE_WHOLE`, or that is
# longer than `_LONGEST_LONE` and has more than `_WIDEST_LONE` estimates.
_LONGEST_LONE_WHOLE = 2**9
_LONGEST_LONE, _WIDEST_LONE = 2**13, 11
# A model that looks across its points is compiled anew for each length, and is taken whole. Up to
# this length a kernel runs about as fast as XLA's program, and is ready in a third of the time.
_LONGEST_ACROSS_POINTS = 2**7

_log = logging.getLogger("jaxfit")


def may_fuse(obstacle: str | None = None) -> bool:
    """Whether to offer a program to the fused compiler, given any obstacle that is known."""
    wanted = os.environ.get("JAXFIT_COMPILER", "")
    if wanted.lower() not in ("", "xla"):
        raise ValueError(f"JAXFIT_COMPILER is {wanted!r}; expected 'xla', or nothing")
    reason = "JAXFIT_COMPILER asks for it" if wanted else obstacle or _obstacle_of_device()
    if reason:
        note_xla(reason)
    return not reason


def kernel_for(signature: Signature) -> Kernel | None:
    """Return the fused kernel, unless its compiler refuses."""
    kernel = programs.kernel(signature)
    if isinstance(kernel, str):
        note_xla(kernel)
        return None
    _log.debug("The compiler is the fused one, since it knows all that the program holds.")
    return kernel


def note_xla(reason: str) -> None:
    """Log why a program is left to XLA."""
    _log.debug("The compiler is XLA, since %s.", reason)


def obstacle_of_traits(traits: Traits, length: int) -> str | None:
    """Return the reason, if any, that this kind of model cannot be fused on so many points."""
    if not traits.pointwise and length > _LONGEST_ACROSS_POINTS:
        return "the model's values depend on more than their own points, and there are many"
    if traits.whole or traits.iterates:
        return "the model has a loop of its own, as an integrator does"
    return None


def obstacle_of_program(jaxpr: Jaxpr) -> str | None:
    """Return the reason, if any, that a model's own program cannot be fused."""
    unknown = primitives(jaxpr) - PRIMITIVES
    return f"the model holds the primitive {min(unknown)}" if unknown else None


def obstacle_of_size(
    shape: tuple[int, ...], estimates: int, rows: int, *, whole: bool
) -> str | None:
    """Return the reason, if any, that a chunk's shape or the batch's size rules a kernel out.

    A measure of noise takes each series `whole`, and so does a model that is not pointwise.
    """
    _, members, length = shape
    if members > 1:
        return "a group's members are fitted together, and a kernel would grow with each"
    if estimates > MAX_FUSED_WIDTH:  # From about 20, a kernel compiles no sooner than XLA does.
        return f"the model has {estimates} estimates, and a kernel grows as their square"
    if not on_cpu():
        if whole or length > max(_LONGEST_FOR_A_THREAD, rows):
            return "a series is too much work for one thread of a card"
    elif whole and length > (_LONGEST_WHOLE if rows > 1 else _LONGEST_LONE_WHOLE):
        return "each series is long, and is taken whole"
    elif rows == 1 and length > _LONGEST_LONE and estimates > _WIDEST_LONE:
        return "one long series of a wide model would fill only one lane"
    return None


def _obstacle_of_device() -> str | None:
    device: jax.Device = current_device()
    if device.platform == "cpu":
        return None
    if "cuda" not in device.client.platform_version.lower():
        return f"the device is {device.device_kind}"
    return None if card.can_launch() else "the extra `cuda` is not installed"
