"""Read lmfit's models and parameters. lmfit itself is never imported here."""

import contextlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.api.expressions import Evaluator, Expression
from jaxfit.api.parameters import GivenParameters, own_names
from jaxfit.components.derivation import Derivation
from jaxfit.components.formula import Formula

# Among a model's values, the keys of a dict of predictors. No parameter can have this name.
_PREDICTORS = "names of predictors"


def is_lmfits(value: Any, kind: str) -> bool:
    """Whether a value is an instance of lmfit's class with this name."""
    return isinstance(value, getattr(sys.modules.get("lmfit"), kind, ()))


def as_parameters(p0: Any) -> list[Any] | None:
    """Return lmfit's `Parameters` for all series, or for each, if that is what `p0` holds."""
    each = list(p0) if isinstance(p0, list | tuple) and p0 else [p0]
    return each if all(is_lmfits(one, "Parameters") for one in each) else None


def read_lmfit(f: Any, given: GivenParameters) -> tuple[Callable, GivenParameters]:
    """Return a plain function, and its parameters with all that lmfit's objects say.

    The function takes the model's own parameters, and then any others that they follow from.
    """
    is_model = is_lmfits(f, "Model")
    listed = as_parameters(given.p0)
    each = listed or [f.make_params()]
    first = each[0]
    _check_alike(each)
    needed = _arguments(f, first) if is_model else own_names(f)
    for name in needed:
        if name not in first:
            raise ValueError(f"the Parameters lack {name!r}; expected each of {tuple(needed)}")
    formulas = _Formulas(first)
    sources = {x for name in first for x in formulas.sources(name)}
    unused = sources - {x for name in needed for x in formulas.sources(name)}
    for name in first:
        if name in unused and first[name].vary:
            raise ValueError(f"{name!r} varies, and the model does not use it; expected vary=False")
    names = (*needed, *(name for name in first if name in sources and name not in needed))
    plain = [name for name in names if not first[name].expr]

    def of_each(name: str, attribute: str) -> Any:
        values = [float(getattr(one[name], attribute)) for one in each]
        return values[0] if len(set(values)) == 1 else np.array(values)

    values = {name: of_each(name, "value") for name in plain}
    free = [name for name in plain if first[name].vary]
    limits = {name: (of_each(name, "min"), of_each(name, "max")) for name in free}
    starts = {
        name: np.clip(values[name], *limits[name])  # lmfit also clips its starts to the bounds.
        for name in free
        if np.isfinite(values[name]).all()
    }
    own_fixed = {name: values[name] for name in plain if name not in free}
    own_ties = {name: formulas.formula(name) for name in names if first[name].expr}
    derived = {name: formulas.formula(name) for name in first if name not in names}
    overridden = {*(given.fixed or ()), *(given.tied or ())}

    def merged(own: dict[str, Any], of_caller: Mapping[str, Any] | None) -> dict[str, Any] | None:
        kept = {name: x for name, x in own.items() if name not in overridden}
        return kept | dict(of_caller or {}) or None

    given = given._replace(
        p0=starts if listed else given.p0,
        names=names,
        limits=limits,
        presets={} if listed else starts,
        fixed=merged(own_fixed, given.fixed),
        tied=merged(own_ties, given.tied),
        derivation=_derivation(names, derived),
    )
    if is_model:
        return _function(f, first, names), given
    return (lambda x, *params: f(x, *params[: len(needed)])), given


def _check_alike(each: Sequence[Any]) -> None:
    for place, other in enumerate(each[1:], 1):
        for name in dict.fromkeys([*each[0], *other]):
            kinds = [(x[name].vary, x[name].expr) if name in x else None for x in (each[0], other)]
            if kinds[0] != kinds[1]:
                raise ValueError(
                    f"p0[{place}] differs from p0[0] in the `vary` or `expr` of {name!r}; expected "
                    "only values and bounds to differ"
                )


class _Formulas:
    """Each parameter as a function of those that have no expression."""

    def __init__(self, parameters: Any) -> None:
        self._parameters = parameters
        symbols = parameters._asteval.symtable  # lmfit's manual says to add functions here.
        self._expressions = {
            name: Expression.of(one.expr, parameters, symbols, repr(name))
            for name, one in parameters.items()
            if one.expr
        }

    def sources(self, name: str) -> list[str]:
        if name not in self._expressions:
            return [name]
        return list(
            dict.fromkeys(x for y in self._expressions[name].names for x in self.sources(y))
        )

    def formula(self, name: str) -> Formula:
        evaluate = self._evaluator(name)
        sources = tuple(self.sources(name))
        return Formula(
            function=lambda *values: evaluate(dict(zip(sources, values, strict=True))),
            by_position=sources,
            by_keyword=(),
        )

    def _evaluator(self, name: str) -> Evaluator:
        if name not in self._expressions:
            return lambda values: values[name]
        names, evaluate = self._expressions[name]
        parts = {one: self._evaluator(one) for one in names}
        lower = self._parameters[name].min
        upper = self._parameters[name].max

        def value(values: Mapping[str, Any]) -> Any:
            result = evaluate({one: part(values) for one, part in parts.items()})
            is_bounded = lower > -np.inf or upper < np.inf
            return np.clip(result, lower, upper) if is_bounded else result  # As lmfit does.

        return value


