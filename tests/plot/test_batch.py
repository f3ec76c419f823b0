"""Pictures of a batch, and of a model's components."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfit import curve_fit, plot
from tests.models.test_ready import MESH, PAIR, PAIRS, SPOTS, X, gaussian, spot
from tests.oracles import quietly


@pytest.fixture(scope="module")
def fit():
    y = PAIRS.reshape(2, 3, -1).copy()
    y[0, 1] = np.nan
    y[1, 0, ::2] += 0.3
    y[1, 2] = 1
    with quietly():
        return curve_fit(PAIR, X, y, return_fit=True)


def test_a_fit_shows_its_components(fit):
    lines = {line.get_label(): line.get_xydata().T for line in plot.fit(fit[0, 0]).lines}
    x, y = lines["b"]
    baseline = lines["polynomial"][1]
    assert_allclose(y - baseline, gaussian(x, *fit.popt[0, 0, 3:6]), atol=1e-12)
    assert_allclose(y + lines["a"][1] - baseline, lines["fit"][1])


def test_maps_show_each_value_and_mark_the_failures(fit):
    panels = plot.maps(fit)
    panels[0].figure.canvas.draw()
    assert [ax.get_title() for ax in panels] == list(fit.values)
    shown = panels[1].images[0].get_array().filled(np.nan)
    assert_allclose(shown, np.where(fit.converged, fit.values["a_center"], np.nan))
    assert panels[1].lines[0].get_xydata().tolist() == [[1, 0], [2, 1]]
    (along,) = plot.maps(fit[0], ["b_area"])
    assert_allclose(along.lines[0].get_ydata(), fit.values["b_area"][0])
    assert along.lines[1].get_xdata().tolist() == [1]
    with pytest.raises(ValueError, match="one or two axes"):
        plot.maps(fit[0, 0])


def test_the_worst_are_the_failures_and_then_the_highest_sse(fit):
    panels = plot.worst(fit, 2)
    panels[0].figure.canvas.draw()
    titles = [ax.get_title("left").split(", sse")[0] for ax in panels]
    assert titles == ["[1, 2]: constant", "[1, 0]: converged"]


def test_an_image_is_drawn_beside_its_fit():
    image = spot(MESH, *SPOTS[0])
    ax = plot.fit(curve_fit(spot, MESH, image[None], SPOTS[1], return_fit=True))
    assert_allclose(ax.images[0].get_array()[:, 8:15], image, rtol=1e-6)
