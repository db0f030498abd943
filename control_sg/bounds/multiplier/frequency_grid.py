"""The forms of an inequality on a grid of frequencies, on which multipliers are searched."""

from typing import Any

import numpy as np

from control_sg.arrays import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.bounds.frequency.affine_enclosure import adjoint, top_eigenvalue
from control_sg.bounds.multiplier.box_search import Candidate
from control_sg.bounds.multiplier.inequality import Inequality

PER_DECADE, REACH = 24, 1e3  # the first grid, and how far it runs beyond the poles and zeros
#: A step is halved while some signal moves by this share of its size, or of `SMALL` of its peak.
MAX_STEP, SMALL = 0.06, 0.03
HALVINGS = 12
MAX_ENTRIES = 2_000_000  # of all the forms on the first grid


class FrequencyGrid:
    """Samples that can be added to; they keep their places.

    Attributes
    ----------
    omega, factors : (K,) arrays
    W : (K, forms, d, d) array
    sizes : (K, forms, d) array
        The sizes of the terms of each diagonal.
    order : int array
        Sorts the samples by factor, and then by frequency.
    """

    def __init__(self, inequality: Inequality, factors: Any = (1.0,)) -> None:
        self.inequality, self._own_factors = inequality, np.unique(factors)
        self.omega = self.factors = np.empty(0)
        for factor in self._own_factors:
            omega, signals = self._resolved(factor)
            self._append(omega, np.full(len(omega), factor), signals)
            if measured := inequality.measured:
                omega, data = measured.left_open()
                factors = np.full(len(omega), factor)
                self._append(omega, factors, inequality.part.at(inequality.rows, omega, factors, data))

    def signals(self, omega: FloatArray, factors: FloatArray, rows: Any = None) -> ComplexArray:
        """Return the rows in use, or some others, of the map from the free signals."""
        inequality = self.inequality
        data = inequality.measured and inequality.measured.between(omega)
        return inequality.part.at(inequality.rows if rows is None else rows, omega, factors, data)

    def add(self, omega: FloatArray, factors: FloatArray | None = None) -> None:
        """Add samples; by default at each of the grid's own factors."""
        if measured := self.inequality.measured:
            omega = omega[omega <= measured.frequencies[-1]]
        if factors is None:
            omega, factors = map(np.ravel, np.meshgrid(omega, self._own_factors))
        if len(omega):
            self._append(omega, factors, self.signals(omega, factors))

    def matrices(self, candidate: Candidate, index: Any = slice(None)) -> ComplexArray:
        """Return the Hermitian matrices that a candidate must make positive definite."""
        W, terms = self.W[index], candidate.multiplier
        F = np.tensordot(W, candidate.weights(W.shape[1]), (1, 0))
        if len((terms := terms.take(terms.sign != 0)).form):
            filters = (1 - terms.at(self.omega[index], self.inequality.discrete)) * terms.weight
            for form in np.unique(terms.form):
                F += filters[:, terms.form == form].sum(axis=1)[:, None, None] * W[:, form]
        return (F + adjoint(F)) / 2

    def _resolved(self, factor: float) -> tuple[FloatArray, ComplexArray]:
        """Return frequencies between which the signals move little, and the signals there."""
        inequality, roots = self.inequality, self.inequality.part.roots
        measured = inequality.measured.frequencies if inequality.measured else np.empty(0)
        sizes = np.append(np.abs(roots), measured)
        sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
        low, high = sizes.min() / REACH, sizes.max() * REACH
        peaks = roots[roots.imag > np.abs(roots.real)]
        near = peaks.imag[:, None] + peaks.real[:, None] * np.array([-1, -0.3, 0.3, 1])
        grid = np.geomspace(low, high, int(PER_DECADE * np.log10(high / low)))
        ends = np.array([low / REACH, low / 30, high * 30, high * REACH])
        omega = np.unique(np.concatenate([grid, near.ravel(), measured[measured > 0], ends]))
        omega = omega[omega <= measured[-1]] if len(measured) else omega
        signals = self.signals(omega, np.full(len(omega), factor))
        most = MAX_ENTRIES // (len(inequality.coefficients) * signals.shape[-1] ** 2 * len(self._own_factors))
        # A delay turns without end, and is followed only for as long as that takes few samples.
        most = min(most, 2 * len(omega) + 600 + 150 * len(peaks))
        for _ in range(HALVINGS):
            moduli = np.nan_to_num(np.abs(signals), posinf=0)
            units = moduli[1:] + SMALL * np.quantile(moduli, 0.9, axis=0) + LEAST_DIVISOR
            steps = (np.abs(np.diff(signals, axis=0)) / units).max(axis=(1, 2))
            # Beyond the poles and zeros, a signal that only changes its size needs no more samples.
            steps[np.abs(np.angle(signals[1:] * signals[:-1].conj() + 0j)).max(axis=(1, 2)) < MAX_STEP / 10] = 0
            wide = np.flatnonzero(steps > MAX_STEP)[: max(most - len(omega), 0) // 2]
            if not len(wide):
                break
            middles = np.sqrt(omega[wide] * omega[wide + 1])
            omega = np.insert(omega, wide + 1, middles)
            signals = np.insert(signals, wide + 1, self.signals(middles, np.full(len(wide), factor)), axis=0)
        return omega, signals

    def _append(self, omega: FloatArray, factors: FloatArray, signals: ComplexArray) -> None:
        W, sizes = self.inequality.forms_of(signals)
        finite = np.isfinite(W).all(axis=(1, 2, 3))
        self.has_pole = getattr(self, "has_pole", False) or not finite.all()
        new = {"omega": omega, "factors": factors, "W": W, "sizes": sizes}
        for name, values in new.items():
            setattr(self, name, np.concatenate([getattr(self, name, values[:0]), values[finite]]))
        self.order = np.lexsort((self.omega, self.factors))


def least_eigenvalues(F: ComplexArray, units: FloatArray) -> FloatArray:
    """Return those of Hermitian matrices, with each row and column divided by its unit."""
    return -top_eigenvalue(-F / (units[:, :, None] * units[:, None, :]))
