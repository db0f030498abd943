import io

import control as ct
import matplotlib.pyplot as plt
import pytest

import control_sg as sg
from tests.plotting.pixels import entries

LAG = ct.tf(1, [1, 1], name="$lag$")
RESULTS = {
    "graph": lambda: sg.sg_overapprox(LAG),
    "margin": lambda: sg.sg_feedback_margin(LAG),
    "verdict": lambda: sg.sg_certify(LAG),
    "frequency margin": lambda: sg.sg_frequency_margin(LAG),
    "slices": lambda: sg.sg_at_frequencies(LAG, [1, 2]),
}


def svg_of(cplt):
    with plt.rc_context({"svg.fonttype": "none"}):
        cplt.figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue()


@pytest.mark.long
@pytest.mark.parametrize("kind", RESULTS)
def test_a_title_and_a_label_are_mathematics_only_on_request(kind):
    result, text = RESULTS[kind](), {"title": r"$\alpha$"}
    text |= {} if kind == "slices" else {"label": r"$\beta$", "show_legend": True}
    for mathtext in (False, True):
        svg = svg_of(result.plot(mathtext=mathtext, **text))
        assert ("\N{GREEK SMALL LETTER ALPHA}" in svg) == mathtext
        assert ("\N{GREEK SMALL LETTER BETA}" in svg) == (mathtext and "label" in text)
        plt.close()
    with pytest.raises(ValueError, match=r"title must be valid mathtext.*Unknown symbol"):
        result.plot(title=r"$\nonsense$", mathtext=True)
    assert not plt.get_fignums()


def test_names_stay_text_beside_mathematics():
    svg = svg_of(sg.sg_plot([LAG, 2], label=[None, r"$\beta$"], nyquist=True, mathtext=True))
    assert ">$lag$ (Nyquist curve)<" in svg and ">Scaled graph for $lag$, 2<" in svg
    assert svg.count("\N{GREEK SMALL LETTER BETA}") == 2


@pytest.mark.parametrize("label", ["$5", "$a^$", "$a\nb$"])
def test_a_broken_formula_is_refused(label):
    with pytest.raises(ValueError, match="label must be valid mathtext"):
        sg.sg_plot(LAG, label=label, mathtext=True)


def test_names_with_several_tags_stay_whole_in_the_title():
    for name in "aba":
        graph = sg.sg_exact(ct.tf(1, [1, 1], name=name), tol=1e-2)
        title = graph.plot().figure.get_suptitle()
    assert title == "Scaled graph for a (exact, not certified), b (exact, not certified)"


def test_incremental_results_say_so_and_differ_from_plain_ones():
    lag = ct.tf(1, [1, 1], name="lag")
    sg.sg_plot(lag, incremental=True)
    ax = sg.sg_plot(lag).axes[0, 0]
    assert entries(ax) == ["lag (incremental)", "lag"]
    assert len({line.get_color() for line in ax.lines}) == 2
    for test in (sg.sg_feedback_margin, sg.sg_certify):
        assert "(incremental)" in test(lag, incremental=True).plot().axes[0, 0].get_title()
        assert "incremental" not in test(lag).plot().axes[0, 0].get_title()
