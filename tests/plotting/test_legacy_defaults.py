"""Plots under the defaults of python-control's earlier releases."""

import warnings

import control as ct
import numpy as np
import pytest

import control_sg as sg


@pytest.fixture(autouse=True, params=["0.8.4", "0.9.1", "0.10.1"])
def legacy_defaults(request):
    with warnings.catch_warnings(action="ignore"):
        ct.use_legacy_defaults(request.param)
    yield
    ct.reset_defaults()


@pytest.mark.parametrize(
    "draw",
    [
        lambda G: sg.sg_plot(G),
        lambda G: sg.sg_plot(G, nyquist=True, start_marker="o", unit_circle=True),
        lambda G: sg.sg_feedback_margin(G).plot(nyquist=True, zoom=False),
    ],
)
def test_the_circle_of_a_lag_is_drawn(draw):
    lines = [line for group in draw(ct.tf(1, [1, 1], 0)).lines.flat for line in group]
    curves = [line.get_xydata() @ [1, 1j] for line in lines if hasattr(line, "get_xydata")]
    radii = [np.abs(curve[np.isfinite(curve)] - 0.5) for curve in curves if len(curve) > 10]
    assert any(np.allclose(radius, 0.5, atol=0.02) for radius in radii)
