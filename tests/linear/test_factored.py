"""Filters given by their zeros and poles keep their stability, their gain and their response."""

from functools import reduce

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import control_sg as sg
from control_sg.linear.response import response_at
from control_sg.proof.arithmetic import polynomials as poly
from control_sg.proof.models.transfer_matrix import factored, sections
from control_sg.systems.adapter import as_model
from tests.proof.test_enclosures import count_enclosed

BANDS = [(True, "bandpass", [1, 1.01]), (False, "lowpass", 0.01), (False, "bandpass", [0.01, 0.02])]


def designed(kind, order, analog, band, edges):
    zpk = signal.iirfilter(order, edges, 1, 60, band, analog, kind, "zpk")
    return signal.lti(*zpk) if analog else signal.dlti(*zpk, dt=1)


def test_filters_given_by_their_zeros_and_poles():
    digital = signal.dlti(*signal.butter(5, [1, 2], "bandpass", fs=200, output="zpk"), dt=0.005)
    analog = signal.lti(*signal.butter(6, [1, 1.01], "bandpass", analog=True, output="zpk"))
    for graph in sg.sg_overapprox([digital, analog]):
        assert graph.gain == pytest.approx(1, rel=1e-3) and graph.stability.verify()
        assert graph.certificates[0].verify()
    assert [g.gain for g in sg.sg_exact([digital, analog])] == pytest.approx([1, 1], rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "band"), zip(["butter", "cheby1", "ellip"], BANDS, strict=True))
def test_a_filter_of_order_30_has_its_gain_and_its_response(kind, band):
    sys = designed(kind, 30, *band)
    graph = sg.sg_overapprox(sys)
    assert graph.certified and not graph.hard and 1 - 1e-6 < graph.gain < 1.001
    model = graph.subject.model
    omega = model.frequencies()[1:-1]
    x = (np.exp(1j * omega) if sys.dt else 1j * omega)[:, None]
    with np.errstate(divide="ignore"):
        expected = sys.gain * np.exp(np.log(x - sys.zeros).sum(1) - np.log(x - sys.poles).sum(1))
    for response in (model.response(omega), response_at(model.realisation, omega)):
        assert response.ravel() == pytest.approx(expected, abs=1e-5)


def test_one_unstable_pair_among_thirty_poles_is_found():
    sys = designed("cheby1", 15, *BANDS[0])
    poles = np.where(sys.poles.real == sys.poles.real.max(), -sys.poles.conj(), sys.poles)
    graph = sg.sg_overapprox(signal.lti(sys.zeros, poles, sys.gain), tol=0.1)
    assert graph.hard and not graph.bounded


@pytest.mark.parametrize("kind", ["butter", "ellip"])
@pytest.mark.parametrize("band", BANDS)
def test_the_product_of_taylor_models_encloses_the_exact_response(kind, band):
    assert count_enclosed(as_model(designed(kind, 7, *band), "sys"), None) > 20


def test_the_step_response_is_that_of_the_second_order_sections():
    sys, t = designed("cheby1", 20, *BANDS[1]), np.arange(2000.0)
    expected = signal.sosfilt(signal.zpk2sos(sys.zeros, sys.poles, sys.gain), np.ones(len(t)))
    assert sg.hybrid_response(sys, t, 1).outputs == pytest.approx(expected, abs=1e-6)


def test_a_loop_around_a_filter_keeps_its_poles():
    sys = designed("butter", 12, *BANDS[0])
    assert sg.feedback(sys, 0.5).poles().real.max() < 0
    assert sg.feedback(ct.tf(0.5, 1), sys).poles().real.max() < 0


roots = st.lists(st.tuples(st.integers(1, 9), st.sampled_from([0, 999, 1000, 1001])), max_size=6)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(roots, roots, st.integers(-5, 5).filter(bool))
def test_factors_and_sections_multiply_to_what_was_given(zeros, poles, gain):
    num, den = (
        reduce(poly.times, [(x * x + y * y, 2 * x, 1) if y else (x, 1) for x, y in pairs], (k,))
        for pairs, k in ((zeros, gain), (poles, 3))
    )
    assert reduce(poly.times, factored(den, False)) == den
    parts = sections((num, den), False)
    above, below = (reduce(poly.times, side) for side in zip(*parts, strict=True))
    assert poly.times(above, den) == poly.times(below, num)
    assert len(num) > len(den) or all(len(top) <= len(bottom) for top, bottom in parts)
