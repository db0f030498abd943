import control as ct
import numpy as np
import pytest

import control_sg as sg
from tests.plotting.pixels import drawn, entries, in_view, inked

s = ct.tf("s")
CONTROLLER = 20 * (1 + 1 / s) * (s + 2) / (s + 20) * (1 + sg.fore(5))
BY_MULTIPLIERS = {
    "reset and delay": lambda: (CONTROLLER, sg.DelaySystem(1 / s**2, 0.01)),
    "data": lambda: (CONTROLLER, ct.frd(1 / s**2, np.geomspace(0.01, 1000, 400))),
    "popov": lambda: (6 / (s + 1) ** 3, sg.saturation()),
    "zames-falb": lambda: (ct.tf([1, 0], [1, -1.8, 0.81], True), sg.saturation()),
    "higs": lambda: (10 * (s + 1) / (s + 10) * sg.higs(1, 5), 1 / s / (s + 1)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", BY_MULTIPLIERS)
def test_a_multiplier_is_drawn_as_a_gap_to_the_half_plane_left_of_minus_one(name):
    verdict = sg.sg_certify(*BY_MULTIPLIERS[name]())
    cplt = verdict.plot()
    ax, ends = cplt.axes[0, 0], drawn(cplt.lines[0, 2][0])
    assert ("conditional" if name == "data" else "certified stable") in ax.get_title()
    assert "by multipliers" in ax.get_title() and "sampled" in entries(ax)[1]
    assert in_view(ax, ends) and ends[0].real == pytest.approx(-1) and ends[1].real > -1
    cplt.lines[0, 2][0].set_visible(False)
    assert inked(ax, ends[0] + np.array([-0.3, 0.5]) * np.diff(ends)) == [True, False]


def test_graphs_that_overlap_do_not_pass_for_the_proof():
    ax = sg.sg_certify(sg.clegg() + 1, 1 / (s + 1) ** 2).plot().axes[0, 0]
    assert "overlap" in entries(ax) and "graphs alone do not show it" in ax.get_title()


@pytest.mark.long
def test_a_list_gets_a_panel_and_a_verdict_for_each_loop():
    loops = [ct.tf(k, [1, 3, 3, 1], name=f"${k}$") for k in (7, 9)]
    cplt = sg.sg_certify(loops).plot()
    cplt.figure.canvas.draw()
    first, second = (ax.get_title() for ax in cplt.axes.flat)
    assert "certified stable" in first and "unstable" in second and r"\$9\$" in second
    assert sg.sg_certify(loops[0]).plot(title="mine").axes[0, 0].get_title() == "mine"
