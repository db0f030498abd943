import io
import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_sg as sg
from control_sg.geometry.hyperbolic_hull import hyperbolic_hull
from control_sg.plotting import plot_arguments as items
from tests.geometry.circles import disc
from tests.paper import reset, third_order
from tests.plotting.pixels import assert_shows, drawn, entries, in_view, inked, width

s = ct.tf("s")
LAG = ct.tf(1, [1, 1], name="lag")


@pytest.fixture(scope="module")
def graph():
    return sg.sg_overapprox(third_order())


def axes_of(data, **kwargs):
    return sg.sg_plot(data, **kwargs).axes[0, 0]


def test_result_is_a_control_plot_like_nyquists(graph):
    cplt = sg.sg_plot([graph, LAG])
    ax = cplt.axes[0, 0]
    assert isinstance(cplt, ct.ControlPlot) and cplt.lines.shape == (2, 4)
    assert [row[0][0].get_label() for row in cplt.lines] == entries(ax) == ["L", "lag"]
    assert cplt.legend is ax.get_legend() and ax.get_aspect() == 1
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Real axis", "Imaginary axis")
    assert cplt.figure.get_suptitle() == "Scaled graph for L, lag"
    assert abs(abs(drawn(cplt.lines[1, 0][0]) - 0.5) - 0.5).max() < 1e-3


def test_holes_are_blank_and_nothing_is_cut_off(graph):
    ax = axes_of(graph)
    assert in_view(ax, np.concatenate(graph.boundary()))
    assert inked(ax, [0.5, 0.2 + 0.9j, 0.2 - 0.9j, -0.45]) == [False, True, True, False]
    assert_shows(ax, graph)


@pytest.mark.long
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(-8, 8), st.booleans())
def test_random_regions_are_drawn_as_they_are(seed, decade, unbounded):
    points = np.random.default_rng(seed).normal(size=(8, 2)) @ [1, 1j] * 10.0**decade
    region = sg.ScaledGraph(hyperbolic_hull(points, unbounded=unbounded).constraints)
    assert_shows(axes_of(region, hatch="", alpha=0.3, ax=plt.figure().add_subplot()), region)
    plt.close()


def test_there_is_no_seam_on_the_real_axis():
    ax = axes_of(sg.Sector(0, 2))
    ax.grid(False)
    ax.figure.canvas.draw()
    x, y = ax.transData.transform((1, 0)).astype(int)
    strip = np.asarray(ax.figure.canvas.buffer_rgba())[::-1][y - 5 : y + 5, x]
    assert np.all(strip == strip[0]) and strip[0, 0] < 250


def test_circles_points_and_specks_are_visible():
    rotation = np.array([[0, 1], [-1, 0]])
    ax = axes_of([LAG, 2, rotation, sg.Sector(-1, -0.999)])
    assert inked(ax, [0.5 + 0.5j, 2, 2.02, 1j, -1j, -1.02]) == [True] * 6
    assert inked(ax, [0.5, 1.5]) == [False] * 2


def test_a_broken_circle_keeps_its_gaps():
    ax = axes_of(sg.sg_exact(LAG))
    assert 0.5 < np.mean(inked(ax, 0.5 + 0.5 * np.exp(1j * np.linspace(0, 6.28, 600)))) < 0.9


def test_an_unbounded_region_fills_every_view_and_sets_modest_limits():
    ax = axes_of((s + 7) / (s - 1))
    assert in_view(ax, [-7, 1, -3 + 4j]) and width(ax) < 40
    assert inked(ax, [-3, 2]) == [False, True]
    ct.nyquist_plot(third_order(), ax=ax)
    sg.sg_plot(LAG)
    assert width(ax) < 40
    ax.set(xlim=(1e6, 2e6), ylim=(3e6, 4e6))
    assert inked(ax, [1.5e6 + 3.5e6j]) == [True]


