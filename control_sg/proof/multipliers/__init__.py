"""Proofs by integral quadratic constraints (IQCs), checked at every frequency."""
