"""Describe the public interface and a result as plain data, to hold a later release to them."""

import dataclasses
import enum
import inspect
import json

import jax.numpy as jnp
import numpy as np
import typer

import jaxfit
from jaxfit.cli.main import app

X = np.linspace(0.1, 5, 32)


def decay(x, a, k, c):
    """A stored pickle names this function, so it stays here."""
    return a * jnp.exp(-k * x) + c


def interface():
    """Every public name, with its parameters, attributes and the module that pickles name."""
    names = {}
    for module in (jaxfit, jaxfit.steps, jaxfit.models, jaxfit.plot):
        for name in module.__all__:
            thing = getattr(module, name)
            if not inspect.ismodule(thing):
                names[f"{module.__name__}.{name}"] = _describe(thing)
    commands = typer.main.get_command(app).commands
    flags = {
        name: sorted(flag for option in command.params for flag in option.opts)
        for name, command in commands.items()
    }
    return {"names": names, "flags": flags}


def _describe(thing):
    described = {"home": f"{thing.__module__}:{thing.__qualname__}"}
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        return described | {"members": {member.name: member.value for member in thing}}
    if inspect.isclass(thing):
        public = [name for name in dir(thing) if not name.startswith("_")]
        described["attributes"] = {
            name: parameters(getattr(thing, name))
            if inspect.isfunction(getattr(thing, name))
            else ""
            for name in public
            if not hasattr(tuple, name) and not hasattr(Exception, name)
        }
    made_by_users = dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
    if inspect.isfunction(thing) or (made_by_users and not issubclass(thing, jaxfit.Fit)):
        described["parameters"] = parameters(thing)
    return described


def parameters(function):
    """The signature without its annotations, a parameter to a word."""

    def word(parameter):
        mark = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
        default = getattr(parameter.default, "__name__", repr(parameter.default)).replace(" ", "")
        return mark + parameter.name + ("" if default == "_empty" else f"={default}")

    return " ".join(map(word, inspect.signature(function).parameters.values()))


def account(thing):
    """All that a user can read from a result, as lists and text."""
    if isinstance(thing, jaxfit.Fit):
        names = [n for n in dir(thing) if not n.startswith("_") and hasattr(thing, n)]
        read = {n: getattr(thing, n) for n in names if not callable(getattr(thing, n))}
        dated = np.asarray(read.get("epoch", 0)).dtype.kind == "M"
        t = np.datetime64("2024-01-02") + np.arange(3).astype("m8[D]") if dated else X[:3]
        frame = {name: column.to_numpy() for name, column in thing.to_frame().items()}
        return account(read | {"predict": thing.predict(t), "to_frame": frame})
    if isinstance(thing, enum.Enum | Exception):
        return f"{type(thing).__name__} {thing}"
    if hasattr(thing, "_asdict"):
        return account(thing._asdict())
    if hasattr(thing, "items"):
        return {name: account(value) for name, value in thing.items()}
    if hasattr(thing, "__dict__"):
        return account(vars(thing))
    values = np.asarray(thing)
    if values.dtype == object and all(isinstance(x, tuple) for x in values.flat):
        return json.loads(json.dumps(values.tolist()))  # Stored accounts have lists for tuples.
    return (values if values.dtype.kind in "biuf" else values.astype(str)).tolist()