def _derivation(names: tuple[str, ...], formulas: dict[str, Formula]) -> Derivation:
    def derived(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if not isinstance(values[names[0]], np.ndarray | np.generic):  # One series, inside JAX.
            return {name: formula(values) for name, formula in formulas.items()}
        return {name: of_batch(formula, values) for name, formula in formulas.items()}

    def of_batch(formula: Formula, values: Mapping[str, np.ndarray]) -> np.ndarray:
        shape = np.broadcast_shapes(*(values[name].shape for name in formula.names))
        own = {name: np.broadcast_to(values[name], shape) for name in formula.names}
        return formula.for_batch(own, shape)(own)

    return Derivation(parameters=names, names=tuple(formulas), function=derived)


def _arguments(model: Any, parameters: Any) -> tuple[str, ...]:
    """Return the names of the parameters that the model's functions take."""
    if is_lmfits(model, "CompositeModel"):
        both = (*_arguments(model.left, parameters), *_arguments(model.right, parameters))
        return tuple(dict.fromkeys(both))
    return tuple(_keywords(model, parameters).values())


def _keywords(model: Any, parameters: Any) -> dict[str, str]:
    """Name the parameter for each keyword. As in lmfit, one without the prefix may serve."""
    keywords = {}
    own = [name.removeprefix(model.prefix) for name in model.param_names]
    roots = model._param_root_names or own
    taken = [*roots, *(model._func_allargs or ())]
    if model._func_haskeywords and not hasattr(model, "astcode"):  # lmfit then passes them all.
        taken += [name.removeprefix(model.prefix) for name in parameters]
    for keyword in dict.fromkeys(taken):
        name = model.prefix + keyword
        if name not in parameters and keyword in parameters:
            name = keyword
        is_parameter = keyword in roots or name in parameters
        if is_parameter and keyword not in (*model.independent_vars, *model.opts):
            keywords[keyword] = name
    return keywords


def _settings(model: Any) -> set[str]:
    """Name the arguments that lmfit lists as independent but sets, like a step's `form`."""
    if is_lmfits(model, "CompositeModel"):
        return _settings(model.left) | _settings(model.right)
    defaults = getattr(model, "independent_vars_defvals", {})
    return {
        *model.opts,
        *(name for name, x in defaults.items() if x is not inspect.Parameter.empty),
    }


def _function(model: Any, parameters: Any, names: tuple[str, ...]) -> Callable:
    variables = [name for name in model.independent_vars if name not in _settings(model)]
    variables = variables or model.independent_vars[:1]
    evaluate = _evaluator(model, parameters, variables)
    leaves = [(x.prefix, x._func_allargs, x._func_haskeywords) for x in model.components]

    def f(x: Any, *params: Any) -> Any:
        values = dict(zip(names, params, strict=True))
        if isinstance(x, Mapping):
            for key in (key for key in x if key not in variables and key not in names):
                if not any(
                    any_key or key.removeprefix(prefix) in own for prefix, own, any_key in leaves
                ):
                    raise ValueError(f"xdata has {key!r}, which no function of the model takes")
            return evaluate(values | dict(x) | {_PREDICTORS: tuple(x)})
        if len(variables) > 1 and len(x) != len(variables):
            raise ValueError(f"the model needs {variables}; expected xdata to be a dict of these")
        return evaluate(values | dict(zip(variables, x if variables[1:] else [x], strict=True)))

    return f


def _evaluator(model: Any, parameters: Any, variables: list[str]) -> Evaluator:
    for method in ("eval", "make_funcargs", "_residual", "fit"):
        kind = next(x for x in type(model).__mro__ if method in vars(x))
        if not kind.__module__.startswith("lmfit."):
            raise ValueError(
                f"{kind.__name__} has its own `{method}`, which jaxfit cannot honour; expected "
                "lmfit's. Pass a function that gives what is to be fitted."
            )
    if is_lmfits(model, "CompositeModel"):
        left, right = (_evaluator(x, parameters, variables) for x in (model.left, model.right))
        join = model.op
        return lambda values: join(left(values), right(values))
    keywords = _keywords(model, parameters)
    keywords |= {name: name for name in variables if name in model.independent_vars}
    function = model.func
    takes = inspect.signature(function).parameters
    options = {
        name: x for name, x in model.opts.items() if name in takes or model._func_haskeywords
    }
    if hasattr(model, "astcode"):  # An ExpressionModel, whose interpreter cannot be traced.
        with contextlib.suppress(ValueError, SyntaxError):
            expression = Expression.of(model.expr, keywords, model.asteval.symtable, model.name)
            return lambda values: expression.evaluate({k: values[x] for k, x in keywords.items()})
    prefix = model.prefix
    takes_any = model._func_haskeywords
    own = set(takes)

    def evaluate(values: Mapping[str, Any]) -> Any:
        # As in lmfit, a predictor takes the place of an option or a default of that name.
        predictors = {key.removeprefix(prefix): values[key] for key in values.get(_PREDICTORS, ())}
        arguments = options | {keyword: values[name] for keyword, name in keywords.items()}
        return function(
            **arguments | {k: x for k, x in predictors.items() if takes_any or k in own}
        )

    return evaluate
