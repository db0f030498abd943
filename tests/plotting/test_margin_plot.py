import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import control_sg as sg
from control_sg.plotting.margin_plot import margin_plot
from tests.paper import piecewise, reset, third_order
from tests.plotting.pixels import drawn, entries, in_view, inked, width

s = ct.tf("s")
TURN = np.array([[0, 1], [-1, 0]])
LOOPS = {
    "paper": lambda: (reset(), third_order()),
    "gain 1e5": lambda: (1e5 / (s + 1) / (1e-3 * s + 1),),
    "small gap": lambda: (7.9 / (s + 1) ** 3,),
    "tiny": lambda: (1e8, 1e-8 * third_order()),
    "unbounded sides": lambda: (1 / s, 1 + 1 / s),
    "tau below 1": lambda: (TURN, 2 * TURN - 0.5 * np.eye(2)),
    "tau near 0": lambda: (0.2, sg.Sector(1, 2)),
}


def margin(*systems, **options):
    return sg.sg_feedback_margin(*systems, storage="quadratic", **options)


@pytest.mark.long
@pytest.mark.parametrize("name", LOOPS)
def test_the_gap_is_marked_labelled_visible_and_empty(name):
    result = margin(*LOOPS[name]())
    cplt = result.plot()
    ax, ends = cplt.axes[0, 0], drawn(cplt.lines[0, 2][0])
    assert abs(ends[1] - ends[0]) == pytest.approx(result.margin, rel=2e-3)
    assert in_view(ax, ends) and result.margin > width(ax) / 70
    assert "certified stable" in ax.get_title()
    cplt.figure.canvas.draw()
    (note,) = ax.texts
    assert float(note.get_text().removeprefix("margin ")) == pytest.approx(result.margin, rel=1e-3)
    box = Text.get_window_extent(note)
    assert ax.bbox.count_contains(box.corners()) == 4
    assert not box.overlaps(cplt.legend.get_window_extent())
    cplt.lines[0, 2][0].set_visible(False)
    ink = np.reshape(inked(ax, ends[0] + np.linspace(-0.2, 1.2, 120) * np.diff(ends)), (6, 20))
    assert ink[0].any() and ink[-1].any() and not ink[2:4].any()


def test_an_overlap_is_shown_where_both_regions_are():
    result = margin(piecewise(), third_order())
    cplt = result.plot()
    ax, shared = cplt.axes[0, 0], drawn(cplt.lines[0, 2][0])
    assert "overlap" in entries(ax) and "not certified" in ax.get_title() and not ax.texts
    assert max(g.distance(shared).max() for g in (result.graph, result.inverse_graph)) < 1e-9
    assert np.ptp(shared.real) > 0.3 and in_view(ax, shared)


def test_an_overlap_at_a_smaller_tau_shows_the_shrunken_graph():
    cplt = margin(1, sg.Sector(-4, -2), hard=False).plot()
    full, shrunken = map(drawn, cplt.lines[0, 1])
    assert np.allclose(drawn(cplt.lines[0, 2][0]), -1, atol=1e-5)
    assert full.real.min() == pytest.approx(-4) and shrunken.real.min() >= -2.001
    assert shrunken.real.min() - 1e-5 <= -1 <= shrunken.real.max() + 1e-5


def test_a_gap_without_proof_is_not_called_a_margin():
    ax = sg.sg_feedback_margin(sg.sg_exact(third_order(), tol=1e-3)).plot().axes[0, 0]
    assert ax.texts[0].get_text().startswith("gap 0.63") and "not certified" in ax.get_title()


def test_an_infinite_distance_frames_the_one_region():
    ax = margin(0, sg.Sector(1, 3)).plot().axes[0, 0]
    assert "margin infinite" in entries(ax) and in_view(ax, [1, 3, 2 + 1j]) and width(ax) < 10


@pytest.mark.parametrize("sweep", [False, True])
def test_the_sweep_of_a_disc_is_its_cone(sweep):
    ax = margin(1, sg.Sector(2, 4)).plot(sweep=sweep).axes[0, 0]
    # The tangents from 0 to the disc have a slope of 0.354.
    assert inked(ax, [1.5 + 0.45j, 1.5 - 0.45j, 1.5 + 0.62j]) == [sweep, sweep, False]


def test_the_sweep_of_a_certified_loop_stays_clear_of_the_other_region():
    result = margin(7 / (s + 1) ** 3)
    cplt = result.plot(sweep=True)
    # The first point is in the notch about -1, and the second in the small loop of the curve.
    assert inked(cplt.axes[0, 0], [-1.1, -0.4]) == [False, True]


def test_zoom_frames_the_gap_or_everything():
    result = margin(7 / (s + 1) ** 3)
    close, whole = (result.plot(zoom=zoom).axes[0, 0] for zoom in (True, False))
    assert width(close) < 15 * result.margin and in_view(whole, [-1, 7, 5j])


def test_a_later_nyquist_plot_keeps_the_frame():
    ax = margin(7 / (s + 1) ** 3).plot().axes[0, 0]
    limits = ax.get_xlim()
    assert ct.nyquist_plot(7 / (s + 1) ** 3).axes[0, 0] is ax and ax.get_xlim() == limits


def test_a_list_gets_a_panel_each_with_nothing_cut_off():
    cplt = margin([1, 2, -1, 3, 4]).plot(title="Five")
    shown = [ax for ax in cplt.axes.flat if ax.get_visible()]
    assert [ax.get_title().endswith("stable") for ax in shown] == [True, True, False, True, True]
    assert cplt.lines.shape == (5, 4) and cplt.figure.get_suptitle() == "Five"
    cplt.figure.canvas.draw()
    for ax in shown:
        assert cplt.figure.bbox.count_contains(ax.get_tightbbox().corners()) == 4
        for note in ax.texts:
            assert ax.bbox.count_contains(Text.get_window_extent(note).corners()) == 4


def test_bad_input_is_refused_before_anything_is_drawn():
    result = margin(1)
    with pytest.raises(TypeError, match="'swep'; did you mean 'sweep'"):
        result.plot(swep=True)
    with pytest.raises(TypeError, match="results of sg_feedback_margin"):
        margin_plot([result, 1])
    with pytest.raises(ValueError, match="from 1 to 36"):
        margin_plot([result] * 37)
    assert not plt.get_fignums()
    with pytest.raises(ValueError, match="ax must hold 2"):
        margin_plot([result] * 2, ax=plt.gca())


def test_the_plot_of_a_sector_margin_shows_the_sector_and_the_plant():
    """The inverse of -1 / (s + 1)^3 crosses the real axis at -1 and 8."""
    result = sg.sg_sector_margin(ct.tf(1, [1, 3, 3, 1]), lower=0)
    left, right = result.plot().axes[0, 0].get_xlim()
    assert -10 < left < -1 and 8 < right < 20
    assert np.ptp(result.plot(zoom=True).axes[0, 0].get_xlim()) < 0.01
