"""Step rules by name."""

import inspect

from jaxfit import steps
from jaxfit.steps.choose import Step
from jaxfit.steps.optax_adapter import is_optimizer

BUILT_IN = {
    "lm": steps.LevenbergMarquardt,
    "gauss-newton": steps.GaussNewton,
    "newton": steps.Newton,
    "backtracking": steps.Backtracking,
    "barzilai-borwein": steps.BarzilaiBorwein,
    "dogleg": steps.Dogleg,
    "geodesic": steps.Geodesic,
    "conjugate-gradient": steps.ConjugateGradient,
}
# The rows of `compare` on a file, unless others are asked for.
USUAL = tuple(BUILT_IN)[:5]
_OTHER_NAMES = {
    "levenberg-marquardt": "lm",
    "gn": "gauss-newton",
    "bb": "barzilai-borwein",
    "cg": "conjugate-gradient",
}
_DEFAULT_RATE = 0.05


def rule_or_tuned(text: str) -> Step | steps.Tuned:
    """Also read `NAME:NUMBER,NUMBER,...`, whose numbers are to be tried."""
    if "," not in text:
        return rule_named(text)
    name, _, numbers = text.replace("=", ":").partition(":")
    rules = {number: rule_named(f"{name}:{number or '?'}") for number in numbers.split(",")}
    by_value = {float(number): rule for number, rule in rules.items()}
    return steps.Tuned(by_value.__getitem__, sorted(by_value))


def rule_named(text: str) -> Step:
    """Read `NAME` or `NAME:NUMBER`, where the number is an epsilon or a learning rate."""
    name, _, number = text.lower().replace("=", ":").partition(":")
    name = _OTHER_NAMES.get(name.replace("_", "-"), name.replace("_", "-"))
    try:
        size = float(number) if number else None
    except ValueError:
        raise ValueError(f"--step is {text!r}; expected a number after the colon") from None
    if name in BUILT_IN and size is None:
        return BUILT_IN[name]()
    if name == "fixed" and size is not None:
        return steps.FixedStep(size)
    import optax

    make = getattr(optax, name.replace("-", "_"), None)
    if inspect.isfunction(make) and "learning_rate" in inspect.signature(make).parameters:
        rate = _DEFAULT_RATE if size is None and name != "lbfgs" else size
        if is_optimizer(optimizer := make(learning_rate=rate)):
            return optimizer
    raise ValueError(
        f"--step is {text!r}; expected {', '.join(BUILT_IN)}, fixed:EPSILON, lbfgs, or another "
        "Optax optimizer with its learning rate, such as adam:0.05"
    )
