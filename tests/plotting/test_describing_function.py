import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests.plotting.pixels import drawn, entries

WORDS = "(describing function, an approximation)"
LAG = ct.tf(1, [1, 1], name="lag")


def of_saturation(amplitude):
    r = np.minimum(1 / amplitude, 1)
    return 2 / np.pi * (np.arcsin(r) + r * np.sqrt(1 - r**2))


def test_a_clegg_integrator_has_its_closed_form_and_looks_like_no_bound():
    w, graph = np.geomspace(0.5, 5, 7), sg.sg_overapprox(sg.clegg(name="C"), tol=0.1)
    cplt = sg.sg_plot(graph, w)
    curve, mirror = cplt.lines[0, 1]
    assert drawn(curve) == pytest.approx((4 / np.pi - 1j) / w)
    assert entries(cplt.axes[0, 0]) == ["C (hard)", f"C {WORDS}"]
    assert (curve.get_linestyle(), mirror.get_linestyle(), curve.get_marker()) == ("-.", ":", "x")
    inverse = sg.sg_plot(graph, w, inverse=True).lines[0, 1][0]
    assert drawn(inverse) == pytest.approx(w / (4 / np.pi - 1j))


def test_a_static_map_is_drawn_over_amplitude_and_named_even_without_a_label():
    cplt = sg.sg_plot(sg.saturation(name="sat"), nyquist=True, label="")
    z = drawn(cplt.lines[0, 1][0])
    assert z.imag == pytest.approx(0) and np.all(np.diff(z.real) < 1e-9)
    assert (z[0], z[-1]) == pytest.approx((1, 0), abs=0.01)
    assert entries(cplt.axes[0, 0]) == [f"sat {WORDS}"]


def test_the_amplitude_reaches_a_saturation_behind_a_lag():
    w = np.array([0.5, 1, 4])
    curve = sg.sg_plot(sg.saturation() * LAG, w, amplitude=3, tol=0.1).lines[0, 1][0]
    assert drawn(curve) == pytest.approx(LAG(1j * w) * of_saturation(3 * abs(LAG(1j * w))))


def test_several_channels_give_eigenloci():
    H = np.array([[1], [2]]) * sg.clegg() * np.array([[1, 1]])
    z = drawn(sg.sg_plot(H, np.array([2.0]), tol=0.1).lines[0, 1][0])
    assert np.sort(z) == pytest.approx([0, 3 * (4 / np.pi - 1j) / 2], abs=1e-9)


def test_a_margin_plot_draws_that_of_h2():
    result = sg.sg_feedback_margin(LAG, sg.fore(name="R"), tol=0.1)
    assert f"R {WORDS}" in entries(result.plot(nyquist=True).axes[0, 0])
