"""Searches for the witnesses of a proof from reset to reset."""
