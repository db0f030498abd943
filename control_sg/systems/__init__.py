"""The nonlinear classes of system, and their connection to linear ones."""

# The operators of every class can give a ConnectedSystem, which derives from their base class.
from control_sg.systems import connected
