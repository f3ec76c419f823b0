"""Check what a user's rule returns while it is traced, so that a slip is named with its mend."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxfit.solver.rule import Point, Proposal
from jaxfit.solver.types import Flag

# The kinds of NumPy's dtypes, each of which can hold the values of those before it.
_RANK_OF_KIND = {"b": 0, "u": 1, "i": 1, "f": 2, "c": 3}


def checked_proposal(returned: Any, point: Point) -> Proposal:
    """Return what `propose` has returned, with a step of the parameters' shape."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise TypeError(
            f"the step rule's propose returns {_described(returned)}; expected "
            "jaxfit.steps.Proposal(step, state)"
        )
    step, state = jnp.asarray(returned[0]), returned[1]
    shape = point.params.shape
    if step.shape != shape and (step.shape, shape) != ((), (1,)):
        raise ValueError(
            f"the step rule's propose returns a step of shape {step.shape}; expected {shape}, the "
            "shape of point.params, which leaves out any parameter that is eliminated"
        )
    return Proposal(step.reshape(shape), state)


def checked_review(returned: Any) -> tuple[Flag, Any]:
    """Return what `review` has returned, with one boolean for its verdict."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise TypeError(
            f"the step rule's review returns {_described(returned)}; expected (accept, state)"
        )
    accept, state = returned
    if not hasattr(accept, "dtype") and not isinstance(accept, int):
        raise TypeError(
            f"the step rule's review returns {_described(accept)} first; expected (accept, state)"
        )
    if np.size(accept) != 1 or jnp.issubdtype(jnp.result_type(accept), jnp.floating):
        raise TypeError(
            f"the step rule's review returns {_described(accept)} first; expected (accept, state), "
            "where accept is one boolean"
        )
    return jnp.asarray(accept, bool).reshape(()), state


def widest_state(state: Any, later: dict[str, Any], dtype: DTypeLike) -> Any:
    """Return shapes and types that hold both a state and the `later` ones, which are by method.

    An integer that becomes a float gets the fit's `dtype`, and a scalar may become an array.
    """
    for method, other in later.items():
        forms: list[object] = [jax.tree.structure(x) for x in (other, state)]
        if forms[0] != forms[1]:
            raise TypeError(
                f"the step rule's {method} returns a state of the form {forms[0]}; "
                f"expected the form that init returns, {forms[1]}"
            )

        def widest(old: Any, new: Any, method: str = method) -> jax.ShapeDtypeStruct:
            if old.shape and new.shape and old.shape != new.shape:
                raise ValueError(
                    f"the step rule's {method} changes an array of its state to the shape "
                    f"{new.shape}; expected the shape that init gives it, {old.shape}"
                )
            kind = old.dtype
            if _RANK_OF_KIND.get(new.dtype.kind, 0) > _RANK_OF_KIND.get(kind.kind, 2):
                kind = dtype if new.dtype.kind == "f" else new.dtype
            return jax.ShapeDtypeStruct(old.shape or new.shape, kind)

        state = jax.tree.map(widest, state, other)
    return state


def _described(value: Any) -> str:
    if isinstance(value, tuple):
        return f"a tuple of {len(value)}"
    if hasattr(value, "shape"):
        return f"one {value.dtype} array of shape {value.shape}"
    return repr(value)
