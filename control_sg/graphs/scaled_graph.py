"""The scaled graph of a system: a region, with its proofs and what it is the graph of."""

from dataclasses import dataclass, fields, replace
from fractions import Fraction
from itertools import compress
from numbers import Number, Rational
from typing import Any

import numpy as np

from control_sg.arrays import frozen, real_number
from control_sg.bounds.derived_certificates import Line, MappedCertificate, TruncatedCertificate
from control_sg.geometry.constraints import invert, substitute
from control_sg.graphs.affine_maps import Image
from control_sg.graphs.claim import Claim, Stored
from control_sg.graphs.report import Report, Reported, graph_report
from control_sg.graphs.subject import Subject as Subject

TOL = 1e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScaledGraph(Claim, Reported):
    """A region of the complex plane that holds the scaled graph of a system.

    It is immutable and can be pickled. ``-g``, ``k * g`` and ``g - c`` are the graphs of the
    system negated, scaled and shifted by real numbers. With another graph or a system ``h``,
    ``g + h``, ``g - h``, ``g * h`` and ``g.feedback(h)`` bound the interconnections, and
    ``g & h`` intersects two bounds of one system.

    Attributes
    ----------
    constraints : (N, 2, 2) array
        The region is where ``a |z|^2 + 2 b Re z + c >= 0`` for each ``Pi = [[a, b], [b, c]]``.
    hard : bool
        Whether this is the hard graph (every horizon) or the soft one (the infinite horizon).
    certified : bool
        Whether the region is proved to hold the true graph.
    assumed : bool
        Whether it rests on the user's word; see `sg_assume`.
    sysname : str
    certificates : tuple
        The proof of each constraint, in order.
    stability : object or None
        The proof that the system is stable, if there is one.
    detectability : object or None
        The proof that a system which is not proved stable hides no growing state, if there is one.
    origin : object
        What it is the graph of: ``subject.model``, or an operation on the premises.
    premises : tuple of ScaledGraph
        The graphs that this one was derived from. Its certificates hold if they do.
    method, storage : str or None
        How the constraints were found.
    gap : float or None
        How far the region may exceed the best that the method can give, as a share of `scale`.
    scale : float or None
        The gain, or for an unbounded graph a length typical of the system. Farther out than
        this, the gap is measured between inverse points.
    omega_limits : (float, float) or None
        The band of input frequencies, if the graph is over one: in rad/s, and in rad/sample where
        ``dt=True``.
    assumptions, notes : tuples of str
        What is taken on trust, and what else you should know.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> g = sg.sg_overapprox(ct.tf(1, [1, 1]), hard=True)
    >>> g.certified, round(g.gain, 3), round(g.area, 3), g.contains(0.5)
    (True, 1.0, 0.785, True)
    >>> round((2 * g - 1).distance(3), 3)
    2.0
    """

    assumed: bool = False
    sysname: str = "graph"
    method: str | None = None
    storage: str | None = None
    gap: float | None = None
    scale: float | None = None
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    # NumPy's scalars must leave ``k * g`` to us.
    __array_ufunc__ = None

    def __getstate__(self) -> dict[str, Any]:
        # The cached geometry is larger than the graph, and quick to find again.
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"origin": Stored(), **state})
        _freeze((*self.certificates, self.stability, self.detectability))

    @property
    def typical_size(self) -> float:
        """A length at which the region's features show: its gain, if that is finite."""
        return self.scale if self.scale and not self.bounded else super().typical_size

    @property
    def status(self) -> str:
        """'certified', 'assumed' or 'not certified'."""
        return "certified" if self.certified else "assumed" if self.assumed else "not certified"

    def inverse(self) -> "ScaledGraph":
        """Return the graph with input and output swapped: ``1 / conj(z)`` for each z.

        Examples
        --------
        >>> import control_sg as sg
        >>> round(sg.sg_overapprox(sg.Sector(2, 4)).inverse().gain, 6)
        0.5
        """
        return self._image(None, f"inverse of {self.sysname}")

    def hardened(self) -> "ScaledGraph":
        """Return a bound of the hard graph, from this graph's constraints alone.

        The discs and half-planes of a stable causal system's soft graph hold over every horizon;
        its holes need not. ``sg_overapprox(sys, hard=True)`` can be tighter.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> circle = sg.sg_overapprox(ct.tf(1, [1, 1]))
        >>> circle.contains(0.5), circle.hardened().contains(0.5)
        (False, True)
        """
        if self.hard:
            return self
        keep = (self.constraints[:, 0, 0] <= 0) & self.subject.stable
        if self.certificates:
            keep |= [certificate.hard for certificate in self.certificates]
        if self.omega_limits or not (self.subject.stable or keep.all()):
            raise ValueError(
                f"{self.sysname} is a soft graph that says nothing of finite horizons: it is over "
                "a band, or of a system that is not known to be stable and causal. Compute the "
                "graph with hard=True."
            )
        certificates = tuple(
            certificate if certificate.hard else TruncatedCertificate(certificate)
            for certificate in compress(self.certificates, keep)
        )
        changes: dict[str, Any] = {"certificates": certificates, "hard": True, "gap": None}
        return replace(self, constraints=self.constraints[keep], **changes)

    def plus(self, other: Any, *, tol: float = TOL) -> "ScaledGraph":
        """Return ``self + other``, the parallel connection, to a tolerance of your choice.

        Examples
        --------
        >>> import control_sg as sg
        >>> round(sg.sg_overapprox(sg.Sector(0, 1)).plus(sg.Sector(1, 2), tol=1e-2).gain, 4)
        3.0
        """
        from control_sg.graphs.interconnect import parallel

        return parallel(self, other, tol)

    def times(self, other: Any, *, tol: float = TOL) -> "ScaledGraph":
        """Return ``self * other``, in which `other` acts first, to a tolerance of your choice.

        Examples
        --------
        >>> import control_sg as sg
        >>> g = sg.sg_overapprox(sg.Sector(0, 1))
        >>> round(g.times(g, tol=1e-2).input_passivity_index, 4)
        -0.125
        """
        from control_sg.graphs.interconnect import series

        return series(self, other, tol)

    def feedback(self, other: Any = 1, sign: int = -1, *, tol: float = TOL) -> "ScaledGraph":
        """Return a bound on the closed loop from w to y, where ``y = self(w + sign * other(y))``.

        `other` is a graph or a system. It is a ValueError if the two graphs do not pass the test
        of `sg_feedback_margin`.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> round(sg.sg_overapprox(ct.tf(1, [1, 0])).feedback(sg.Sector(2, 3)).gain, 3)
        0.5
        """
        from control_sg.graphs.interconnect import loop

        return loop(self, other, sign, tol)

    def plot(self, **kwargs: Any) -> Any:
        """Draw the graph; see `sg_plot` for the keywords and an example."""
        from control_sg.plotting.graph_plot import sg_plot

        return sg_plot(self, **kwargs)

    def __neg__(self) -> "ScaledGraph":
        return self._image((-1.0, 0.0), f"-{self._term}")

    def __mul__(self, other: Any) -> "ScaledGraph":
        if not _is_number(other):
            return self.times(other)
        factor = _exact(other, "A graph's factor")
        return self._image((factor, 0.0), f"{float(factor):g} * {self._term}")

    def __rmul__(self, other: Any) -> "ScaledGraph":
        from control_sg.graphs.interconnect import series

        return self * other if _is_number(other) else series(other, self, TOL)

    def __add__(self, other: Any) -> "ScaledGraph":
        if not _is_number(other):
            return self.plus(other)
        shift = _exact(other, "A graph's shift")
        name = f"{self.sysname} {'-+'[shift >= 0]} {abs(float(shift)):g}"
        return self._image((1.0, shift), name)

    __radd__ = __add__

    def __truediv__(self, other: Any) -> "ScaledGraph":
        if not isinstance(other, Number):
            return NotImplemented
        if not (divisor := _exact(other, "A graph's divisor")):
            raise ZeroDivisionError("A graph's divisor must not be 0.")
        return self * (1 / divisor)

    def __sub__(self, other: Any) -> "ScaledGraph":
        from control_sg.graphs.interconnect import parallel

        if _is_number(other):
            return self + -_exact(other, "A graph's shift")
        return parallel(self, other, TOL, sign=-1)

    def __rsub__(self, other: Any) -> "ScaledGraph":
        return -self + other

    def __and__(self, other: Any) -> "ScaledGraph":
        from control_sg.graphs.intersection import intersection

        return intersection(self, other) if isinstance(other, ScaledGraph) else NotImplemented

    @property
    def _term(self) -> str:
        return f"({self.sysname})" if " " in self.sysname else self.sysname

    def _image(self, line: Line, name: str) -> "ScaledGraph":
        """Return the graph under ``factor * z + offset``, or under inversion for None."""
        origin = Image(line)
        constraints = substitute(self.constraints, *line) if line else invert(self.constraints)
        certificates = tuple(
            MappedCertificate(frozen(Pi), certificate, line)
            for Pi, certificate in zip(constraints, self.certificates, strict=False)
        )
        if line:
            scale = self.scale and (abs(float(line[0])) * self.scale or None)
        else:
            scale = 1 / self.typical_size
        return replace(
            self,
            constraints=constraints,
            certified=self.backed,
            sysname=name,
            certificates=certificates,
            detectability=None,
            origin=origin,
            premises=(self,),
            subject=origin.facts(self, name),
            gap=self.gap if line else None,
            scale=scale,
        )

    def __repr__(self) -> str:
        kind = "hard" if self.hard else "soft"
        return f"<ScaledGraph {self.sysname}: {kind}, {self.status}, gain {self.gain:.4g}>"

    def _report(self) -> Report:
        return graph_report(self)


def _freeze(proofs: tuple) -> None:
    """Make the arrays of proofs read-only again, which copying and pickling undo."""
    for proof in proofs:
        for value in getattr(proof, "__dict__", {}).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            elif hasattr(value, "Pi"):
                _freeze((value,))


def _exact(value: Any, name: str) -> Fraction:
    """Return a finite real number, with no rounding of a fraction or a long integer."""
    number = real_number(value, name)
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    return Fraction(number)


def _is_number(value: Any) -> bool:
    return isinstance(value, Number) or (isinstance(value, np.ndarray) and value.size == 1)


class ScaledGraphList(list):
    """Several graphs, which can be drawn together.

    Examples
    --------
    >>> import control_sg as sg
    >>> graphs = sg.sg_overapprox([sg.Sector(0, 1), sg.Sector(1, 3)])
    >>> [round(g.gain, 6) for g in graphs]
    [1.0, 3.0]
    """

    def plot(self, **kwargs: Any) -> Any:
        """Draw the graphs on one pair of axes; see `sg_plot` for the keywords and an example."""
        from control_sg.plotting.graph_plot import sg_plot

        return sg_plot(self, **kwargs)
