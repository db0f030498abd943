"""The frequency route: bounds on a linear system from its response, proved at every frequency."""

from control_sg.bounds.frequency.route import frequency_oracle

__all__ = ["frequency_oracle"]
