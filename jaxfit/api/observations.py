"""Read the data of `curve_fit`: any `xdata`, real or complex values, and either kind of `sigma`."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfit.api.images import Mesh
from jaxfit.api.parameters import Arguments
from jaxfit.inputs.arrays import Ragged, Rectangular, Rows, as_floats, as_rows, is_list_of_series
from jaxfit.inputs.batch import Batch, by_rows
from jaxfit.inputs.clock import Clock
from jaxfit.inputs.containers import Data, as_array, is_frame
from jaxfit.inputs.labels import points_last
from jaxfit.inputs.units import converted, unit_of
from jaxfit.inputs.xdata import Reading, as_scipy_passes, quick_result, readings
from jaxfit.model.function import Function
from jaxfit.model.tracing.adapting import Probe


class Observations(NamedTuple):
    """The series, and the function of all its parameters as it takes their predictors."""

    batch: Batch
    terms: Function
    parameters: Arguments
    reading: Reading
    covariance: Float[np.ndarray, "n n"] | None = None
    xdata: Data = None
    """As SciPy would pass it."""
    image: tuple[int, ...] = ()
    """The shape that each series had, if it was an image."""

    def as_f_is_called(self, function: Callable) -> Callable:
        """Make a function of `xdata` and the parameters into one that `terms` can call."""
        held = self.parameters.holding(function)
        xdata = self.xdata
        return (lambda _, *params: held(xdata, *params)) if self.reading.form == "given" else held

    def leave_real_numbers(self, popt: Float[np.ndarray, "*batch p"]) -> None:
        """Call the function once more, as an object that keeps its arguments holds JAX's."""
        probe = self.probe.compacted()
        with contextlib.suppress(Exception), jax.enable_x64(True), np.errstate(all="ignore"):
            last = popt.reshape(-1, popt.shape[-1])[-1]
            self.terms.raw(probe.t, last if np.isfinite(last).all() else probe.params[0])

    @property
    def probe(self) -> Probe:
        """Where to try the function."""
        starts = self.parameters.starts
        return Probe.at_start(self.batch, starts).with_neighbours(self.parameters.map.held)


def observe(
    f: Callable,
    xdata: Data,
    ydata: Data,
    sigma: Data,
    read: Callable[[Batch], Arguments],
    time_unit: str,
    *,
    is_ready_made: bool,
) -> Observations:
    """Check the data. `read` gives the parameters of a batch."""
    mesh = Mesh.of(xdata, ydata, may_be_single=is_ready_made)
    if mesh is None:
        return _as_series(f, xdata, ydata, sigma, read, time_unit)
    pixels = mesh.flat("ydata", ydata)
    try:
        batch = Batch.of(mesh.predictors[0], np.real(pixels), None)
        arguments = read(batch)
        start = Probe.at_start(batch, arguments.starts).params[0]
    except (TypeError, ValueError) as error:
        with contextlib.suppress(TypeError, ValueError):
            return _as_series(f, xdata, ydata, sigma, read, time_unit)
        raise error
    if not mesh.suits(arguments.holding(f), start):
        return _as_series(f, xdata, ydata, sigma, read, time_unit)
    sigma = mesh.flat("sigma", sigma)
    data = _as_series(mesh.calling(f), mesh.predictors, pixels, sigma, read, time_unit)
    return data._replace(image=mesh.image)


def _as_series(
    f: Callable,
    xdata: Data,
    ydata: Data,
    sigma: Data,
    read: Callable[[Batch], Arguments],
    time_unit: str,
) -> Observations:
    imaginary = None
    ydata = points_last(xdata, ydata)
    if _is_complex(ydata):
        imaginary = _each(np.imag, ydata)
        ydata = _each(np.real, ydata)
    y = _rows("ydata", ydata)
    if y.values.size == 0:
        raise ValueError("ydata is empty; expected at least one point")
    if y.values.size == 1 and not y.shape:  # As in SciPy, it stands for every point.
        start = read(Batch.of([0], [0], None)).starts.params[0]
        ydata = np.broadcast_to(
            np.ravel(ydata), quick_result(f, as_scipy_passes(xdata), start).size
        )
        y = _rows("ydata", ydata)
    deviations, covariance = _read_sigma(sigma, y)
    if covariance is not None and unit_of(sigma) is not None:
        square = None if (unit := unit_of(ydata)) is None else unit**2
        covariance = converted("sigma", sigma, square, like="ydata squared").reshape(
            covariance.shape
        )
    sigma = deviations
    real_sigma = _each(np.real, sigma) if _is_complex(sigma) else sigma
    data = _first_that_suits(f, xdata, y, lambda t: Batch.of(t, ydata, real_sigma, time_unit), read)
    data = data._replace(covariance=covariance)
    if imaginary is None:
        if real_sigma is not sigma:
            raise TypeError("sigma is complex; expected real numbers, as ydata is")
        return data
    other = Batch.of(
        data.reading.t,
        imaginary,
        sigma if real_sigma is sigma else _each(np.imag, sigma),
        time_unit,
    )
    terms = dataclasses.replace(data.terms, complex=True)
    both = None if covariance is None else np.kron(np.eye(2), covariance)
    return data._replace(batch=_end_to_end(data.batch, other), terms=terms, covariance=both)


