from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_sg.proof.arithmetic import polynomials as poly

small = st.integers(-9, 9)
polynomials = st.lists(small, min_size=1, max_size=5).map(poly.trim).filter(bool)


def product(factors):
    return reduce(poly.times, factors, (1,))


@given(polynomials, polynomials, polynomials)
def test_gcd_holds_every_common_factor(p, q, common):
    first, second = poly.times(p, common), poly.times(q, common)
    found = poly.gcd(first, second)
    poly.quotient(found, poly.primitive(common))
    assert len(poly.gcd(poly.quotient(first, found), poly.quotient(second, found))) == 1


@given(st.lists(st.tuples(small, small), min_size=1, max_size=5))
def test_routh_agrees_with_known_roots(roots):
    p = product((x * x + y * y, -2 * x, 1) if y else (-x, 1) for x, y in roots)
    assert (
        poly.is_hurwitz(p) == poly.is_hurwitz(poly.combine(-1, p)) == all(x < 0 for x, _ in roots)
    )


@given(st.dictionaries(small, st.integers(1, 4), max_size=4), st.sampled_from([1, 3, 10**9]))
def test_only_positive_roots_of_odd_order_change_the_sign(orders, unit):
    p = product((-root, unit) for root, order in orders.items() for _ in range(order))
    expected = all(order % 2 == 0 for root, order in orders.items() if root > 0)
    assert poly.is_nonnegative(p) == expected
    assert not poly.is_nonnegative(poly.combine(-1, p))


@pytest.mark.parametrize("offset", [-1, 0, 1])
def test_a_dip_of_one_part_in_1e40_is_seen(offset):
    p = poly.combine(10**40, product([(-2, 0, 1)] * 2), offset, (1,))
    assert poly.is_nonnegative(p) == (offset >= 0)


@given(st.lists(polynomials | st.just(()), min_size=9, max_size=9))
def test_determinant_agrees_with_numpy_at_a_point(entries):
    def at_two(p):
        return sum(x * 2**i for i, x in enumerate(p))

    found = poly.determinant([entries[:3], entries[3:6], entries[6:]])
    assert at_two(found) == round(np.linalg.det(np.reshape([*map(at_two, entries)], (3, 3))))
