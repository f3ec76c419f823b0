"""The shapes that `jaxfit.models` offers. Files and pickles hold their names."""

import functools
import operator

from jaxfit.components.model import Component, Model
from jaxfit.components.peaks import Peaks
from jaxfit.components.shapes.asymmetric import SplitVoigt, TailedGaussian
from jaxfit.components.shapes.baselines import Polynomial, PowerLaw, Shirley, Spline
from jaxfit.components.shapes.decays import Exponential, StretchedExponential
from jaxfit.components.shapes.peaks import Gaussian, Gaussian2D, Lorentzian, PseudoVoigt
from jaxfit.components.shapes.sigmoids import Hill, Logistic
from jaxfit.components.shapes.voigt import Voigt
from jaxfit.components.shapes.waves import DampedSinusoid, Sinusoid

SHAPES: dict[str, type[Component]] = {
    kind.__name__: kind
    for kind in (
        *(Gaussian, Lorentzian, PseudoVoigt, Voigt, SplitVoigt, TailedGaussian, Gaussian2D),
        *(Exponential, StretchedExponential, Logistic, Hill),
        *(Polynomial, Spline, Shirley, PowerLaw, Sinusoid, DampedSinusoid),
    )
}


def from_recipe(recipe: tuple) -> Model:
    """Make the model that a file describes."""
    kind, *arguments = recipe
    if kind == "Added":
        return functools.reduce(operator.add, map(from_recipe, arguments))
    if kind == "Multiplied":
        return operator.mul(*map(from_recipe, arguments))
    if kind == "Peaks":
        return Peaks(type(from_recipe(arguments[0])), *arguments[1:])
    if kind == "Convolved":
        return from_recipe(arguments[0]).convolved(*arguments[1:])
    if kind not in SHAPES:
        raise ValueError(f"the model has a {kind!r}, which this version lacks. Upgrade jaxfit.")
    return SHAPES[kind](*arguments)
