"""Lyapunov functions that need only fall from one reset to the next."""
