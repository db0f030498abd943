"""The enclosures hold the true response, which exact fractions give with no rounding."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest

from control_sg.linear.delay import DelaySystem
from control_sg.proof.frequency.fractions import middle_and_half
from control_sg.search.frequency.oracle import prepare_system
from control_sg.systems.adapter import as_model
from tests.linear import plants


def exact_response(matrix, place):
    """Return the response at a frequency, or at -1 / frequency, rounded only at the end."""
    w = -1 / place if place < 0 else place

    def value(p):
        real, imag = 0, 0
        for coefficient in reversed(p):
            real, imag = coefficient - imag * w, real * w
        return real, imag

    def entry(num, den):
        (a, b), (c, d) = value(num), value(den)
        return complex((a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d))

    return np.array([[entry(*pair) for pair in row] for row in matrix.entries]), float(w)


def count_enclosed(model, basis, seed=0):
    """Check intervals of all lengths, down to where only rounding is left; return how many.

    The matrix fraction is that of a modal basis, or for None the polynomial one.
    """
    rng, plant = np.random.default_rng(seed), prepare_system(model)
    matrix, checked = plant.system.transfer_matrix.continuous(), 0
    with np.errstate(all="ignore"):
        tree = plant.enclosures(basis).tree
        intervals = np.append(rng.choice(tree.top_level, 3), tree.top_level[-1])
        for level in range(12):
            intervals = intervals[tree.can_split(intervals)]
            intervals = tree.children(intervals).reshape(len(intervals), -1)
            intervals = intervals[
                np.arange(len(intervals)), rng.integers(tree.branching, size=len(intervals))
            ]
            for i in intervals if level in (0, 1, 2, 5, 11) else ():
                center, slope, radius = tree.response.take(i)
                middle, half = map(Fraction, middle_and_half(tree.low[i], tree.high[i]))
                for t in (-0.999, 0.1, 0.999) if np.isfinite(radius).all() else ():
                    H, w = exact_response(matrix, middle + Fraction(t) * half)
                    H *= np.exp(-1j * w * float(plant.form.outer))
                    assert np.all(np.abs(H - center - t * slope) <= radius)
                    gains = np.linalg.svd(H, compute_uv=False)
                    assert tree.box[i, 0] <= gains[-1] and gains[0] <= tree.box[i, 1]
                    checked += 1
    return checked


@pytest.mark.long
@pytest.mark.parametrize("kind", plants.KINDS)
@pytest.mark.parametrize(("size", "discrete"), [(1, False), (1, True), (2, False), (2, True)])
def test_every_matrix_fraction_encloses_the_exact_response(kind, size, discrete):
    model = as_model(plants.random_system(np.random.default_rng(3), kind, size, discrete, 3), "sys")
    plant = prepare_system(model)
    choices = [None, *plant.modal_choices(None), *plant.modal_choices(-0.7)]
    assert len(choices) > 1
    assert all(count_enclosed(model, choice) > 20 for choice in choices)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_dense_defective_block_is_enclosed(discrete):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 12)))[0]
    A = 0.5 * np.eye(12, k=-1) + (0.3 if discrete else -0.6) * np.eye(12)
    model = as_model(ct.ss(Q @ A @ Q.T, Q[:, :1], Q[:, -1:].T, 0, discrete), "sys")
    last = [*prepare_system(model).modal_choices(None)][-1]
    assert count_enclosed(model, last) > 20


@pytest.mark.parametrize(("size", "is_modal"), [(1, False), (2, True)])
def test_a_delayed_response_is_enclosed(size, is_modal):
    sys = plants.random_system(np.random.default_rng(5), "stable", size)
    model = DelaySystem(sys + np.eye(size), 0.7)
    basis = next(prepare_system(model).modal_choices(None)) if is_modal else None
    assert count_enclosed(model, basis) > 20
