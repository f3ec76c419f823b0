"""Convert astropy's and pint's quantities."""

import sys
from typing import Any

import numpy as np

from jaxfit.io.arrays import as_floats
from jaxfit.io.containers import Data, as_array, inside

Unit = Any

_ZERO_AND_ONE = np.array([0.0, 1.0])


def unit_of(given: Data) -> Unit | None:
    """Return the unit of a quantity, or of the first of a list that has one."""
    if type(given) is np.ndarray or given is None:
        return None
    if isinstance(given, list | tuple):
        if set(map(type, given)) <= {float, int, np.float64, np.ndarray}:
            return None
        return next((unit for x in given if (unit := unit_of(x)) is not None), None)
    given = inside(given)
    unit = getattr(given, "unit", None) if hasattr(given, "to") else None
    if unit is None and hasattr(type(given), "to") and hasattr(given, "units"):
        return given.units
    return getattr(unit, "function_unit", unit)  # Differences of any magnitudes are in `mag`.


def converted(name: str, given: Data, *targets: Unit | None, like: str) -> Data:
    """Return a quantity as plain numbers in the first of these units that suits it.

    It is taken as a difference, so a scale's zero does not matter. Anything else is left as it is.
    """
    if (unit := unit_of(given)) is None:
        return given
    if isinstance(given, list | tuple):
        return [converted(name, x, *targets, like=like) for x in given]
    for target in (target for target in targets if target is not None):
        try:
            factor = _factor(unit, target)
        except (TypeError, ValueError, AttributeError):
            continue
        values = as_array(name, given)
        return values if factor == 1 else as_floats(values) * factor
    if targets[0] is None and not str(unit).removeprefix("dimensionless"):
        return as_array(name, given)
    has = "none" if targets[0] is None else f"'{targets[0]}'"
    raise ValueError(
        f"{name} has the unit '{unit}', and {like} has {has}; expected units that convert, or "
        f"plain numbers for {name}"
    )


def _factor(unit: Unit, target: Unit) -> float:
    if hasattr(unit, "physical_type"):  # astropy
        target = target if hasattr(target, "physical_type") else str(target)
        if unit.physical_type != "temperature":
            return float(unit.to(target))
        zero, one = unit.to(target, _ZERO_AND_ONE, sys.modules["astropy.units"].temperature())
    else:
        zero, one = unit._REGISTRY.Quantity(_ZERO_AND_ONE, unit).m_as(str(target))
    return float(one - zero)
