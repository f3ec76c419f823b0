"""The result of a fit inside JAX."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfit.public import public
from jaxfit.results.curve import Curve
from jaxfit.results.result import StandardErrors
from jaxfit.solver.status import Status

_PICKLED_AS_A_TUPLE = "popt", "pcov", "values", "errors", "sse", "status", "steps", "evaluations"


@public
@jax.tree_util.register_pytree_with_keys_class
class TracedFit:
    """What a fitter returns inside JAX: a pytree of arrays, under the names that a `Fit` has.

    Every one has `values`, `errors`, `stderr`, `sse`, `status`, `steps` and `evaluations`. That of
    `curve_fit` adds `popt` and `pcov`, and the others `params`, `coefficients` and `covariance`.
    That of `fit_sinusoids` also has `omega`, `period`, `frequency`, `amplitude`, `phase`, `A`, `B`,
    `C` and `D`. The status is the number of a `Status`.
    """

    _fields: dict[str, Any]

    def __new__(cls, *pickled: Any) -> "TracedFit":
        """Make an empty result. The pickles of one release pass its fields in order."""
        fit = super().__new__(cls)
        fit._fields = dict(zip(_PICKLED_AS_A_TUPLE, pickled, strict=False))
        return fit

    @classmethod
    def of(cls, fields: dict[str, Any], curve: Curve) -> "TracedFit":
        """Add each estimate and its error by name."""
        places = curve.places(fields)
        for name, prefix in (("values", ""), ("errors", "stderr_")):
            wanted = dict.fromkeys(place.field for place in places.values())
            entries = {field: jnp.unstack(fields[prefix + field], axis=-1) for field in wanted}
            fields = fields | {name: {key: entries[x.field][x.index] for key, x in places.items()}}
        return cls.tree_unflatten(tuple(fields), tuple(fields.values()))

    @property
    def stderr(self) -> Any:
        """The standard error of each estimate, under the same name."""
        errors = {name: x for name, x in self._fields.items() if name.startswith("stderr_")}
        of_fields = {name.removeprefix("stderr_"): x for name, x in errors.items()}
        return StandardErrors(of_fields | self._fields["errors"])

    @property
    def converged(self) -> Array:
        """Whether each series has reached a minimum that determines all its estimates."""
        return self._fields["status"] == Status.CONVERGED.value

    def __getattr__(self, name: str) -> Any:
        fields: Mapping[str, Any] = vars(self).get("_fields", {})
        if name not in fields:
            raise AttributeError(
                f"a fit inside JAX has no {name!r}; expected one of {', '.join(self._names)}, or a "
                "fit that is made outside jit, vmap, grad and shard_map"
            )
        return fields[name]

    def __dir__(self) -> list[str]:
        return self._names

    def __repr__(self) -> str:
        shown = (f"{name}={self._fields[name]!r}" for name in ("values", "errors", "sse", "status"))
        return f"TracedFit({', '.join(shown)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        """Return the fields, and their names."""
        keyed = [(jax.tree_util.GetAttrKey(name), x) for name, x in self._fields.items()]
        return keyed, tuple(self._fields)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "TracedFit":
        """Return the result that has these fields."""
        fit = cls()
        fit._fields = dict(zip(names, values, strict=True))
        return fit

    @property
    def _names(self) -> list[str]:
        own = (name for name in vars(self).get("_fields", ()) if not name.startswith("stderr_"))
        return sorted([*own, "converged", "stderr"])


# So a jitted function can return `fit.stderr` by itself.
jax.tree_util.register_pytree_node(
    StandardErrors,
    lambda errors: (list(vars(errors).values()), tuple(vars(errors))),
    lambda names, values: StandardErrors(dict(zip(names, values, strict=True))),
)
