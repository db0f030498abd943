import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.rational import (
    exact,
    factor,
    is_feasible,
    rounded,
    symmetric_product,
)

SEEDS = st.integers(0, 10**6)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_float_is_copied_without_loss(x):
    assert rounded(exact([x]))[0] == x == rational.rounded_up(exact(x)[()])


def test_a_float_among_rationals_is_refused():
    with pytest.raises(TypeError, match="rounded"):
        exact(np.array([rational.ONE, 1 / 3], object))


@settings(max_examples=150)
@given(SEEDS)
def test_feasibility_agrees_with_a_linear_program_on_small_integers(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 5)
    strict, weak = (rng.integers(-2, 3, (rng.integers(0, 6), size)) for _ in range(2))
    rows = np.vstack([strict[strict.any(axis=1)], weak, np.zeros(size)])
    least = np.arange(len(rows)) < strict.any(axis=1).sum()
    expected = linprog(np.zeros(size), -rows, -1.0 * least, bounds=(None, None)).success
    assert is_feasible(exact(strict), exact(weak)) == expected


def test_a_cone_has_an_interior_however_thin_it_is():
    assert is_feasible(exact([[1, 1], [-1, -1 + 2.0**-52]]))
    assert not is_feasible(exact([[1, 1], [-1, -1]]))


@given(SEEDS)
def test_a_singular_gram_matrix_is_semidefinite_and_nothing_below_it_is(seed):
    G = exact(np.random.default_rng(seed).normal(size=(2, 4)))
    gram, basis = rational.dot(G.T, G), rational.kernel(G)[0]
    assert basis.shape == (4, 2) and not rational.dot(G, basis).any()
    assert rational.is_positive_semidefinite(gram)
    assert not rational.is_positive_semidefinite(gram - exact(1e-300 * np.eye(4)))


@given(SEEDS)
def test_factors_give_their_form_exactly_or_from_just_above(seed):
    p, q = exact(np.random.default_rng(seed).normal(size=(2, 4)))
    assert np.array_equal(
        symmetric_product(*factor(symmetric_product(p, q))), symmetric_product(p, q)
    )
    assert factor(symmetric_product(p, p) + symmetric_product(q, q)) is None
    for M in (sign * (2 * symmetric_product(p, p) - symmetric_product(q, q)) for sign in (1, -1)):
        excess = symmetric_product(*factor(M)) - M
        assert rational.is_positive_semidefinite(excess)
        assert 0 < abs(rounded(excess)).max() < 1e-12 * abs(rounded(M)).max()
