"""Certified scaled graphs and feedback margins for python-control."""

__version__ = "0.1.0"
