"""Choose the best of several models for each series."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from jaxfit.api.curve_fit import curve_fit
from jaxfit.api.from_lmfit import is_lmfits
from jaxfit.api.host_work import only_on_host
from jaxfit.api.parameters import own_names
from jaxfit.components.model import Model
from jaxfit.components.parameters import matching
from jaxfit.io.containers import Data
from jaxfit.public import public
from jaxfit.results.frames import as_frame
from jaxfit.results.function import CurveFit
from jaxfit.results.summary import STATUS_NAMES, labelled
from jaxfit.results.warning import silenced, warn

# BIC's penalty grows where a model has fewer points than this for each parameter.
_FEW_POINTS = 10
_BY_NAME = "p0", "bounds", "fixed", "tied", "shared"


@public
@dataclasses.dataclass(frozen=True, repr=False)
class ModelChoice:
    """What `select` returns.

    Attributes:
        best: The name of the best model for each series. It is None if none could be fitted.
        weights: For each name, that model's share of `exp(-criterion / 2)` in each series.
        fits: For each name, the result of `curve_fit`.
        by: The criterion.

    >>> from jaxfit.models import Polynomial
    >>> x = np.arange(32.0)
    >>> y = x + np.random.default_rng(0).normal(size=32)
    >>> chosen = jaxfit.select({"flat": Polynomial(0), "line": Polynomial(1)}, x, y)
    >>> float(chosen.weights["line"].round(3))
    1.0
    """

    best: Any
    weights: Mapping[str, Any]
    fits: Mapping[str, CurveFit]
    by: str

    def to_frame(self, library: str = "pandas") -> Any:
        """Return a row for each series: `best`, and each model's criterion, weight and status."""
        columns = {"best": np.array(self.best, object)}
        for name, fit in self.fits.items():
            columns[f"{name}_{self.by}"] = _criterion(fit, self.by)
            columns[f"{name}_weight"] = self.weights[name]
            columns[f"{name}_status"] = STATUS_NAMES[fit._table["status"].ravel()]
        columns = labelled(fit.labels, fit.shape, columns) | columns
        return as_frame({name: np.ravel(values) for name, values in columns.items()}, library)

    def __repr__(self) -> str:
        best = np.ravel(self.best).tolist()
        counts = (f"{name} in {best.count(name):,}" for name in self.fits)
        return f"Choice by {self.by.upper()} among {len(best):,} series: {', '.join(counts)}"


@only_on_host("curve_fit for each model")
def select(
    models: Mapping[str, Callable],
    x: Data,
    y: Data,
    by: Literal["bic", "aic", "aicc"] = "bic",
    **options: Any,
) -> ModelChoice:
    """Fit each model, and choose for each series the one with the lowest criterion.

    A model is judged by the fit that it has reached, whatever its status. It is not chosen if it
    leaves no degree of freedom. One without `p0` is searched.

    Args:
        models: Whatever `curve_fit` takes as `f`, by name.
        x, y: Its `xdata` and `ydata`.
        by: `"bic"`, whose penalty is raised if the points are few; `"aic"`, which more readily
            takes the larger model; or `"aicc"`, the AIC for few points. Each follows the `loss`.
        options: Those of `curve_fit`. What goes by parameter name applies to the models that have
            that name.

    >>> from jaxfit.models import Polynomial
    >>> x = np.arange(32.0)
    >>> y = np.array([0 * x, x]) + np.random.default_rng(0).normal(size=(2, 32))
    >>> jaxfit.select({"flat": Polynomial(0), "line": Polynomial(1)}, x, y).best.tolist()
    ['flat', 'line']
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError(f"models is {models!r}; expected a dict of models by name")
    if by not in ("bic", "aic", "aicc"):
        raise ValueError(f"by is {by!r}; expected 'bic', 'aic' or 'aicc'")
    each = _options_of_each(models, options | {"return_fit": True})
    with silenced():  # Some of the models are expected to fail.
        fits = {name: curve_fit(f, x, y, **each[name]) for name, f in models.items()}
    criteria = np.array([_criterion(fit, by) for fit in fits.values()])
    criteria = np.where(np.isnan(criteria), np.inf, criteria)
    criteria = criteria.clip(-1e300)  # The criterion of an exact fit is minus infinity.
    is_chosen = np.isfinite(criteria).any(axis=0)
    with np.errstate(invalid="ignore"):
        weights = np.exp((criteria.min(axis=0) - criteria) / 2)
        weights /= weights.sum(axis=0)
    names = np.fromiter([*fits, None], object)
    place = np.where(is_chosen, criteria.argmin(axis=0), -1)
    best = names[place[()]]
    _warn_of_doubts(fits, place)
    return ModelChoice(best, dict(zip(fits, weights, strict=True)), fits, by)


def _criterion(fit: CurveFit, by: str) -> Float[np.ndarray, "*batch"]:
    """Return each series' criterion. It is infinite where the model has no degree of freedom."""
    table = fit._table
    n, k = table["points"], table["free_parameters"]
    with np.errstate(all="ignore"):
        if by == "aicc":
            criterion = table["aic"] + 2 * k * (k + 1) / np.maximum(n - k - 1, 0)
        elif by == "bic":
            # If the noise is taken from the residuals, a needless parameter lowers `n log(sse)` by
            # about `n / (n - k)`, and not by 1.
            excess = np.maximum(n / (n - k) - _FEW_POINTS / (_FEW_POINTS - 1), 0)
            criterion = table["bic"] + k * np.log(n) * np.where(table["absolute_sigma"], 0, excess)
        else:
            criterion = table["aic"]
    return np.where((table["dof"] > 0) & (n > k), criterion, np.inf)


def _warn_of_doubts(fits: Mapping[str, CurveFit], place: Int[np.ndarray, "*batch"]) -> None:
    """Warn where no model was chosen, or where the chosen model's fit has not converged."""
    doubts = []
    if none := np.count_nonzero(place < 0):
        doubts.append(
            f"No model could be fitted with points to spare in {none:,} of {place.size:,} series, "
            "whose `best` is None."
        )
    for i, (name, fit) in enumerate(fits.items()):
        if count := np.count_nonzero((place == i) & ~fit.converged):
            doubts.append(f"{name!r} is best, but has not converged, in {count:,} series.")
    if doubts:
        warn(" ".join([*doubts, "The statuses of the `fits` say why."]))


def _options_of_each(models: Mapping[str, Callable], options: dict[str, Any]) -> dict[str, dict]:
    """Give each model the options for the names that it has.

    A name that no model has is an error.
    """
    each = {name: dict(options) for name in models}
    names = {name: _names_of(f) for name, f in models.items()}
    for argument in _BY_NAME:
        given = options.get(argument)
        if argument == "shared" and given is not None:
            given = dict.fromkeys([given] if isinstance(given, str) else given)
        if not isinstance(given, Mapping) or is_lmfits(given, "Parameters"):
            continue
        for key in (key for key in given if not any(matching(x, key) for x in names.values())):
            raise ValueError(f"{argument} names {key!r}; expected a parameter of one of the models")
        for name, own in each.items():
            kept = {key: value for key, value in given.items() if matching(names[name], key)}
            own[argument] = list(kept) if argument == "shared" else kept
    for name, own in each.items():
        if own.get("p0") is None or (isinstance(own["p0"], Mapping) and not own["p0"]):
            own["p0"] = None
            own.setdefault("search", not isinstance(models[name], Model))
    return each


def _names_of(f: Any) -> tuple[str, ...]:
    return tuple(f.param_names) if is_lmfits(f, "Model") else own_names(f)