@pytest.mark.parametrize("angle", [np.pi, 2.0])
def test_a_zoom_beside_a_gain_of_1e5_is_true(angle):
    huge = sg.ScaledGraph([disc(1e5, 1e5)], certified=True)
    normal = np.exp(1j * angle)
    edge = 1e5 + 1e5 * normal
    ax = axes_of(huge)
    ax.set(xlim=edge.real + np.array([-0.1, 0.1]), ylim=edge.imag + np.array([-0.1, 0.1]))
    assert inked(ax, edge + 0.004 * normal * np.array([-1, 1])) == [True, False]


def test_the_users_limits_stand(graph):
    ax = plt.figure().add_subplot(xlim=(-5, 1), ylim=(0, 2))
    graph.plot(ax=ax).figure.canvas.draw()
    assert (ax.get_xlim(), ax.get_ylim()) == ((-5, 1), (0, 2))


@pytest.mark.parametrize("nyquist_first", [False, True])
def test_axes_legend_and_colours_are_shared_with_nyquist_plot(graph, nyquist_first):
    calls = [lambda: sg.sg_plot(graph), lambda: ct.nyquist_plot(3 * LAG, label="N")]
    first, second = (call() for call in calls[:: -1 if nyquist_first else 1])
    ax = second.axes[0, 0]
    assert first.axes[0, 0] is ax and sorted(entries(ax)) == ["L", "N"]
    assert first.lines[0, 0][0].get_color() != second.lines[0, 0][0].get_color()
    assert "Scaled graph for L" in second.figure.get_suptitle()
    assert "Nyquist plot for" in second.figure.get_suptitle()
    assert in_view(ax, [-1, 3, 1.25j])


def test_a_figure_of_several_axes_is_left_alone(graph):
    bode = ct.bode_plot(LAG)
    assert graph.plot().figure is not bode.figure


def test_titles_follow_python_control(graph):
    sg.sg_plot(graph)
    assert sg.sg_plot([LAG, graph]).figure.get_suptitle() == "Scaled graph for L, lag"
    assert sg.sg_plot(LAG, title="Mine").figure.get_suptitle() == "Mine"
    figure, (left, right) = plt.subplots(1, 2)
    graph.plot(ax=left), graph.plot(ax=right, title="Right")
    assert (figure.get_suptitle(), left.get_title(), right.get_title()) == ("", "", "Right")
    assert graph.plot(title=False).figure.get_suptitle() == ""


@pytest.mark.parametrize(
    ("count", "kwargs", "shown"),
    [
        (1, {}, False),
        (1, {"show_legend": True}, True),
        (1, {"legend_loc": "lower left"}, True),
        (2, {}, True),
        (2, {"legend_loc": False}, False),
        (2, {"show_legend": False}, False),
    ],
)
def test_legend_keywords_follow_python_control(count, kwargs, shown):
    assert (sg.sg_plot([1, 2][:count], **kwargs).legend is not None) == shown


def test_the_legend_keeps_clear_of_the_regions(graph):
    cplt = sg.sg_plot([graph, sg.Sector(-1.5, 1.5)], label=["a rather long label", "another"])
    cplt.figure.canvas.draw()
    box = cplt.legend.get_window_extent().transformed(cplt.axes[0, 0].transData.inverted())
    assert np.abs(box.corners() @ [1, 1j]).min() > 1.5


def test_styles_reach_matplotlib(graph):
    style = {"lw": 4, "ls": ":", "alpha": 0.7, "hatch": "x", "rcParams": {"axes.labelsize": 21}}
    cplt = sg.sg_plot([graph, 2], color=["red", "blue"], label=["a", "b"], **style)
    line = cplt.lines[1, 0][0]
    assert (line.get_linewidth(), line.get_linestyle(), line.get_label()) == (4, ":", "b")
    assert (line.fill.get_facecolor(), line.fill.get_hatch()) == ((0, 0, 1, 0.7), "x")
    assert cplt.axes[0, 0].xaxis.label.get_size() == 21 != plt.rcParams["axes.labelsize"]


