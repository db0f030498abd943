"""The two views of a region: in the complex plane, and in the Beltrami-Klein disc."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from control_sg.geometry.arcs import Arcs
from control_sg.geometry.region import Region
from control_sg.plotting.artists import joined, parts
from control_sg.plotting.axes import alignment, label_plane
from control_sg.plotting.keywords import UNLISTED
from control_sg.plotting.shapes import Area, Circles, Shape, extent, is_point
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray

ANGLES = np.linspace(-np.pi, np.pi, 721)
DECIMALS = 1e-3, 1e4  # the numbers that are written with no exponent


class Plane:
    """The complex plane."""

    def prepare(self, ax: Axes) -> None:
        """Label the axes."""
        label_plane(ax)

    def points(self, z: ComplexArray) -> ComplexArray:
        """Return where points are drawn; infinity is not."""
        return np.where(np.isfinite(z), z, complex(np.nan, np.nan))

    def region(self, region: Region) -> Shape:
        """Return the shape of a region."""
        return Area(region)

    def circles(self, constraints: FloatArray, size: float) -> Shape:
        """Return the curves on which constraints are tight, for a region of this size."""
        return Circles(constraints, 4 * size)


class Rim(Line2D):
    """The unit circle. It stores the `scale` in use, for later plots on the same axes."""

    scale = 1.0


@dataclass(frozen=True)
class Klein:
    """The disc of ``(|w|^2 - 1 - 2j Re w) / (|w|^2 + 1)``, with ``w = z / scale``.

    Circles centred on the real axis become chords, so every region is convex.
    """

    scale: float

    @classmethod
    def fitting(cls, ax: Axes, regions: list[Region]) -> "Klein":
        """Return the view that the axes have, or one in which the regions are not tiny."""
        if rim := rim_of(ax):
            return cls(rim.scale)
        decades = float(np.mean([np.log10(region.typical_size) for region in regions]))
        return cls(10.0 ** round(decades) if abs(decades) > 1 else 1.0)

    def prepare(self, ax: Axes) -> None:
        """Draw the rim, which is the real axis, and mark some values of z on it."""
        if rim_of(ax):
            return
        rim = Rim(*parts(np.exp(1j * ANGLES)), color="0.4", linewidth=0.8, label=UNLISTED, zorder=1)
        rim.scale = self.scale
        ax.add_line(rim)
        ax.update_datalim([(-1.15, -1.1), (1.15, 1.1)])
        for value in self.scale * np.array([0, 0.5, 1, 2, np.inf, -2, -1, -0.5]):
            (place,) = self.points(np.array([value], complex))
            ax.plot(*parts(place * np.array([1, 1.025])), color="0.4", lw=0.8, label=UNLISTED)
            ha, va = alignment(place)
            ax.text(*parts(1.05 * place), _short(value), ha=ha, va=va, size="small", color="0.3")
        argument = "z" if self.scale == 1 else f"z / {_short(self.scale)}"
        ax.set(xlabel=f"Re f({argument})", ylabel=f"Im f({argument})", aspect="equal")

    def points(self, z: ComplexArray) -> ComplexArray:
        """Return where points are drawn; infinity is at 1."""
        w = np.where(np.isinf(z), 0, z) / self.scale
        norm = np.hypot(1, np.abs(w))
        return np.where(np.isinf(z), 1, 1 - 2 * (1 / norm) ** 2 - 2j * (w.real / norm / norm))

    def region(self, region: Region) -> Shape:
        """Return a convex polygon: the region's corners, and its arcs of the rim."""
        real = np.append(self.scale * np.tan(ANGLES[1:-1] / 2), np.inf)
        points = self.points(np.append(region.corners, real[region.contains(real)]))
        if not len(points):
            return Shape([])
        points = points[np.argsort(np.angle(points - points.mean()))]
        return Shape([np.append(points, points[0])])

    def circles(self, constraints: FloatArray, size: float) -> Shape:
        """Return the chords on which constraints are tight."""
        arcs = Arcs.whole(constraints)
        arcs = arcs[arcs.root > 0]
        ends = np.column_stack([self.points(arcs.at(t)) for t in (arcs.low, arcs.high)])
        return Shape([joined(list(ends))] if len(ends) else [])


View = Plane | Klein


def include_points(ax: Axes, z: ComplexArray) -> None:
    """Widen the limits to include these points of the plane, unless the user has set limits."""
    size = np.abs(z).max() or 1.0 if is_point(z) else extent(z)
    # A flat box would leave the axes no height at equal aspect.
    middle = z.mean() + size / 4 * np.array([-1 - 1j, 1 + 1j]) * (np.ptp(z.imag) < size / 4)
    sides = z.mean() + size / 8 * np.array([-1, 1]) * (np.ptp(z.real) < size / 4)
    ax.update_datalim(np.column_stack(parts(np.concatenate([z, middle, sides]))))


def _short(value: float) -> str:
    text = f"{value:g}"
    if value and not DECIMALS[0] <= abs(value) < DECIMALS[1]:
        text = np.format_float_scientific(value, 3, trim="-", exp_digits=1).replace("+", "")
    return text.replace("inf", "\N{INFINITY}").replace("-", "\N{MINUS SIGN}")


def rim_of(ax: Axes) -> Rim | None:
    """Return the rim on axes that show the disc."""
    return next((line for line in ax.lines if isinstance(line, Rim)), None)
