"""Write docs/reference.md from the docstrings: `python -m scripts.reference`."""

import inspect
import re
from pathlib import Path

import jaxfit
from jaxfit.results.function import CurveFit

PAGE = Path(__file__).resolve().parents[1] / "docs/reference.md"
MODULES = jaxfit, jaxfit.models, jaxfit.steps, jaxfit.problems, jaxfit.plot
# What a shape has for the solver's sake.
INTERNAL = jaxfit.components.model.Component
OPENING = """# Reference

`python -m scripts.reference` writes this page from the docstrings. The examples assume
`import numpy as np` and `import jaxfit`, and that the name being described has been imported.
"""


def public():
    """Yield each public name in full, with what it names."""
    for module in MODULES:
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name.lower())):
            if not inspect.ismodule(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing


def arguments(thing):
    """Return those that a user passes. Results are only ever returned."""
    returned = jaxfit.Fit, jaxfit.Comparison, jaxfit.Periodogram, jaxfit.Status, Warning
    abstract = jaxfit.models.Model, jaxfit.steps.StepRule
    if inspect.isclass(thing) and (issubclass(thing, returned) or thing in abstract):
        return None
    each = [x for x in inspect.signature(thing).parameters.values() if x.name != "self"]
    each = [x for x in each if not x.name.startswith("_")]
    return inspect.Signature([x.replace(annotation=x.empty) for x in each])


def markdown(docstring):
    def listed(section):
        entries = re.sub(r"\n {8}", " ", section[2])
        entries = re.sub(r"(?m)^    ([\w, ]+): ", r"- `\1`: ", entries)
        return f"**{section[1]}**\n\n" + re.sub(r"\n    ", " ", entries).lstrip()

    text = inspect.cleandoc(docstring)
    text = re.sub(r"(?m)^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)", listed, text)
    return re.sub(r"(?s)(>>> .*?)(?=\n\n|$)", r"```pycon\n\1\n```", text)


def members(kind):
    """Yield a paragraph for each attribute that the class itself documents."""
    is_built_in_rule = hasattr(kind, "review") and kind is not jaxfit.steps.StepRule
    if issubclass(kind, INTERNAL) or is_built_in_rule:
        return
    if kind is jaxfit.Status:
        yield "\n".join(f"- `{status.name}`: {status.message}" for status in kind)
        return
    drawable = jaxfit.results.result.Drawable
    own = vars(kind) | (vars(drawable) if drawable in kind.__bases__ else {})
    for name, member in own.items():
        is_method = inspect.isfunction(member)
        if name[0] != "_" and (
            is_method or isinstance(member, property | jaxfit.results.result.Field)
        ):
            call = arguments(member) if is_method else ""
            yield f"**`.{name}{call}`** {markdown(member.__doc__)}"


def entry(name, thing):
    parts = [f"### {name}"]
    if (signature := arguments(thing)) is not None:
        shown = re.sub(r"<function (\w+) at \w+>", r"\1", str(signature))
        parts.append(f"`{thing.__name__}{shown}`")
    parts.append(markdown(thing.__doc__))
    if inspect.isclass(thing):
        parts += members(thing)
    if thing is jaxfit.curve_fit:
        parts += ["**The full result** is a `Fit`. " + markdown(CurveFit.__doc__).split("\n\n")[1]]
        parts += members(CurveFit)
    return parts


def page():
    parts = [OPENING.rstrip()]
    for module in MODULES:
        parts += [f"## {module.__name__}", module.__doc__]
        for name, thing in public():
            if name.rpartition(".")[0] == module.__name__:
                parts += entry(name, thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
