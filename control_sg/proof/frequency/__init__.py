"""Proofs about a linear system, from its response at every frequency."""