def test_names_stay_text():
    cplt = sg.sg_plot([sg.Sector(0, 1, name=r"$\nonsense$"), sg.Sector(1, 2, name="_x")])
    ct.nyquist_plot(LAG)
    with plt.rc_context({"svg.fonttype": "none"}):
        cplt.figure.savefig(svg := io.StringIO(), format="svg")
    assert r">$\nonsense$<" in svg.getvalue() and " _x<" in svg.getvalue()


def test_a_graph_without_proof_looks_and_reads_so(graph):
    cplt = sg.sg_plot(sg.ScaledGraph(graph.constraints), label="mine")
    line = cplt.lines[0, 0][0]
    assert entries(cplt.axes[0, 0]) == ["mine (not certified)"]
    assert line.is_dashed() and line.fill.get_hatch()
    assert not graph.plot().lines[0, 0][0].is_dashed()


@pytest.mark.parametrize("order", [(False, True), (True, False)])
def test_soft_and_hard_are_told_apart(order):
    ax = [axes_of(LAG, hard=hard) for hard in order][-1]
    assert sorted(entries(ax)) == ["lag (hard)", "lag (soft)"]
    assert inked(ax, [0.5]) == [True]


def test_the_inverse_of_a_sector_and_of_a_lag():
    cplt = sg.sg_plot([sg.Sector(2, 4), LAG], inverse=True, nyquist=True)
    assert np.allclose(abs(drawn(cplt.lines[0, 0][0]) - 0.375), 0.125)
    assert np.allclose(drawn(cplt.lines[1, 1][0]).real, 1)
    assert "inverse of lag" in entries(cplt.axes[0, 0])
    assert "no finite point" in sg.sg_plot(0, inverse=True).lines[0, 0][0].get_label()


def test_the_nyquist_curve_and_eigenloci_are_the_responses():
    both = ct.append(ct.ss(LAG), ct.ss(-2 * LAG))
    lines = sg.sg_plot([LAG, both, sg.Sector(0, 1)], nyquist=True).lines
    curve, mirror = map(drawn, lines[0, 1])
    assert np.allclose(abs(curve - 0.5), 0.5) and curve.imag.max() <= 0 <= mirror.imag.min()
    loci = drawn(lines[1, 1][0])
    assert np.minimum(abs(abs(loci - 0.5) - 0.5), abs(abs(loci + 1) - 1)).max() < 1e-9
    assert (loci.real.min(), loci.real.max()) == pytest.approx((-2, 1))
    assert lines[2, 1] == []


def test_the_nyquist_curve_does_not_jump_across_a_pole():
    x = sg.sg_plot(1 / (s**2 + 1), nyquist=True).lines[0, 1][0].get_xdata()
    assert np.nanmin(x) < -100 and np.nanmax(x) > 100 and not np.any(x[1:] * x[:-1] < 0)


def test_an_inner_estimate_is_dots_in_the_colour_of_its_bound():
    inner = sg.sg_underapprox(reset(), count=20, seed=0, extremal=False)
    cplt = sg.sg_plot([reset(), inner], storage="quadratic", tol=1e-2)
    (dots,) = cplt.lines[1, 3]
    assert set(drawn(dots)) == {*inner.points, *inner.points.conj()}
    assert dots.get_color() == cplt.lines[0, 0][0].get_color()
    assert entries(cplt.axes[0, 0]) == ["R", "R (simulated)"]


def test_a_list_is_computed_in_one_sweep(graph, monkeypatch):
    calls = []

    def spy(models, **options):
        calls.append((len(models), options))
        return sg.sg_overapprox(models, **options)

    monkeypatch.setattr(items, "sg_overapprox", spy)
    ax = axes_of([LAG, graph, 2], n_jobs=1, tol=0.01)
    assert calls == [(2, {"tol": 0.01, "n_jobs": 1})] and entries(ax) == ["lag", "L", "2"]


