"""The frequency route: bounds on a linear system from its response, proved at every frequency."""
