"""Errors that name our function, where one of python-control's is handed a system of ours.

Its functions fail on the first attribute that they miss, and that attribute tells what was wanted.
"""

from typing import Any, NoReturn

from control_sg.signal_names import FixedSignals

DATA = "control_sg.harmonic_response(sys, omega), which python-control's plots and margins take"
NYQUIST = f"control_sg.sg_plot(sys, nyquist=True), or {DATA}"
STABILITY = "control_sg.sg_certify to decide a loop"
SIMULATION = "control_sg.hybrid_response"
#: By the attribute that is missed: what python-control was asked for, and what to use.
INSTEAD = {
    **dict.fromkeys(["response", "contour"], ("draw the Nyquist curve of", NYQUIST)),
    **dict.fromkeys(
        ["frequency_response", "plot_phase", "plot_magnitude", "magnitude", "frdata", "bandwidth"],
        ("find the frequency response of", DATA),
    ),
    **dict.fromkeys(
        ["poles", "zeros", "damp"],
        ("find the poles, zeros or frequency response of", f"{STABILITY}, or {DATA}"),
    ),
    **dict.fromkeys(["dcgain", "step_response", "forced_response"], ("simulate", SIMULATION)),
    "plot": ("draw", "control_sg.sg_plot, or control_sg.sg_gain_range for the stable gains"),
    "sample": ("sample", "control_sg.DelaySystem(control.sample_system(G, Ts), delay)"),
    "linearize": ("linearise", f"{STABILITY}, or {DATA}"),
    "params": (
        "connect or simulate",
        f"control_sg.feedback(G, H), control_sg.interconnect, the operators * + -, or {SIMULATION}",
    ),
}


class Redirecting(FixedSignals):
    """A system that python-control's functions do not know."""

    def __getattr__(self, key: str) -> Any:
        if key not in INSTEAD:
            # This raises the error of the attribute itself, if it is a property.
            return object.__getattribute__(self, key)
        raise AttributeError(self._instead(*INSTEAD[key]))

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(self._instead("evaluate", f"{DATA}, or {SIMULATION}"))

    def __float__(self) -> NoReturn:
        uses = f"control_sg.feedback(G, H) for a loop, {SIMULATION} for a time response, or {DATA}"
        raise TypeError(self._instead("convert", uses))

    def _instead(self, job: str, use: str) -> str:
        return f"python-control cannot {job} a {type(self).__name__}. Use {use}."
