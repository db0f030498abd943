"""Proofs that hold near rest: a region of attraction, a safe step, a safe size of the input."""
