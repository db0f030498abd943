"""Loops with many sectors: small neural networks around a plant, and coupled channels."""

import control as ct
import numpy as np

import control_sg as sg


def coupled(size):
    """Return a plant of gain 0.8 with as many states as channels."""
    mixing = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    return ct.ss(-np.diag(np.linspace(1, 3, size)), np.eye(size), 0.8 * mixing, 0)


def network(width):
    """Return a sampled plant with two states under two layers, and their activations."""
    rng, size = np.random.default_rng(1), 2 * width
    B, C, D = np.zeros((2, size)), np.zeros((size, 2)), np.zeros((size, size))
    C[:width] = rng.normal(size=(width, 2))
    D[width:, :width] = rng.normal(size=(width, width)) / width
    B[1, width:] = 0.05 * rng.normal(size=width) / width
    return ct.ss([[0.9, 0.1], [-0.1, 0.8]], B, C, D, 0.1), sg.slope_restricted(0, 1, size=size)
