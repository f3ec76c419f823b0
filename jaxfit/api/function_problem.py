"""Build the problem of `curve_fit`: which parameters are eliminated, and what proposes starts."""

import dataclasses
import functools
import types
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from jaxfit.api import roles
from jaxfit.api.curve_data import CurveData, without_gaps
from jaxfit.api.parameters import GivenParameters
from jaxfit.api.problem import FitProblem
from jaxfit.api.sampled import above_nyquist, centring
from jaxfit.api.scipy_call import ScipyKeywords
from jaxfit.api.verified import fit_verified
from jaxfit.batch.options import Options
from jaxfit.batch.plan import group_codes
from jaxfit.batch.progress import telling_of_compiling
from jaxfit.batch.starts import MemberStarts, Starts
from jaxfit.batch.workers import without_mesh
from jaxfit.components.centred import Centred
from jaxfit.components.model import Model
from jaxfit.components.parameters import ParameterMap
from jaxfit.functions import adapting
from jaxfit.functions.adapting import Tracing
from jaxfit.functions.function import Function, OwnColumns
from jaxfit.functions.separated import Separated
from jaxfit.functions.traced import TracedModel
from jaxfit.functions.untraced import JacobianSource, UntracedModel
from jaxfit.io.arrays import Indices
from jaxfit.io.batch import Batch
from jaxfit.results.centred_report import CentredReport
from jaxfit.results.fields import Report
from jaxfit.results.function import CurveFit, FunctionCurve
from jaxfit.results.function_report import FunctionReport
from jaxfit.search.general.size import SEARCH_EFFORT, read_count
from jaxfit.search.mirrors import MIRROR_IMAGES, PositiveImages
from jaxfit.search.multistart import Search
from jaxfit.search.second_starts import (
    tries_of_failed_fits,
)
from jaxfit.search.second_try import SecondTry
from jaxfit.solver.loss import POISSON
from jaxfit.solver.types import is_inside_jax
from jaxfit.tracing.as_fitted import AsFitted
from jaxfit.tracing.linear_sets import Linearity
from jaxfit.tracing.linearity import conflicts_of, vanishes_with

if TYPE_CHECKING:  # The searches are imported by the fits that make one.
    from jaxfit.search.general.lowest import LowestMinimum
    from jaxfit.search.general.searching import Screening
    from jaxfit.search.peaks.counting import SupportedPeaks

# An integrator's noise is the square of its step for differences. A fit's `tol` has to be this many
# times that noise, or the fit would stall.
_TOL_IN_NOISES = 1e5