def test_the_circles_are_those_of_the_constraints():
    centers = {"interior_centers": [0], "exterior_centers": [-1]}
    cplt = sg.sg_plot(third_order(), circles=True, **centers)
    discs, holes = cplt.lines[0, 2]
    assert np.allclose(abs(drawn(discs)), 1.31956, atol=2e-3) and not discs.is_dashed()
    assert np.allclose(abs(drawn(holes) + 1), 0.63655, atol=2e-3) and holes.is_dashed()


def klein(z):
    return (np.conj(z) - 1j) * (z - 1j) / (1 + abs(z) ** 2)


def test_the_disc_shows_bounded_and_unbounded_regions(graph):
    ax = axes_of(graph, view="klein")
    assert inked(ax, klein(np.array([0.2 + 0.9j, 0.5 + 0.2j, 3j]))) == [True, False, False]
    assert axes_of(1, view="klein") is ax and axes_of(1) is not ax
    ax = axes_of(1 / s, view="klein")
    assert inked(ax, [-0.5j, 0.8 - 0.2j, 0.5j]) == [True, True, False]


def test_the_disc_is_scaled_to_a_large_gain():
    cplt = sg.sg_plot(1e5 * LAG, view="klein")
    chord = drawn(cplt.lines[0, 0][0])
    assert np.allclose(chord.real + chord.imag, -1, atol=1e-3) and np.ptp(chord.real) > 0.99
    assert "1e5" in cplt.axes[0, 0].get_xlabel()


def test_a_figure_can_be_pickled_and_is_not_stale_once_drawn(graph):
    figure = graph.plot(circles=True).figure
    figure.canvas.draw()
    assert not figure.stale
    copy = pickle.loads(pickle.dumps(figure))
    assert np.array_equal(drawn(copy.axes[0].lines[0]), drawn(figure.axes[0].lines[0]))


@pytest.mark.parametrize(
    ("data", "kwargs", "error", "words"),
    [
        (LAG, {"colour": "r"}, TypeError, "'colour'; did you mean 'color'"),
        (LAG, {"qqq": 1}, TypeError, "'qqq'.*matplotlib"),
        (LAG, {"linestyle": "wavy"}, ValueError, "linestyle"),
        (LAG, {"alpha": 3}, ValueError, "alpha"),
        (LAG, {"color": "nope"}, ValueError, "color"),
        ([LAG, 1], {"label": ["one"]}, ValueError, "label.*2"),
        (LAG, {"legend_loc": "outside"}, ValueError, "legend_loc"),
        (LAG, {"view": "poincare"}, ValueError, "view"),
        (LAG, {"ax": 3}, TypeError, "ax"),
        (LAG, {"title": 3}, TypeError, "title"),
        (LAG, {"inverse": "yes"}, TypeError, "inverse"),
        (LAG, {"rcParams": {"nope": 1}}, ValueError, "rcParams"),
        ([], {}, ValueError, "empty"),
        ([LAG, "text"], {}, TypeError, r"data\[1\]"),
        (sg.Sector(0, 1), {"nyquist": True}, ValueError, "no Nyquist curve"),
        (sg.ScaledGraph([disc(0, 1)]), {"hard": True}, TypeError, "hard.*computed already"),
    ],
)
def test_bad_input_is_refused_before_any_work(data, kwargs, error, words, monkeypatch):
    monkeypatch.delattr(items, "sg_overapprox")
    with pytest.raises(error, match=words):
        sg.sg_plot(data, **kwargs)
    assert not plt.get_fignums()


def test_logarithmic_axes_are_left_to_their_own_plot():
    _, earlier = plt.subplots()
    earlier.loglog([1e-3, 1e4], [0.1, 1e3])
    plot = sg.sg_plot([sg.Sector(0, 1), sg.Sector(1, 2)])
    assert plot.figure is not earlier.figure and len(earlier.lines) == 1
