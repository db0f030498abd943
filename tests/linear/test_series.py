"""Products with a delayed system are exact, and keep every unstable mode."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from flint import fmpq
from scipy import signal

import control_sg as sg
from control_sg.proof.arithmetic.rational import dot, exact, identity, inverse
from control_sg.systems.adapter import as_model
from tests.linear import plants

s = ct.tf("s")
POINT = fmpq(3, 7)


def value(sys):
    """Return the transfer matrix at a rational point, from the user's own numbers."""
    if isinstance(sys, ct.TransferFunction):

        def at(polynomials):
            return np.array([[np.polyval(exact(p), POINT) for p in row] for row in polynomials])

        return at(sys.num_list) / at(sys.den_list)
    if isinstance(sys, ct.StateSpace):
        return value(tuple(exact(getattr(sys, name)) for name in "ABCD"))
    if isinstance(sys, tuple):
        A, B, C, D = sys
        return dot(C, dot(inverse(POINT * identity(len(A)) - A), B)) + D if len(A) else D
    return exact(np.atleast_2d(sys))


def factors(seed):
    rng = np.random.default_rng(seed)
    entries = [[rng.normal() / (s * rng.uniform(1, 9) + 0.1) for _ in range(2)] for _ in range(2)]
    model = plants.random_system(rng, "unstable", 2)
    return [0.1, rng.normal(size=(2, 2)), (s + 0.3) / (3 * s - 0.1), ct.combine_tf(entries), model]


@pytest.mark.parametrize("i", range(5))
@pytest.mark.parametrize("j", range(5))
def test_a_product_has_the_exact_response_of_its_factors(i, j):
    left, right = factors(0)[i], factors(1)[j]
    one, other = value(left), value(right)
    expected = one * other if 1 in (one.size, other.size) else one @ other
    for product in (left * sg.DelaySystem(right, 1), sg.DelaySystem(left, 1) * right):
        assert np.array_equal(value(product.system.all_states.exact), expected)


def test_an_improper_factor_multiplies_a_large_model_exactly():
    plant, pid = plants.lightly_damped(30, 2), 0.3 + 0.1 / s + 0.7 * s
    for product in (pid * sg.DelaySystem(plant, 1), sg.DelaySystem(plant, 1) * pid):
        assert np.array_equal(value(product.system.all_states.exact), value(pid) * value(plant))
    chain = ct.ss(1 / (s + 1)) * ct.ss(1 / (s + 2))
    product = (s * s + 0.1 * s) * sg.DelaySystem(chain, 1)
    assert value(product.system.all_states.exact) == value(s * s + 0.1 * s) * value(chain)
    with pytest.raises(ValueError, match="must be proper"):
        s**3 * sg.DelaySystem(chain, 1)


@pytest.mark.long
def test_a_matrix_times_a_slow_plant_keeps_its_numerator():
    # The first channel has a gain margin of 0.199.
    slow = 1 / (1e4 * s + 1) ** 4
    plant = sg.DelaySystem(ct.combine_tf([[slow, 0 * slow], [0 * slow, 1 / (1e4 * s + 1)]]), 60)
    assert not sg.sg_feedback_margin(np.diag([20.0, 1]) * plant).certified
    assert sg.sg_feedback_margin(np.diag([3.9, 1]) * plant).certified
    for one in (np.eye(1), ct.ss([], [], [], 1), signal.lti([1], [1]), ct.ss(1 / (s + 1))):
        for product in (one * sg.DelaySystem(slow, 60), ct.series(one, sg.DelaySystem(slow, 60))):
            graph = sg.sg_overapprox(product, tol=1e-2)
            assert 1 <= graph.gain < 1.001 and graph.verify()


@pytest.mark.parametrize(
    ("zero", "pole"),
    [
        ((s - 1) / (s + 1), 1 / (s - 1)),
        (s / (s + 1), 1 / s),
        (s / (s + 1), (s + 0.1) / s**2),
        (ct.ss((s - 1) / (s + 1)), 1 / (s - 1)),
        (signal.ZerosPolesGain([1j, -1j], [-1, -1], 1), 1 / (s * s + 1)),
        (0, 1 / (s - 1)),
        (np.ones((2, 2)), ct.combine_tf([[1 / s, 0 * s], [0 * s, 1 / s]])),
    ],
)
def test_a_pole_that_the_other_factor_cancels_stays_hidden(zero, pole):
    for product in (zero * sg.DelaySystem(pole, 0.01), sg.DelaySystem(zero, 0.01) * pole):
        for further in (product, -product, ct.ss(1 / (s + 9)) * product, product * (1 / (s + 9))):
            assert "hidden unstable mode" in further.hidden_instability
    assert not sg.sg_feedback_margin(0.1 * product, tol=0.1).certified


def test_a_stable_pole_may_cancel_and_an_unstable_one_may_stay():
    assert sg.sg_feedback_margin((s + 1) / s * sg.DelaySystem(1 / (s + 1), 0.1)).certified
    plant = sg.DelaySystem(ct.combine_tf([[1 / s, 0 * s], [0 * s, 1 / s]]), 0.1)
    assert sg.sg_feedback_margin(np.array([[1, 0.3], [0.1, 1]]) * plant).certified


def test_delays_add_with_one_rounding():
    product = step = sg.DelaySystem(1, 0.1)
    for _ in range(99):
        product = product * step
    assert product.delay == float(100 * Fraction(0.1)) and product.shape is None


def test_a_product_inherits_how_its_factors_were_read():
    product = 2 * (ct.tf(1, [1, 1], None, name="G") * sg.DelaySystem(1, 1))
    assert "G has no time base" in sg.sg_feedback_margin(product).assumptions[0]


@pytest.mark.parametrize(
    ("factor", "words"),
    [(np.ones((3, 3)), "sizes do not fit"), (signal.dlti([1], [1, 0], dt=None), "time base")],
)
def test_a_factor_that_does_not_fit_is_refused(factor, words):
    with pytest.raises(ValueError, match=words):
        factor * sg.DelaySystem(np.eye(2), 1)


def test_the_normal_form_is_exact():
    for sys in factors(2)[2:]:
        (flow,) = as_model(sys, "sys").normal_form().exact.flows
        parts = (*np.hsplit(flow.next, [len(flow.x)]), *np.hsplit(flow.y, [len(flow.x)]))
        assert np.array_equal(value(parts), value(sys))
