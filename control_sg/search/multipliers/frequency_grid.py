"""The forms of an inequality on a grid of frequencies, on which multipliers are searched."""

from typing import Any

import numpy as np

from control_sg.linear.sampling import near_resonances, refined_grid
from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint, top_eigenvalue
from control_sg.proof.multipliers.zames_falb import Candidate
from control_sg.search.multipliers.inequalities import SearchedInequality

PER_DECADE, REACH = 24, 1e3  # the first grid, and how far it runs beyond the poles and zeros
#: A step is cut in four while a signal moves by this share of its size, or of `SMALL` of its peak.
MAX_STEP, SMALL = 0.03, 0.03
REFINEMENTS = 6
NYQUIST = 1e30  # stands for z = -1
MAX_ENTRIES = 2_000_000  # of all the forms on the first grid


class FrequencyGrid:
    """Samples that can be added to; they keep their places.

    Attributes
    ----------
    omega, shares : (K,) arrays
        The shares are places in a `FactorRange`, from 0 to 1.
    W : (K, forms, d, d) array
    sizes : (K, forms, d) array
        The sizes of the terms of each diagonal.
    order : int array
        Sorts the samples by share, and then by frequency.
    """

    W: ComplexArray
    sizes: FloatArray

    def __init__(self, inequality: SearchedInequality) -> None:
        self.inequality = inequality
        self._own_shares = np.linspace(0, 1, 3 if inequality.up_to else 1)
        self.omega = self.shares = np.empty(0)
        self.has_pole = False
        omega, signals = self._resolved()
        if inequality.up_to:
            self.add(omega)
        else:
            self._append(omega, 0 * omega, signals)
        # A filter can vanish at the ends, so these must be met exactly.
        self.add(np.array([0, NYQUIST])[: 1 + inequality.discrete])

    def add(self, omega: FloatArray, shares: FloatArray | None = None, data: Any = None) -> None:
        """Add samples; by default at each of the grid's own shares, and at the centres of data."""
        if shares is None:
            omega, shares = map(np.ravel, np.meshgrid(omega, self._own_shares))
        if len(omega):
            self._append(omega, shares, self.inequality.signals(omega, shares, data))

    def matrices(self, candidate: Candidate) -> ComplexArray:
        """Return the Hermitian matrices that a candidate must make positive definite."""
        terms = candidate.multiplier
        weights = candidate.weights(len(self._hermitian))
        F = (weights @ self._hermitian.reshape(len(weights), -1)).reshape(self._hermitian.shape[1:])
        if terms.sign.any():
            terms = terms.take(terms.sign != 0)
            filters = (1 - terms.at(self.omega, self.inequality.discrete)) * terms.weight
            for form in np.unique(terms.form):
                part = filters[:, terms.form == form].sum(axis=1)[:, None, None] * self.W[:, form]
                F += (part + adjoint(part)) / 2
        return F

    def _resolved(self) -> tuple[FloatArray, ComplexArray]:
        """Return frequencies between which the signals move little, and the signals there."""
        inequality, roots = self.inequality, self.inequality.part.roots

        def at(omega: FloatArray) -> ComplexArray:
            return inequality.part.at(inequality.rows, omega)

        measured = inequality.measured.frequencies if inequality.measured else np.empty(0)
        sizes = np.abs(roots)
        sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
        low, high = sizes.min() / REACH, sizes.max() * REACH
        near = near_resonances(roots, [-1, -0.3, 0.3, 1])
        grid = np.geomspace(low, high, int(PER_DECADE * np.log10(high / low)))
        ends = np.array([low / REACH, low / 30, high * 30, high * REACH])
        omega = np.unique(np.concatenate([grid, near, measured[measured > 0], ends]))
        entries = len(inequality.coefficients) * inequality.diagram.shape[1] ** 2
        # A delay turns without end, and is followed only for as long as that takes few samples.
        most = min(
            MAX_ENTRIES // (entries * len(self._own_shares)), 2 * len(omega) + 600 + 38 * len(near)
        )

        def too_wide(omega: FloatArray, signals: ComplexArray) -> IntArray:
            moduli = np.nan_to_num(np.abs(signals), posinf=0)
            units = moduli[1:] + SMALL * np.quantile(moduli, 0.9, axis=0) + LEAST_DIVISOR
            steps = (np.abs(np.diff(signals, axis=0)) / units).max(axis=(1, 2))
            # Beyond the poles and zeros, a signal that only changes its size needs no more samples.
            turns = np.abs(np.angle(signals[1:] * signals[:-1].conj() + 0j)).max(axis=(1, 2))
            is_wide = (steps > MAX_STEP) & ~(turns < MAX_STEP / 10)
            return np.flatnonzero(is_wide)[: max(most - len(omega), 0) // 4]

        return refined_grid(omega, at, too_wide, REFINEMENTS, parts=4)

    def _append(self, omega: FloatArray, shares: FloatArray, signals: ComplexArray) -> None:
        W, sizes = self.inequality.forms_of(signals)
        finite = np.isfinite(W).all(axis=(1, 2, 3))
        self.has_pole = self.has_pole or not finite.all()
        new = {"omega": omega, "shares": shares, "W": W, "sizes": sizes}
        for name, values in new.items():
            setattr(self, name, np.concatenate([getattr(self, name, values[:0]), values[finite]]))
        self.order = np.lexsort((self.omega, self.shares))
        self._hermitian = np.ascontiguousarray((self.W + adjoint(self.W)).swapaxes(0, 1) / 2)


def least_eigenvalues(F: ComplexArray, units: FloatArray) -> FloatArray:
    """Return those of Hermitian matrices, with each row and column divided by its unit."""
    return -top_eigenvalue(-F / (units[:, :, None] * units[:, None, :]))
