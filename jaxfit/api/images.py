"""Take a stack of images on a mesh for a batch of series, one for each image."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer

from jaxfit.functions.first_call import quick_result
from jaxfit.io.containers import Data, as_array, is_traced
from jaxfit.io.xdata import as_scipy_passes, shape_of


class Mesh(NamedTuple):
    """The coordinates of each pixel, with an array for each axis."""

    coordinates: Any
    keys: tuple[Hashable, ...] | None
    """The names of the coordinates, if they came in a dict."""

    @classmethod
    def of(cls, xdata: Data, ydata: Data, *, is_ready_made: bool) -> "Mesh | None":
        """Return `xdata` if `ydata` is shaped as an image on it would be, or a stack of them.

        A single image is also shaped as a batch of its rows, each with its own predictors. It is
        taken for an image if those form a grid, as `meshgrid` makes them. Tracers cannot show that.
        """
        if isinstance(xdata, np.ndarray) and xdata.ndim < 3:
            return None
        keys = tuple(xdata) if isinstance(xdata, Mapping) else None
        mesh = as_scipy_passes(list(xdata.values()) if keys else xdata)
        if not isinstance(mesh, np.ndarray | Tracer) or mesh.ndim < 3 or mesh.dtype.kind != "f":
            return None
        try:
            shape = shape_of(ydata)
        except ValueError:
            return None
        if shape[1 - mesh.ndim :] != mesh.shape[1:]:
            return None
        is_stack = len(shape) >= mesh.ndim and (not keys or len(keys) > 1)
        is_image = is_stack or is_ready_made or (isinstance(mesh, np.ndarray) and _is_a_grid(mesh))
        return cls(mesh, keys) if is_image else None

    @property
    def image(self) -> tuple[int, ...]:
        """The shape of one image."""
        return self.coordinates.shape[1:]

    @property
    def predictors(self) -> tuple[np.ndarray, ...]:
        """Each coordinate, pixel by pixel."""
        return tuple(x.ravel() for x in self.coordinates)

    def flat(self, name: str, images: Data) -> Data:
        """Lay each image's pixels in a row. Anything of another shape is left as it is."""
        rank = len(self.image)
        images = as_array(name, images) if is_traced(images) else images
        if np.shape(images)[-rank:] == (1,) * rank or np.shape(images)[-rank:] == self.image:
            values = images if np.iscomplexobj(images) else as_array(name, images)
            return np.reshape(values, (*np.shape(images)[:-rank], -1))
        return images

    def suits(self, f: Callable, params: np.ndarray) -> bool:
        """Whether the function returns an image on this mesh, flat or not."""
        try:
            value = quick_result(f, _as_given(self.coordinates, self.keys), params)
        except Exception:
            return False
        return value.shape in (self.image, (math.prod(self.image),))

    def calling(self, f: Callable) -> Callable:
        """Return the function as a function of the flat `predictors`."""
        shape = self.coordinates.shape
        keys = self.keys
        spread = -1, *[1] * len(self.image)

        def of_pixels(rows: Any, *params: Any) -> Any:
            # A column of values, with one for each image of a stack, has to broadcast over images.
            each = [x.reshape(spread) if getattr(x, "ndim", 0) else x for x in params]
            return f(_as_given(rows.reshape(shape), keys), *each).reshape(-1)

        return of_pixels


def _as_given(coordinates: Any, keys: tuple[Hashable, ...] | None) -> Any:
    return coordinates if keys is None else dict(zip(keys, coordinates, strict=True))


def _is_a_grid(mesh: np.ndarray) -> bool:
    """Whether each axis has one coordinate that changes along it, and along no other."""
    axes = range(mesh.ndim - 1)
    changes = np.array([[np.ptp(x, axis=axis).any() for axis in axes] for x in mesh])
    return bool(np.all(changes.sum(axis=0) == 1) and np.all(changes.sum(axis=1) == 1))
