"""Read the data of `curve_fit`: any `xdata`, real or complex values, and either kind of `sigma`."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.api.images import Mesh
from jaxfit.api.parameters import GivenParameters, Parameters
from jaxfit.functions.adapting import Probe
from jaxfit.functions.first_call import quick_result
from jaxfit.functions.function import Function
from jaxfit.io.arrays import as_rows, namespace, shaped_like
from jaxfit.io.batch import Batch, by_rows
from jaxfit.io.clock import Clock
from jaxfit.io.complex_data import end_to_end, is_complex, part_of
from jaxfit.io.containers import Data, is_frame
from jaxfit.io.covariance import read_sigma
from jaxfit.io.labels import in_order_of_points, points_last
from jaxfit.io.quantities import of_points, read_blocks
from jaxfit.io.units import converted, unit_of
from jaxfit.io.xdata import XLayout, as_scipy_passes, layouts
from jaxfit.tracing.as_fitted import AsFitted


class CurveData(NamedTuple):
    """The series, and the function of all its parameters as it takes their predictors."""

    batch: Batch
    terms: Function
    parameters: Parameters
    xdata: Data
    """The `xdata` as SciPy would pass it to the function."""
    covariance: Float[np.ndarray, "n n"] | None = None
    image: tuple[int, ...] = ()
    """The shape that each series had, if it was an image."""
    quantities: int = 0
    """How many quantities lie end to end in each series, if the model observes several."""

    def as_f_is_called(self, function: Callable) -> Callable:
        """Make a function of `xdata` and the parameters into one that `terms` can call."""
        held = self.parameters.holding(function)
        xdata = self.xdata
        return (lambda _, *params: held(xdata, *params)) if self.terms.form == "given" else held

    def leave_real_numbers(self, popt: Float[np.ndarray, "*batch p"]) -> None:
        """Call a callable object once more with real numbers, in case it has kept JAX's tracers."""
        probe = self.probe.compacted()
        with contextlib.suppress(Exception), jax.enable_x64(True), np.errstate(all="ignore"):
            last = popt.reshape(-1, popt.shape[-1])[-1]
            self.terms.raw(probe.t, last if np.isfinite(last).all() else probe.params[0])

    @property
    def probe(self) -> Probe:
        """The points and parameters at which to try the function."""
        starts = self.parameters.starts
        return Probe.at_start(self.batch, starts).with_neighbours(self.parameters.map.held)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DataReader:
    """Reads the data. How to read `xdata` depends on what the function makes of it at its start."""

    f: AsFitted
    given: GivenParameters
    time_unit: str
    check_finite: bool | None
    nan_policy: str | None

    def read(self, xdata: Data, ydata: Data, sigma: Data) -> CurveData:
        """Check the data, and the parameters that go with each series."""
        if self.given.model and (count := self.given.model._quantities):
            return self._blocks(xdata, ydata, sigma, count)
        mesh = Mesh.of(xdata, ydata, is_ready_made=bool(self.given.model))
        if mesh is None:
            return self._series(self.f, xdata, ydata, sigma)
        pixels = mesh.flat("ydata", ydata)
        try:
            batch = Batch.of(mesh.predictors[0], np.real(pixels), None)
            parameters = Parameters.of(self.f.function, self.given, batch)
            start = Probe.at_start(batch, parameters.starts).params[0]
        except (TypeError, ValueError) as error:
            with contextlib.suppress(TypeError, ValueError):
                return self._series(self.f, xdata, ydata, sigma)
            raise error
        if not mesh.suits(parameters.holding(self.f), start):
            return self._series(self.f, xdata, ydata, sigma)
        data = self._series(
            mesh.calling(self.f), mesh.predictors, pixels, mesh.flat("sigma", sigma)
        )
        return data._replace(image=mesh.image)

    def _blocks(self, xdata: Data, ydata: Data, sigma: Data, count: int) -> CurveData:
        batch = read_blocks(xdata, ydata, sigma, count, self.time_unit)
        if self.check_finite or self.nan_policy == "raise":
            self._check_finite([batch], xdata)
        parameters = Parameters.of(self.f.function, self.given, batch)
        terms = Function(function=parameters.holding(of_points(self.f, count)))
        data = CurveData(batch, terms, parameters, xdata, quantities=count)
        _at_start(data)  # The model refuses times that it cannot take.
        return data

    def _series(self, f: Callable, xdata: Data, ydata: Data, sigma: Data) -> CurveData:
        ydata = points_last(xdata, namespace(ydata).ravel(ydata) if _is_scalar(ydata) else ydata)
        parts = (np.real, np.imag) if is_complex(ydata) else ()
        values = [
            Batch.of_values(y, "ydata") for y in [part_of(x, ydata) for x in parts] or [ydata]
        ]
        y = values[0].y
        xdata = _in_order_of(values[0], xdata)
        if y.values.size == 0:
            raise ValueError("ydata is empty; expected at least one point")
        # As in SciPy, a single value stands for every point.
        if y.values.size == 1 and not y.shape:
            start = Parameters.of(self.f.function, self.given, values[0]).start[0]
            if (n := quick_result(f, as_scipy_passes(xdata), start).size) > 1:
                xp = namespace(ydata)
                return self._series(f, xdata, xp.broadcast_to(xp.ravel(ydata), n), sigma)
        deviations, covariance = read_sigma(sigma, y)
        if covariance is not None and unit_of(sigma) is not None:
            square = None if (unit := unit_of(ydata)) is None else unit**2
            in_units = converted("sigma", sigma, square, like="ydata squared")
            covariance = in_units.reshape(covariance.shape)
        sigmas = [deviations] * len(values)
        if is_complex(deviations):
            if not parts:
                raise TypeError("sigma is complex; expected real numbers, as ydata is")
            sigmas = [part_of(x, deviations) for x in parts]
        real, *imaginary = (x.with_sigma(one) for x, one in zip(values, sigmas, strict=True))
        data, t = self._first_that_suits(f, xdata, real)
        self._check_finite(values, t)
        if not imaginary:
            return data._replace(covariance=covariance)
        return data._replace(
            batch=end_to_end(data.batch, dataclasses.replace(imaginary[0], t=data.batch.t)),
            terms=dataclasses.replace(data.terms, complex=True),
            covariance=None if covariance is None else np.kron(np.eye(2), covariance),
        )

    def _first_that_suits(self, f: Callable, xdata: Data, values: Batch) -> tuple[CurveData, Data]:
        """Take the first layout of `xdata` on which the function gives a value for each point.

        Also return the predictors in that layout.
        """
        y = values.y
        whole = as_scipy_passes(xdata)
        as_it_is = XLayout("given", np.arange(float(y.lengths.max())))
        ways = [] if xdata is None else list(layouts(xdata, y))
        if not np.ptp(y.lengths):
            ways.insert(0 if is_frame(xdata) else len(ways), as_it_is)
        scalars, misshapen = list[tuple[CurveData, Data]](), list[tuple[CurveData, Data]]()
        own_errors, errors = list[Exception](), list[Exception]()
        for layout in ways:
            try:
                batch = values.with_predictors(layout.t, self.time_unit)
            except (TypeError, ValueError) as error:
                if layout is as_it_is:  # The fault is not with xdata.
                    raise
                errors.append(error)
                continue
            terms = Function(function=f, form=layout.form, leading=layout.leading)
            data = CurveData(batch, terms, Parameters.of(self.f.function, self.given, batch), whole)
            data = data._replace(terms=dataclasses.replace(terms, function=data.as_f_is_called(f)))
            try:
                value, n = _at_start(data)
            except Exception as error:
                own_errors.append(error)
                continue
            if value.shape == (n,) and (layout is as_it_is or _acts_alike(data, value)):
                return data, layout.t
            (misshapen if value.shape not in ((), (1,)) else scalars).append((data, layout.t))
        if not scalars and (errors := own_errors + errors):
            raise errors[0]
        if not scalars and not misshapen:
            raise ValueError("xdata is None; expected series of one length, or their predictors")
        return (scalars or misshapen)[0]

    def _check_finite(self, values: list[Batch], t: Data) -> None:
        """Refuse NaN and infinity where SciPy does. In a batch, NaN is a missing point."""
        strict = self.check_finite
        if strict is None:
            strict = self.nan_policy is None and not values[0].shape
        if not strict and self.nan_policy != "raise":
            return
        checked = [("ydata", part.y) for part in values]
        for x in t.values() if isinstance(t, Mapping) else [t]:
            checked.append(
                ("xdata", as_rows("xdata", by_rows(Clock.of(x, "days").times("xdata", x))))
            )
        for name, rows in checked:
            numbers = np.ma.filled(rows.values, 0)
            if np.any(~np.isfinite(numbers) if strict else np.isnan(numbers)):
                raise ValueError(
                    f"{'The input contains nan values: ' * (not strict)}{name} holds NaN or "
                    "infinity; expected finite values, or nan_policy='omit'"
                )