@dataclasses.dataclass(frozen=True, kw_only=True)
class CurveFitCall:
    """A call of `curve_fit` that has been read and checked."""

    f: AsFitted
    given: GivenParameters
    data: CurveData
    options: Options
    scipy: ScipyKeywords
    search: bool | int
    eliminate: bool
    omits_gaps: bool
    """Whether missing points must be removed, since the function looks across its points."""
    optional: tuple[str, ...] = ()
    """The parameters of the peaks that a series has only if its data support them."""
    uncentred: "CurveFitCall | None" = None
    """The call as it was read, if this call fits a `Centred` model in its place."""

    @property
    def as_read(self) -> CurveData:
        """The data with the caller's own parameters."""
        return (self.uncentred or self).data

    def for_its_x(self) -> "CurveFitCall":
        """Put a group's dates on one clock, and suit a ready-made model to where its data lie."""
        data, model = self.data, self.given.model
        groups = group_codes(data.batch.grouped(self.options.groups), data.batch.shape)
        if groups is not None:
            data = data._replace(batch=data.batch.on_one_clock(groups))
        if model is None:
            return self if groups is None else dataclasses.replace(self, data=data)
        call = dataclasses.replace(self, data=(data := above_nyquist(model, data, groups)))
        if (centred := centring(model, data, groups)) is None:
            return call
        f = AsFitted(centred.model)
        terms = dataclasses.replace(data.terms, function=centred.parameters.holding(f))
        # In float32, x would have lost its digits before the origin was subtracted. Inside JAX the
        # precision is the caller's, and a known x is centred before it is narrowed.
        dtype = self.options.dtype if is_inside_jax() else "float64"
        return dataclasses.replace(
            call,
            f=f,
            given=self.given._replace(model=centred.model),
            data=data._replace(terms=terms, parameters=centred.parameters),
            options=dataclasses.replace(
                self.options, trace_coefficients=self.options.trace, dtype=dtype
            ),
            uncentred=call,
        )

    def fit(self) -> CurveFit:
        """Fit every series."""
        with without_mesh(), telling_of_compiling(self.options.progress):
            result = cast("CurveFit", fit_verified(self.trace, self.problem))
            if not (isinstance(self.f.function, types.FunctionType) or self.given.model):
                self.data.leave_real_numbers(result.popt)
        self.f.seal()
        self.data.parameters.ties.seal()
        if self.uncentred:
            self.uncentred.f.seal()
        return result

    def trace(self, may_recall: bool) -> Tracing:
        """Trace the function in all its parameters."""
        data = self.data
        parameters = data.parameters.map
        terms = self._terms
        model = TracedModel(
            function=terms,
            keys=data.batch.predictor_names,
            p=len(parameters.names),
            dtype=self.options.precision,
            length=int(data.batch.y.lengths.max()),
            whole=bool(self.given.model and self.given.model._integrates) and not terms.complex,
            is_built_in=self._has_own_columns and cast("Model", self.given.model)._is_built_in,
        )
        if is_inside_jax():
            return adapting.trace_inside_jax(model)
        layout = terms.form, terms.leading, terms.complex, data.image
        if isinstance(terms, OwnColumns):
            key = model.keys, model.p, model.dtype, model.length, layout
            return adapting.trace_ready_made(model, (terms.model, *key), may_recall)
        cache_key = adapting.key_of(model, self.f, detail=(parameters, layout))
        if may_recall and (tracing := adapting.recall(model, cache_key)):
            return tracing
        shares_times = data.batch.shares_times and self._without_gaps is None
        return adapting.trace(
            model, data.probe, data.batch.y.lengths, shares_times=shares_times, key=cache_key
        )

    def problem(self, tracing: Tracing, uses_trace: bool) -> FitProblem:
        """Return the problem to fit: by the trace if `uses_trace`, and otherwise by calling `f`."""
        data = self.data
        traced = tracing.model if uses_trace else None
        groups = group_codes(data.batch.grouped(self.options.groups), data.batch.shape)
        parameters = self._roles(tracing, traced is not None and self.eliminate, groups)
        starts = data.parameters.starts
        if groups is not None:
            starts = roles.group_starts(starts, parameters, groups)
        is_global = isinstance(starts, MemberStarts)
        # A member of a global fit needs no points of its own for the shared parameters.
        min_dof = -int(starts.shared.sum()) if is_global else 0
        model = self._model(traced, parameters, min_dof)
        if (
            isinstance(model, UntracedModel)
            and tracing.obstacle.integrates
            and model.jacobian_source.step is None
        ):
            source = dataclasses.replace(model.jacobian_source, step=tracing.obstacle.step)
            model = dataclasses.replace(model, jacobian_source=source)
        derivatives = _derivatives_of(model)
        curve, report = self._reporting(parameters, derivatives)

        tries: list[SecondTry] = [] if is_global else [*MIRROR_IMAGES, PositiveImages()]
        if groups is None and len(parameters.stepped) > len(parameters.held):
            unreduced = None
            # That is a second program, which only the host can compile when a series needs it.
            if parameters.eliminated and not is_inside_jax():
                unreduced = self._model(traced, dataclasses.replace(parameters, eliminates=False))
            tries[:0] = tries_of_failed_fits(
                model,
                unreduced,
                len(parameters.stepped),
                self.options,
                patient=not (self.scipy.maxfev or self.scipy.max_nfev),
                integrates=tracing.obstacle.integrates,
            )
        search: Search | None
        thorough = dataclasses.replace(self, search=True)
        everywhere = functools.partial(thorough._search, tracing, model, parameters, is_global)
        if self.optional:
            search, tries = self._supported_peaks(model, parameters, starts), []
            model = cast("TracedModel", search.search.model)
        elif search := self._search(tracing, model, parameters, is_global):
            searched = search.stages[0].model
            if isinstance(model, TracedModel) and self.eliminate and not is_global:
                # The search and the fit then share one program.
                model = cast("TracedModel", searched)
        options = self.options
        is_jacobian_inexact = derivatives == "differences" if traced is None else traced.iterates
        if tracing.obstacle.integrates:
            options = options.with_default_tol(_TOL_IN_NOISES * tracing.obstacle.step**2)
        elif is_jacobian_inexact:
            options = options.by_differences()
        sees_gaps = traced is None or not model.traits.pointwise
        return FitProblem(
            model=model,
            starts=roles.boxed(starts, parameters),
            data=((self._without_gaps if sees_gaps else None) or data).batch,
            options=options,
            kind=CurveFit,
            curve=curve,
            report=report,
            eliminated=parameters.eliminated,
            search=search,
            search_everywhere=None if self.search or self.optional else everywhere,
            tries=tuple(tries),
            effort=SEARCH_EFFORT if search else 1,
            terms=data.terms,
            has_own_step=self.scipy.epsfcn is not None or self.scipy.diff_step is not None,
        )

    @functools.cached_property
    def _terms(self) -> Function:
        """The function to fit.

        With a tie, which is user's code, even a ready-made model is traced.
        """
        terms = self.data.terms
        if not self._has_own_columns or self.data.parameters.ties.formulas:
            return terms
        return OwnColumns(**vars(terms), model=cast("Model", self.given.model))

    @property
    def _has_own_columns(self) -> bool:
        terms, model = self.data.terms, self.given.model
        return bool(model and model._has_columns) and not (terms.complex or terms.form == "given")

    @functools.cached_property
    def _without_gaps(self) -> CurveData | None:
        return without_gaps(self.data) if self.omits_gaps else None

    def _roles(self, tracing: Tracing, eliminates: bool, groups: Indices | None) -> ParameterMap:
        parameters = dataclasses.replace(self.data.parameters.map, eliminates=eliminates)
        if not eliminates and groups is None:
            return parameters
        linearity = self._linearity(tracing.model)
        if groups is not None and self.given.shared is None:
            is_traced = tracing.model is not None
            parameters = roles.sharing_the_nonlinear(parameters, linearity, is_traced=is_traced)
        return roles.with_linear(parameters, linearity)

    def _linearity(self, traced: TracedModel | None) -> Linearity:
        """Find the linear parameters, from the components, the function's program or its values."""
        if isinstance(self._terms, OwnColumns):
            return self._terms.linearity
        if traced is not None:
            return conflicts_of(traced.staged(), traced.p)
        probe = self.data.probe.compacted()

        def values(params: np.ndarray) -> np.ndarray:
            return self._terms.on_host(jax.tree.map(np.copy, probe.t))(params)

        with jax.enable_x64(True), np.errstate(all="ignore"):
            free = self.data.parameters.map.where(lambda one: one.free)
            return Linearity.by_sampling(values, probe.params[0], probe.lower, probe.upper, free)

    def _model(
        self, traced: TracedModel | None, parameters: ParameterMap, min_dof: int = 0
    ) -> TracedModel | UntracedModel:
        """Return the model with the given parameters eliminated."""
        settings: dict[str, Any] = {
            "min_dof": min_dof,
            "held": parameters.held,
            "covariance": self.data.covariance,
            "bounded": parameters.bounded,
        }
        if traced is None:
            source = self.scipy.jacobian_source(self.data)
            return UntracedModel(function=self.data.terms, m=0, jacobian_source=source, **settings)
        if not (linear := parameters.eliminated):
            return dataclasses.replace(traced, **settings)
        homogeneous = vanishes_with(traced.staged(), traced.p, linear)
        terms = cast("Function", traced.function)
        terms = dataclasses.replace(terms, linear=linear, homogeneous=homogeneous)
        return traced.variant(linear, function=terms, p=len(parameters.stepped), **settings)

    def _search(
        self,
        tracing: Tracing,
        model: TracedModel | UntracedModel,
        parameters: ParameterMap,
        is_global: bool,
    ) -> "LowestMinimum | None":
        """Return a search for the lowest minimum, or for the starts that the model lacks."""
        given = self.data.parameters
        # A linear parameter that lacks a start has no need of one, if it is eliminated.
        if not (self.search or given.lacking[list(parameters.stepped)].any()):
            return None
        if is_inside_jax():
            name = next(parameters.names[j] for j in parameters.stepped if given.lacking[j])
            raise ValueError(
                f"p0 has no start for {name!r}, and a search for one needs the host; expected a "
                "start inside JAX for every parameter that is not eliminated"
            )
        from jaxfit.search.general.lowest import LowestMinimum
        from jaxfit.search.general.ordering import Ordering

        # The search eliminates all that it can, and takes a global fit's members one by one.
        searched = given.map.marked(shared=())
        if isinstance(model, UntracedModel):
            model, searched = _separated(model, self.data.terms, searched, self.data.batch)
        elif is_global or not self.eliminate:
            searched = roles.with_linear(searched, self._linearity(tracing.model))
            model = self._model(tracing.model, searched)
        else:
            searched = parameters
        stepped = list(searched.stepped)
        is_free = given.map.is_free
        if not is_free[stepped].any():
            return None  # There is only one minimum.
        everywhere = self._screening(model, searched)
        has_start = bool((is_free & given.started).any())
        stages = []
        if given.lacking.any() and (has_start or not self.search):
            stages.append(dataclasses.replace(everywhere, drawn=given.lacking[stepped]))
        if self.search:
            count = read_count(self.search)
            drawn = is_free[stepped]
            stages.append(
                dataclasses.replace(everywhere, drawn=drawn, count=count, has_start=has_start)
            )
        ordering = Ordering()
        if (ready := self.given.model) is not None:
            ordering = Ordering.of(ready, parameters, given.ties, given.starts, given.started)
        return LowestMinimum(
            stages=tuple(stages), places=np.argsort(searched.order), ordering=ordering
        )

    def _screening(
        self, model: TracedModel | UntracedModel, parameters: ParameterMap
    ) -> "Screening":
        from jaxfit.search.general.searching import Screening

        stepped = parameters.named(parameters.stepped)
        presets = self.given.model._presets if self.given.model else {}
        at_zero = tuple(j for j, name in enumerate(stepped) if name in presets)
        terms = Separated(function=self._terms, parameters=parameters)
        return Screening.of(model, terms, len(stepped), self.data.batch, at_zero)

    def _supported_peaks(
        self, model: TracedModel | UntracedModel, parameters: ParameterMap, starts: Starts
    ) -> "SupportedPeaks":
        """Return the search that counts peaks, or raise if the call does not allow one."""
        from jaxfit.search.peaks.counting import SupportedPeaks
        from jaxfit.search.peaks.growing import are_alike

        stepped = list(parameters.stepped)
        # The peaks' starts are close, and need no shorter steps.
        close = dataclasses.replace(model, bounded=False)
        search = self._screening(close, parameters)
        is_optional = np.isin(parameters.names, self.optional)
        drawn = self.data.parameters.lacking[stepped]
        slots = search.slots and search.slots.among(is_optional[stepped] & drawn)
        own = roles.boxed(starts, parameters).without(parameters.eliminated)
        if (
            slots is None
            or len(slots.columns) != sum(name.endswith("_center") for name in self.optional)
            or not are_alike(slots, own, drawn).all()
            or self.options.groups is not None
        ):
            raise ValueError(
                "Peaks has n='auto', which finds like peaks in lone series of real, independent "
                "points; expected a number for n if there are groups, ties, starts for centres, "
                "fixed heights or bounds that tell peaks apart, or if the shape is no plain peak"
            )
        follows_peaks = is_optional & np.isin(parameters.names, list(self.given.presets or ()))
        follows_peaks &= parameters.is_free
        return SupportedPeaks(
            dataclasses.replace(search, slots=slots, drawn=drawn), follows_peaks[stepped]
        )

    def _reporting(
        self, parameters: ParameterMap, derivatives: str
    ) -> tuple[FunctionCurve, Report]:
        """Return the curve and the report of the result, in which no origin is a parameter."""
        call = self.uncentred or self
        own = parameters.parameters[: len(call.data.parameters.map.names)]
        parameters = (
            dataclasses.replace(parameters, parameters=own) if self.uncentred else parameters
        )
        curve = call._curve(parameters, derivatives)
        report = FunctionReport(
            parameters=parameters,
            reported=curve.parameters,
            ties=call.data.parameters.ties,
            derivation=self.given.derivation,
            covariance=self.data.covariance,
            has_order=self.data.terms.form != "given",
            optional=tuple(parameters.place(name, "Peaks") for name in self.optional),
        )
        if not isinstance(model := self.given.model, Centred):
            return curve, report
        return dataclasses.replace(curve, centred=model.centred), CentredReport(model, report)

    def _curve(self, parameters: ParameterMap, derivatives: str) -> FunctionCurve:
        """Return what the result knows of the model. Its estimates include the tied parameters."""
        data = self.data
        model = self.given.model
        return FunctionCurve(
            time_unit=data.batch.time_unit,
            f=self.f if model else data.parameters.with_integers(self.f),
            names=parameters.names,
            linear=tuple(j for j in parameters.eliminated if not parameters.parameters[j].bounded),
            eliminated=parameters.eliminated,
            form=data.terms.form,
            derivatives=derivatives,
            fixed=parameters.where(lambda one: one.fixed),
            leading=data.terms.leading,
            counts=self.options.loss == POISSON,
            tied=parameters.where(lambda one: one.tied),
            shared=parameters.where(lambda one: one.shared),
            derived=self.given.derivation.names if self.given.derivation else (),
            recipe=model._recipe if model and model._is_built_in else (),
            image=data.image,
            quantities=data.quantities,
        )


def _separated(
    model: UntracedModel, terms: Function, parameters: ParameterMap, batch: Batch
) -> tuple[UntracedModel, ParameterMap]:
    """Eliminate what seems linear, for a search only. A wrong guess can only give worse starts."""
    from jaxfit.search.general.dimensions import Specimen

    p = len(parameters.names)
    if (specimen := Specimen.of(terms, p, batch)) is not None:
        values = terms.on_host(specimen.t)
        free = parameters.where(lambda one: one.free)
        with np.errstate(all="ignore"):
            linearity = Linearity.by_sampling(
                values, specimen.params[0], np.zeros(p), np.ones(p), free
            )
        parameters = roles.with_linear(parameters, linearity)
    changes: dict[str, Any] = {"m": len(parameters.eliminated), "held": parameters.held}
    function = Separated(function=terms, parameters=parameters)
    return dataclasses.replace(
        model, function=function, jacobian_source=JacobianSource(), **changes
    ), parameters


def _derivatives_of(model: TracedModel | UntracedModel) -> str:
    if isinstance(model, UntracedModel):
        return "differences" if model.jacobian_source.jacobian is None else "jac"
    return "differences" if model.mode is None else "autodiff"