def check_values(
    data: Observations, ydata: Data, check_finite: bool | None, nan_policy: str | None
) -> None:
    """Refuse NaN and infinity where SciPy does. In a batch, NaN is a missing point by default."""
    strict = (nan_policy is None and not data.batch.shape) if check_finite is None else check_finite
    if not strict and nan_policy != "raise":
        return
    t = data.reading.t
    given = [("ydata", _each(np.abs, ydata) if data.terms.complex else ydata)]
    for name, x in given + [("xdata", x) for x in (t.values() if isinstance(t, Mapping) else [t])]:
        plain = x if name == "ydata" else Clock.of(x, "days").times(name, x)
        values = np.ma.filled(_rows(name, plain).values, 0)
        if np.any(~np.isfinite(values) if strict else np.isnan(values)):
            raise ValueError(
                f"{'The input contains nan values: ' * (not strict)}{name} holds NaN or infinity; "
                "expected finite values, or nan_policy='omit'"
            )


def without_gaps(data: Observations) -> Observations | None:
    """Take the predictors of missing points away as well, so that no model can see them.

    Return None if there are no gaps, or if the function is tied to the full length.
    """
    batch = data.batch
    everything = np.arange(batch.size), int(batch.y.lengths.max())
    gaps = np.isnan(
        batch.y.take(*everything) + batch.sigma.take(everything[0], batch.sigma.lengths.max())
    )
    inside = np.arange(everything[1]) < batch.y.lengths[:, None]
    if data.reading.form == "given" or not (gaps & inside).any() or not _takes_fewer(data):
        return None
    hidden = jax.tree.map(
        lambda t: _like(batch.y, np.where(gaps, np.nan, t.take(*everything))), batch.t
    )
    return data._replace(batch=dataclasses.replace(batch, t=hidden))