def without_gaps(data: CurveData) -> CurveData | None:
    """Take the predictors of missing points away as well, so that no model can see them.

    Return None if there are no gaps, or if the function is tied to the full length.
    """
    batch = data.batch
    everything = np.arange(batch.size), int(batch.y.lengths.max())
    gaps = np.isnan(
        batch.y.take(*everything) + batch.sigma.take(everything[0], batch.sigma.lengths.max())
    )
    inside = np.arange(everything[1]) < batch.y.lengths[:, None]
    if data.terms.form == "given" or not (gaps & inside).any() or not _takes_fewer(data):
        return None
    hidden = jax.tree.map(
        lambda t: shaped_like(batch.y, np.where(gaps, np.nan, t.take(*everything))), batch.t
    )
    return data._replace(batch=dataclasses.replace(batch, t=hidden))


def _takes_fewer(data: CurveData) -> bool:
    probe = data.probe.compacted()
    fewer = jax.tree.map(lambda x: x[: -1 - data.terms.complex], probe.t)
    x = data.terms.argument(fewer, np)
    try:
        value = quick_result(data.terms.function, x, probe.params[0])
    except Exception:
        return False
    return value.size in (1, probe.length // (1 + data.terms.complex) - 1)


def _at_start(data: CurveData) -> tuple[np.ndarray | jax.ShapeDtypeStruct, int]:
    def result(probe: Probe) -> tuple[np.ndarray | jax.ShapeDtypeStruct, int]:
        x = data.terms.argument(probe.t, np)
        return quick_result(data.terms.function, x, probe.params[0]), probe.length

    probe = Probe.at_start(data.batch, data.parameters.starts)
    if (short := probe.compacted()).length < probe.length:
        with contextlib.suppress(Exception):  # The function may be tied to the full length.
            return result(short)
    return result(probe)


def _acts_alike(data: CurveData, value: np.ndarray | jax.ShapeDtypeStruct) -> bool:
    """Whether the function gives the same values for an array as for the container that held it."""
    whole = data.xdata
    if not hasattr(whole, "to_numpy") or not isinstance(value, np.ndarray) or np.ndim(whole) != 1:
        return True
    x = data.probe.t
    for params in data.probe.params:  # At the start, a coefficient of zero may hide a term.
        with contextlib.suppress(Exception):
            of_container = np.asarray(quick_result(data.terms.function, whole, params))
            of_array = np.asarray(quick_result(data.terms.function, x, params))
            # Single precision in the container is no difference of meaning.
            share = 1e-5 if np.float32 in (of_container.dtype, whole.dtype) else 1e-10
            size = np.max(np.abs(of_array), where=np.isfinite(of_array), initial=0)
            if not np.allclose(of_container, of_array, share, share * size, equal_nan=True):
                return False
    return True


def _is_scalar(given: Data) -> bool:
    return np.isscalar(given) or getattr(given, "ndim", None) == 0


def _in_order_of(values: Batch, xdata: Data) -> Data:
    """Match labelled objects to the points, however the function will take them."""
    if _is_labelled(xdata):
        return in_order_of_points("xdata", xdata, values.axes)
    if type(xdata) is dict:
        return {key: _in_order_of(values, x) for key, x in xdata.items()}
    if isinstance(xdata, list | tuple) and xdata and any(map(_is_labelled, (xdata[0], xdata[-1]))):
        return type(xdata)(_in_order_of(values, x) for x in xdata)
    return xdata


def _is_labelled(given: Data) -> bool:
    return hasattr(given, "iloc") or hasattr(given, "isel")
