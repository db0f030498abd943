"""Trajectories of systems."""
