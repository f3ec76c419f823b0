"""Fit an xarray along one dimension."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxfit.extras import require
from jaxfit.inputs.arrays import Table
from jaxfit.results.fit import Field, Fit, checked
from jaxfit.results.summary import STATUS_NAMES
from jaxfit.results.warning import silenced
from jaxfit.sinusoids.fitting import fit_sinusoids

_DIMENSIONS = {
    "params": ["param"],
    "active_bounds": ["param"],
    "coefficients": ["coefficient"],
    "covariance": ["estimate", "other_estimate"],
    "popt": ["parameter"],
    "pcov": ["parameter", "other_parameter"],
    **{x: ["component"] for x in ("omega", "period", "frequency", "rate", "unresolved", "p_value")},
    **{x: ["term"] for x in ("amplitude", "phase", "C", "D", "snr")},
}


def fit_xarray(
    data: Any, dim: Hashable, fitter: Callable[..., Fit] = fit_sinusoids, *, sigma: Any = None
) -> Any:
    """Fit every series along `dim`, and return a Dataset with the other labels kept.

    The Dataset has the result's fields, `NAME_stderr` for each standard error, and `status` as
    text. If `data` is backed by Dask, so is the result, and nothing is read until it is computed.

    Args:
        data: A DataArray.
        dim: A dimension or a 1-D coordinate, whose values are the times.
        fitter: Takes `(t, y)` and returns a fit. Give it options with `functools.partial`;
            with Dask they must be the same for every series.
        sigma: A DataArray of standard deviations that broadcasts against `data`.
    """
    xr = require("xarray", "xarray")
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data is a {type(data).__name__}; expected an xarray.DataArray")
    if dim not in (*data.dims, *data.coords) or data[dim].ndim != 1:
        raise ValueError(f"dim is {dim!r}; expected one of {data.dims}, or a 1-D coordinate")
    (along,), t = data[dim].dims, data[dim].to_numpy()
    arrays = [data]
    if sigma is not None:
        data, sigma = xr.align(data, xr.DataArray(sigma), join="exact")
        arrays = [data, sigma.broadcast_like(data)]
    fields: Callable[..., Table] = functools.partial(_fields, fitter, t)
    if any(array.chunks for array in arrays):
        with silenced():
            table = fields(*[np.full((1, len(t)), np.nan)] * len(arrays))
        batch_rank, arrays = 1, [array.chunk({along: -1}) for array in arrays]
    else:
        table = fields(*(a.transpose(*data.dims).transpose(..., along).to_numpy() for a in arrays))
        batch_rank, fields = data.ndim - 1, lambda *_: table

    def unused(name: str) -> str:
        return unused(f"fit_{name}") if name in (*data.dims, *data.coords) else name

    dims, sizes = [], dict[str, int]()
    for name, values in table.items():
        dims.append([unused(d) for d in _DIMENSIONS.get(name.removesuffix("_stderr"), [])])
        sizes.update(zip(dims[-1], values.shape[batch_rank:], strict=True))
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


def _fields(fitter: Callable[..., Fit], t: np.ndarray, y: np.ndarray, *sigma: np.ndarray) -> Table:
    fit = checked(fitter(t, y, sigma=sigma[0]) if sigma else fitter(t, y))
    stored = fit._complete()
    table = {"status": STATUS_NAMES.astype(str)[stored["status"]], "converged": fit.converged}
    if "noise" in stored:
        table["coloured"] = fit.coloured
    for name, values in stored.items():
        if isinstance(getattr(type(fit), name, None), Field):
            table[name] = values
            if f"stderr_{name}" in stored:
                table[f"{name}_stderr"] = stored[f"stderr_{name}"]
    return {name: np.array(x) for name, x in sorted(table.items()) if 0 not in np.shape(x)}
