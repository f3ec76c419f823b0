"""Fit an xarray along one dimension."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxfit.api.host_work import only_on_host
from jaxfit.api.sinusoids import fit_sinusoids
from jaxfit.extras import require
from jaxfit.io.arrays import Table, as_floats
from jaxfit.io.containers import Axis, Data, Marked, as_array, fill_values
from jaxfit.io.labels import UNKNOWN, aligned, axes_of
from jaxfit.io.units import converted, unit_of
from jaxfit.results.descriptors import Field
from jaxfit.results.function import CurveFit
from jaxfit.results.result import Fit, checked
from jaxfit.results.summary import STATUS_NAMES
from jaxfit.results.warning import silenced

_OF_ANY_FIT = {
    "params": ["param"],
    "active_bounds": ["param"],
    "coefficients": ["coefficient"],
    "covariance": ["estimate", "other_estimate"],
    "popt": ["parameter"],
    "alternative": ["parameter"],
    "pcov": ["parameter", "other_parameter"],
}
_DIMENSIONS = {
    **_OF_ANY_FIT,
    **{x: ["component"] for x in ("omega", "period", "frequency", "rate", "unresolved", "p_value")},
    **{x: ["term"] for x in ("amplitude", "phase", "C", "D", "snr")},
}
_RESERVED = {name for field in _OF_ANY_FIT for name in (field, *_OF_ANY_FIT[field])}
# Dask swaps the warning filters while it builds a graph. Two threads at once would leave them so.
_building = threading.Lock()


@only_on_host("a fitter on plain arrays")
def fit_xarray(
    data: Any, dim: Hashable, fitter: Callable[..., Fit] = fit_sinusoids, *, sigma: Any = None
) -> Any:
    """Fit every series along `dim`, and return a Dataset with the other labels kept.

    The Dataset has the result's fields, `NAME_stderr` for each standard error, and `status` as
    text. Each named parameter of `curve_fit` is a variable too.

    If `data` is backed by Dask, so is the result, and nothing is read until it is computed.

    Args:
        data: A DataArray.
        dim: A dimension or a 1-D coordinate, whose values are the times.
        fitter: Takes `(t, y)` and returns a fit. Give it options with `functools.partial`;
            with Dask they must be the same for every series.
        sigma: A DataArray of standard deviations that broadcasts against `data`.

    >>> import functools, xarray
    >>> t = np.linspace(0, 100, 128)
    >>> y = np.sin(t) + np.sin(2 * t)
    >>> fitter = functools.partial(jaxfit.fit_sinusoids, omega=[1.01, 2.01])
    >>> array = xarray.DataArray([y, -y], {"site": ["a", "b"], "t": t})
    >>> jaxfit.fit_xarray(array, "t", fitter).omega.dims
    ('site', 'component')
    """
    xr = require("xarray", "xarray")
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data is a {type(data).__name__}; expected an xarray.DataArray")
    if dim not in (*data.dims, *data.coords) or data[dim].ndim != 1:
        raise ValueError(f"dim is {dim!r}; expected one of {data.dims}, or a 1-D coordinate")
    (along,) = data[dim].dims
    t = data.indexes.get(dim, data[dim].data)
    if isinstance(t.dtype, np.dtype) and unit_of(t) is None:
        t = np.asarray(t)
    arrays = [data := _decoded(data)]
    if sigma is not None:
        sigma = _decoded(xr.DataArray(sigma))
        if unit_of(sigma) is not None:
            sigma = sigma.copy(data=converted("sigma", sigma, unit_of(data), like="data"))
        in_order = (
            aligned("sigma", sigma, axes_of(data), "points").squeeze(
                [x for x in data.dims if x not in sigma.dims]
            )
            if set(sigma.dims) & set(data.dims)
            else sigma
        )
        arrays = [data, in_order.broadcast_like(data)]
    fields: Callable[..., Table]
    if any(array.chunks for array in arrays):
        axes = [UNKNOWN] * data.ndim
        with silenced():
            table = _fields(fitter, t, [UNKNOWN] * 2, *[np.full((1, len(t)), np.nan)] * len(arrays))
        fields = functools.partial(_of_block, functools.partial(_fields, fitter, t, axes), table)
        batch_rank = 1
        arrays = [array.chunk({along: -1}) for array in arrays]
    else:
        last = [a.transpose(*data.dims).transpose(..., along) for a in arrays]
        table = _fields(
            fitter,
            t,
            axes_of(last[0]),
            *(as_floats(as_array("data", a)) if unit_of(a) else a.to_numpy() for a in last),
        )
        batch_rank = data.ndim - 1

        def fields(*_: np.ndarray) -> Table:
            return table

    def unused(name: str) -> str:
        return unused(f"fit_{name}") if name in (*data.dims, *data.coords) else name

    dims = []
    sizes = dict[str, int]()
    for name, values in table.items():
        own_axes = _DIMENSIONS.get(name.removesuffix("_stderr"), [])[: values.ndim - batch_rank]
        dims.append(list(map(unused, own_axes)))
        sizes.update(zip(dims[-1], values.shape[batch_rank:], strict=True))
    with _building if any(array.chunks for array in arrays) else contextlib.nullcontext():
        results = xr.apply_ufunc(
            lambda *blocks: tuple(fields(*blocks).values()),
            *arrays,
            input_core_dims=[[along]] * len(arrays),
            output_core_dims=dims,
            dask="parallelized",
            output_dtypes=[values.dtype for values in table.values()],
            dask_gufunc_kwargs={"output_sizes": sizes},
            keep_attrs=False,
        )
    dataset = xr.Dataset(dict(zip(map(unused, table), results, strict=True)))
    return dataset.assign_coords(
        {name: x for name, x in data.coords.items() if along not in x.dims}
    )


def _decoded(array: Data) -> Data:
    codes = fill_values(array)
    return array.where(~array.isin(codes)) if codes else array


def _of_block(fields: Callable[..., Table], like: Table, *blocks: np.ndarray) -> Table:
    shape = blocks[0].shape[:-1]
    if math.prod(shape):
        return fields(*blocks)
    return {name: np.empty(shape + x.shape[1:], x.dtype) for name, x in like.items()}


def _fields(
    fitter: Callable[..., Fit], t: Data, axes: list[Axis] | None, y: np.ndarray, *sigma: np.ndarray
) -> Table:
    marked = y.view(Marked)
    marked.axes = axes
    fit = checked(fitter(t, marked, sigma=sigma[0]) if sigma else fitter(t, marked))
    if fit.shape != y.shape[:-1]:
        raise ValueError(
            f"the fitter made a result of shape {fit.shape} from series of shape {y.shape[:-1]}; "
            "expected one for each. For several quantities, give the DataArray to curve_fit."
        )
    stored = fit._complete()
    table = {"status": STATUS_NAMES.astype(str)[stored["status"]], "converged": fit.converged}
    if "noise" in stored:
        table["coloured"] = fit.coloured
    for name, values in stored.items():
        if isinstance(getattr(type(fit), name, None), Field):
            table[name] = values
            if f"stderr_{name}" in stored:
                table[f"{name}_stderr"] = stored[f"stderr_{name}"]
    if isinstance(fit, CurveFit):
        for name, values in fit.values.items():
            column = name
            while column in _RESERVED or column in table:
                column += "_param"
            table[column] = values
            table[f"{column}_stderr"] = fit.errors[name]
    return {name: np.array(x) for name, x in sorted(table.items()) if 0 not in np.shape(x)}
