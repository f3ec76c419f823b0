"""The shapes that `jaxfit.models` offers. Files and pickles hold their names."""

import functools
import operator

from jaxfit.components.ready.baselines import Polynomial, PowerLaw
from jaxfit.components.ready.decays import Exponential, StretchedExponential
from jaxfit.components.ready.peaks import Gaussian, Gaussian2D, Lorentzian, PseudoVoigt
from jaxfit.components.ready.sigmoids import Hill, Logistic
from jaxfit.components.ready.voigt import Voigt
from jaxfit.components.ready.waves import DampedSinusoid, Sinusoid
from jaxfit.model.ready import Model, Shape

SHAPES: dict[str, type[Shape]] = {
    kind.__name__: kind
    for kind in (
        *(Gaussian, Lorentzian, PseudoVoigt, Voigt, Gaussian2D),
        *(Exponential, StretchedExponential, Logistic, Hill),
        *(Polynomial, PowerLaw, Sinusoid, DampedSinusoid),
    )
}


def from_recipe(recipe: tuple) -> Model:
    """Make the model that a file describes."""
    kind, *arguments = recipe
    if kind == "Added":
        return functools.reduce(operator.add, map(from_recipe, arguments))
    if kind == "Convolved":
        return from_recipe(arguments[0]).convolved(*arguments[1:])
    if kind not in SHAPES:
        raise ValueError(f"the model has a {kind!r}, which this version lacks. Upgrade jaxfit.")
    return SHAPES[kind](*arguments)
