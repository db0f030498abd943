"""Arithmetic that is exact, or whose rounding is bounded."""
