"""The nonlinear classes of system, and their connection to linear ones."""

# An operator of any class can give any other, so all are loaded as soon as one is.
import control_sg.systems.connected
import control_sg.systems.higs
import control_sg.systems.maps.lure
import control_sg.systems.resets.system
import control_sg.systems.switching  # noqa: F401
