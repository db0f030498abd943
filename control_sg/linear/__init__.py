"""Linear time-invariant models, held exactly."""
