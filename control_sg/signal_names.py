"""How our systems behave among python-control's: their signal names, and errors that redirect.

The names can change while their number cannot. One of python-control's functions fails on the first
attribute that it misses, and that attribute tells which of ours to name.
"""

from typing import Any, NoReturn

from control import InputOutputSystem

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


class FixedSignals(InputOutputSystem):
    """Lets python-control's methods rename the signals, but not resize the system."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        check_system_name(keywords.get("name"))
        super().__init__(*arguments, **keywords)

    def set_inputs(self, inputs: Any, prefix: str = "u") -> None:
        """Name the inputs, as in python-control; their number cannot change."""
        self._rename("inputs", inputs, prefix)

    def set_outputs(self, outputs: Any, prefix: str = "y") -> None:
        """Name the outputs, as in python-control; their number cannot change."""
        self._rename("outputs", outputs, prefix)

    def set_states(self, states: Any, prefix: str = "x") -> None:
        """Name the states, as in python-control; their number cannot change."""
        self._rename("states", states, prefix)

    def update_names(self, **labels: Any) -> None:
        """Rename the system and its signals, as in python-control; their numbers cannot change."""
        check_system_name(labels.get("name"))
        for kind in ("inputs", "outputs", "states"):
            if labels.get(kind) is not None and (size := getattr(self, f"n{kind}")) is not None:
                labels[kind] = checked_names(labels[kind], kind, size, None)
        # As in a constructor, None asks for no new name.
        super().update_names(**{key: value for key, value in labels.items() if value is not None})

    def _rename(self, kind: str, names: Any, prefix: str) -> None:
        if f"n{kind}" not in vars(self):
            # python-control's constructor sets the numbers of signals through these methods.
            getattr(super(), f"set_{kind}")(names, prefix)
            return
        if (size := getattr(self, f"n{kind}")) is None:
            raise ValueError(
                f"{self.name} fits any number of channels, so it has no signals to rename. Build "
                f"it with {kind}=[...], or with size=."
            )
        names = checked_names(names, kind, size, None)
        self.update_names(**{kind: names, f"{kind[:-1]}_prefix": prefix})


def check_system_name(name: Any) -> None:
    """Raise TypeError unless the name of a system is text, or None for the default."""
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string; got {type(name).__name__}.")


def checked_names(given: Any, kind: str, size: int | None, like: Any) -> list[str] | int | None:
    if given is None:
        inherited = getattr(like, f"{kind[:-1]}_labels", [])[:size]
        return inherited if len(set(inherited)) == size else size
    if isinstance(given, int) and given == size:
        return size
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
        raise TypeError(f"{kind} must be a list of {size} names; got {given!r}.")
    if len(names) != size or len(set(names)) != size:
        raise ValueError(f"{kind} must hold {size} different name(s); got {given!r}.")
    return list(names)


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
