"""Reads what a plot really shows, from its rendered pixels."""

import numpy as np


def inked(ax, points):
    """Return whether the canvas is other than white at each point, which must be in view."""
    ax.grid(False)
    for extra in [ax.get_legend(), *ax.texts]:
        if extra:
            extra.set_visible(False)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    assert in_view(ax, points)
    z = np.ravel(points).astype(complex)
    x, y = ax.transData.transform(np.column_stack([z.real, z.imag])).astype(int).T
    return (image[y, x].min(axis=1) < 250).tolist()


def in_view(ax, points):
    z = np.ravel(points).astype(complex)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    return bool(np.all((left < z.real) & (z.real < right) & (bottom < z.imag) & (z.imag < top)))


def width(ax):
    return float(np.ptp(ax.get_xlim()))


def drawn(line):
    x, y = line.get_data()
    z = np.asarray(x) + 1j * np.asarray(y)
    return z[np.isfinite(z)]


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_shows(ax, region):
    """Check a grid over the view: inked well inside the region, and blank well outside."""
    x, y = (np.linspace(*limits, 33)[1:-1] for limits in (ax.get_xlim(), ax.get_ylim()))
    z = (x + 1j * y[:, None]).ravel()
    around = region.contains(z[:, None] + width(ax) / 80 * np.exp(0.25j * np.pi * np.arange(8)))
    inside, outside = around.all(axis=1) & region.contains(z), region.distance(z) > width(ax) / 80
    ink = np.array(inked(ax, z))
    assert inside.any() and outside.any()
    assert ink[inside].all() and not ink[outside].any()
