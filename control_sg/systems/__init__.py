"""The nonlinear classes of system, and their connection to linear ones."""
