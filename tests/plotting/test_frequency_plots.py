import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_sg as sg
from tests import paper
from tests.plotting.pixels import entries, in_view

G = ct.ss([[-1, 2], [0, -3]], np.eye(2), np.eye(2), 0, name="$G_")


def test_the_margin_is_drawn_against_frequency_above_its_bound():
    result = sg.sg_frequency_margin(paper.third_order(), omega=[0.1, 0.7, 3])
    cplt = result.plot(color="C3")
    (curve,), (bound,) = cplt.lines[0]
    assert np.array_equal(curve.get_xydata(), np.column_stack([result.omega, result.margins]))
    assert bound.get_ydata()[0] == result.margin
    assert "certified margin 0.63" in cplt.legend.get_texts()[1].get_text()


def test_a_failed_test_marks_where_the_graphs_meet():
    cplt = sg.sg_frequency_margin(paper.third_order(10)).plot()
    assert cplt.lines[0, 1][0].get_xdata()[0] == pytest.approx(np.sqrt(2), rel=1e-3)
    assert "not certified" in cplt.legend.get_texts()[1].get_text()


def test_slices_have_a_colour_each_and_stack_by_frequency():
    graphs = sg.sg_at_frequencies(G, [0.1, 1, 10], tol=1e-2)
    flat, stack = graphs.plot(), graphs.plot(view="3d")
    assert len({tuple(row[0].get_color()) for row in flat.lines[:, 0]}) == 3
    for graph, row, height in zip(graphs, stack.lines[:, 0], (-1, 0, 1), strict=True):
        x, y, z = row[0].get_data_3d()
        assert graph.distance(x + 1j * y).max() < 1e-9
        assert z == pytest.approx(height)
    for cplt in (flat, stack):
        cplt.figure.canvas.draw()


def test_axes_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match="projection='3d'"):
        sg.sg_at_frequencies(G, 1, tol=0.1).plot(view="3d", ax=plt.subplots()[1])


@pytest.mark.parametrize("order", [1, -1])
def test_two_margins_share_axes_legend_colours_and_limits(order):
    loops = [(1e6, ct.tf(1, [1, 1], name="lag")), (paper.third_order(),)][::order]
    results = [sg.sg_frequency_margin(*loop) for loop in loops]
    first, second = (result.plot() for result in results)
    ax = second.axes[0, 0]
    assert first.axes[0, 0] is ax and len(plt.get_fignums()) == 1
    assert [cplt.lines[0, 0][0].get_color() for cplt in (first, second)] == [
        *plt.rcParams["axes.prop_cycle"].by_key()["color"][:2]
    ]
    assert entries(ax)[::2] == ["1e+06 with lag", "L"][::order]
    assert ax.figure.get_suptitle() == "Frequency-wise margin for " + ", ".join(entries(ax)[::2])
    for result in results:
        assert in_view(ax, (result.omega + 1j * result.margins)[result.omega > 0])
    assert sg.sg_plot(1).figure is not ax.figure


def test_the_users_limits_stand_on_a_margin_plot():
    result = sg.sg_frequency_margin(paper.third_order())
    result.plot().axes[0, 0].set_ylim(0.1, 3)
    assert result.plot().axes[0, 0].get_ylim() == (0.1, 3)