def _takes_fewer(data: Observations) -> bool:
    probe = data.probe.compacted()
    fewer = jax.tree.map(lambda x: x[: -1 - data.terms.complex], probe.t)
    x = data.terms.argument(fewer, np)
    try:
        value = quick_result(data.terms.function, x, probe.params[0])
    except Exception:
        return False
    return value.size in (1, probe.length // (1 + data.terms.complex) - 1)


def _first_that_suits(
    f: Callable,
    xdata: Data,
    y: Rows,
    make: Callable[[Data], Batch],
    read: Callable[[Batch], Arguments],
) -> Observations:
    """Take the first reading of `xdata` on which the function gives a value for each point."""
    whole = as_scipy_passes(xdata)
    as_it_is = Reading("given", np.arange(float(y.lengths.max())))
    ways = [] if xdata is None else list(readings(xdata, y))
    if not np.ptp(y.lengths):
        ways.insert(0 if is_frame(xdata) else len(ways), as_it_is)
    scalars = list[Observations]()
    misshapen = list[Observations]()
    own_errors = list[Exception]()
    errors = list[Exception]()
    for reading in ways:
        try:
            batch = make(reading.t)
        except (TypeError, ValueError) as error:
            if reading is as_it_is:  # The fault is not with xdata.
                raise
            errors.append(error)
            continue
        parameters = read(batch)
        terms = Function(
            function=f, form=reading.form, leading=reading.leading, names=parameters.map.names
        )
        data = Observations(
            batch=batch, terms=terms, parameters=parameters, reading=reading, xdata=whole
        )
        data = data._replace(terms=dataclasses.replace(terms, function=data.as_f_is_called(f)))
        try:
            value, n = _at_start(data)
        except Exception as error:
            own_errors.append(error)
            continue
        if value.shape == (n,) and (reading is as_it_is or _acts_alike(data, value)):
            return data
        (misshapen if value.shape not in ((), (1,)) else scalars).append(data)
    if not scalars and (errors := own_errors + errors):
        raise errors[0]
    if not scalars and not misshapen:
        raise ValueError("xdata is None; expected series of one length, or their predictors")
    return (scalars or misshapen)[0]


def _at_start(data: Observations) -> tuple[np.ndarray | jax.ShapeDtypeStruct, int]:
    def result(probe: Probe) -> tuple[np.ndarray | jax.ShapeDtypeStruct, int]:
        x = data.terms.argument(probe.t, np)
        return quick_result(data.terms.function, x, probe.params[0]), probe.length

    probe = Probe.at_start(data.batch, data.parameters.starts)
    if (short := probe.compacted()).length < probe.length:
        with contextlib.suppress(Exception):  # The function may be tied to the full length.
            return result(short)
    return result(probe)


def _acts_alike(data: Observations, value: np.ndarray | jax.ShapeDtypeStruct) -> bool:
    """Whether an array serves as well as its container, whose methods may mean something else."""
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


def _read_sigma(sigma: Data, y: Rows) -> tuple[Data, np.ndarray | None]:
    """Return either standard deviations or a covariance matrix."""
    n = int(y.lengths[0])
    as_rows_of_deviations = y.shape and isinstance(sigma, list) and isinstance(sigma[0], np.ndarray)
    if sigma is None or as_rows_of_deviations or n < 2 or np.ptp(y.lengths) or _is_complex(sigma):
        return sigma, None
    shape = np.shape(sigma)
    if shape == (1,):
        return sigma[0], None
    chosen = shape == (1, n, n) and len(y.shape) < 2
    if shape != (n, n) and not chosen:
        return sigma, None
    matrix = as_floats(as_array("sigma", sigma)).reshape(n, n)
    known = np.ix_(*[np.isfinite(matrix.diagonal())] * 2)
    try:
        definite = bool(np.isfinite(np.linalg.cholesky(matrix[known])).all())
    except np.linalg.LinAlgError:
        definite = False
    if y.shape[-1:] == (n,) and not chosen:
        if not (definite and np.allclose(matrix, matrix.T, 1e-6, 0, equal_nan=True)):
            return sigma, None
        if not np.any(matrix <= 0):
            raise ValueError(
                f"sigma has shape {shape}, which for {n} series of {n} points can be read in two "
                "ways; expected sigma[None] for a covariance matrix that all share, or list(sigma) "
                "for each one's standard deviations"
            )
    if not definite:
        raise ValueError("`sigma` must be positive definite, as it is a covariance matrix")
    return None, matrix


def _end_to_end(real: Batch, imaginary: Batch) -> Batch:
    """Follow each series' real parts by its imaginary ones. A point needs both."""
    index = np.arange(real.size)
    n = int(real.y.lengths.max())
    gaps = np.isnan(real.y.take(index, n) + imaginary.y.take(index, n))
    place = np.arange(2 * n)
    order = place + (n - real.y.lengths[:, None]) * (place >= real.y.lengths[:, None])
    lengths = 2 * real.y.lengths
    like = (
        Ragged(values=np.zeros(0), lengths=lengths, starts=np.cumsum(lengths) - lengths)
        if np.ptp(lengths)
        else None
    )

    def joined(first: Rows, second: Rows, gaps: np.ndarray | None = None) -> Rows:
        parts = [
            np.broadcast_to(x.take(index, x.lengths.max()), (real.size, n)) for x in (first, second)
        ]
        both = np.hstack(parts if gaps is None else [np.where(gaps, np.nan, x) for x in parts])
        if like is None:
            return Rectangular(both.reshape(*real.shape, -1))
        return _like(like, np.take_along_axis(both, np.minimum(order, 2 * n - 1), 1))

    t = jax.tree.map(joined, real.t, imaginary.t)
    y = joined(real.y, imaginary.y, gaps)
    sigma = joined(real.sigma, imaginary.sigma)
    return dataclasses.replace(real, t=t, y=y, sigma=sigma)


def _like(rows: Rows, padded: Float[np.ndarray, "series n"]) -> Rows:
    if isinstance(rows, Rectangular):
        return Rectangular(padded.reshape(rows.values.shape))
    inside = np.arange(padded.shape[1]) < rows.lengths[:, None]
    return dataclasses.replace(rows, values=padded[inside])


def _rows(name: str, given: Data) -> Rows:
    return as_rows(name, by_rows(given))


def _has_complex_values(given: Data) -> bool:
    kind = getattr(getattr(given, "dtype", None), "kind", None)
    return kind == "c" if kind else unit_of(given) is None and np.iscomplexobj(np.asarray(given))


def _is_complex(given: Data) -> bool:
    return any(map(_has_complex_values, given if is_list_of_series(given) else [given]))


def _each(part: Callable, given: Data) -> Data:
    if is_list_of_series(given):
        return list(map(part, given))
    return part(np.asanyarray(by_rows(given)))
