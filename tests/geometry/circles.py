"""Discs by centre and radius, as the tests describe them."""

from fractions import Fraction

from control_sg.proof.arithmetic import constraints


def disc(center, radius):
    center, radius = Fraction(center), Fraction(radius)
    return constraints.disc(center - radius, center + radius)
