"""Regions of the plane: membership, outline, area, distance and maps."""
