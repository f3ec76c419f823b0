"""Take a stack of images on a mesh for a batch of series, one for each image."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfit.inputs.containers import Data, as_array
from jaxfit.inputs.xdata import as_scipy_passes, quick_result


class Mesh(NamedTuple):
    """The coordinates of each pixel, one array for each."""

    coordinates: np.ndarray

    @classmethod
    def of(cls, xdata: Data, ydata: Data, *, may_be_single: bool) -> "Mesh | None":
        """Return `xdata` if `ydata` is shaped as a stack of images on it would be.

        A single image is also shaped as a batch of its rows, each with its own predictors.
        """
        if isinstance(xdata, np.ndarray) and xdata.ndim < 3:
            return None
        mesh = as_scipy_passes(xdata)
        if not isinstance(mesh, np.ndarray) or mesh.ndim < 3:
            return None
        try:
            shape = np.shape(ydata)
        except ValueError:
            return None
        is_stack = len(shape) >= mesh.ndim - may_be_single
        return cls(mesh) if is_stack and shape[1 - mesh.ndim :] == mesh.shape[1:] else None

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
        if np.shape(images)[-rank:] == (1,) * rank or np.shape(images)[-rank:] == self.image:
            values = images if np.iscomplexobj(images) else as_array(name, images)
            return np.reshape(values, (*np.shape(images)[:-rank], -1))
        return images

    def suits(self, f: Callable, params: np.ndarray) -> bool:
        """Whether the function makes an image of it, flat or not."""
        try:
            value = quick_result(f, self.coordinates, params)
        except Exception:
            return False
        return value.shape in (self.image, (math.prod(self.image),))

    def calling(self, f: Callable) -> Callable:
        """Return the function as one of the `predictors`."""
        shape = self.coordinates.shape

        def of_pixels(rows: Any, *params: Any) -> Any:
            return f(rows.reshape(shape), *params).reshape(-1)

        return of_pixels
