import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_sg as sg
from control_sg.stability import frame_refinement
from tests.paper import reset, third_order
from tests.plotting.pixels import drawn, width

s = ct.tf("s")
NEAR = 7.9 / (s + 1) ** 3
LARGE = 1e5 / (s + 1) / (1e-3 * s + 1)
CUBE = 1 / (s + 1) ** 3
#: The loop, the keywords, the side, and a stretch of the true boundary as a function of frequency.
CASES = {
    "small gap": ((NEAR,), {}, 1, NEAR, (1.6, 1.9)),
    "zoom": ((NEAR,), {"zoom": True}, 1, NEAR, (1.6, 1.9)),
    "gain 1e5": ((LARGE,), {}, 1, LARGE, (5e3, 2e4)),
    "far out": ((CUBE, sg.Sector(0, 300)), {"zoom": False}, 0, -1 / CUBE, (3, 6)),
}


def shown(cplt, side):
    return cplt.lines[0, side][0].shape.region


def excess(region, curve, ax):
    """Return how far, in pixels, the region reaches beyond a part of the true boundary in view."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    seen = (left < curve.real) & (curve.real < right) & (abs(curve.imag) < max(top, -bottom))
    z = curve[seen].real + 1j * abs(curve[seen].imag)
    assert len(z) > 20 and region.distance(z).max() < 1e-9 * width(ax)
    depths = abs(region.arcs.nearest(z[:, None]) - z[:, None]).min(axis=1)
    return depths.max() / width(ax) * ax.bbox.width


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_outline_holds_the_true_boundary_to_a_pixel(name):
    systems, kwargs, side, boundary, band = CASES[name]
    result = sg.sg_feedback_margin(*systems)
    stored, cplt = pickle.dumps(result), result.plot(**kwargs)
    ax, curve = cplt.axes[0, 0], boundary(1j * np.geomspace(*band, 2000))
    coarse = (result.inverse_graph, result.graph)[side]
    assert excess(shown(cplt, side), curve, ax) < 1 < excess(coarse, curve, ax)
    assert shown(cplt, side).verify()
    assert repr(pickle.loads(stored)) == repr(result)
    assert np.array_equal(pickle.loads(stored).graph.constraints, result.graph.constraints)


def test_a_graph_by_lmi_is_refined_with_proofs_too():
    result = sg.sg_feedback_margin(reset(), third_order(), storage="quadratic", tol=0.05)
    finer = shown(result.plot(), 0)
    assert len(finer.edges) > len(result.inverse_graph.edges) and finer.verify()
    assert finer.sysname == result.inverse_graph.sysname


def test_the_users_limits_are_the_frame():
    ax = plt.figure().add_subplot(xlim=(7.8, 7.95), ylim=(-0.3, -0.2))
    cplt = sg.sg_feedback_margin(NEAR).plot(ax=ax)
    assert excess(shown(cplt, 1), NEAR(1j * np.linspace(0.009, 0.012, 99)), ax) < 1


def test_the_nyquist_curve_is_smooth_in_a_small_frame():
    cplt = sg.sg_feedback_margin(7.999 * CUBE).plot(nyquist=True)
    z = drawn(cplt.lines[0, 1][1])
    assert np.sum(abs(z + 1) < width(cplt.axes[0, 0])) > 20


def test_nothing_is_solved_for_the_users_graphs_a_wide_frame_or_an_old_result(monkeypatch):
    old = sg.sg_feedback_margin(NEAR)
    del vars(old)["_options"]
    results = [
        pickle.loads(pickle.dumps(old)),
        sg.sg_feedback_margin(sg.sg_overapprox(7.5 * CUBE)),
        sg.sg_feedback_margin(7.5 * CUBE, exterior_centers=[-1], interior_centers=[0], hard=True),
        sg.sg_feedback_margin(third_order()),
    ]
    monkeypatch.delattr(frame_refinement, "GraphBuilder")
    for result in results:
        assert shown(result.plot(), 1) is result.graph
