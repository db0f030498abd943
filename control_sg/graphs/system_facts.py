"""The facts about a system that travel with its graph."""

from dataclasses import dataclass, replace

from control_sg.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemFacts:
    """What a loop test must know of the system behind a graph.

    Attributes
    ----------
    model : Model or None
        The system itself; None for a graph that was derived from others.
    shape, dt, linear, hidden_instability
        As for a `Model`.
    stable : bool
        Whether it is known to be causal and stable, as the soft test requires.
    """

    model: Model | None = None
    shape: tuple[int, int] | None = None
    dt: float | bool | None = None
    linear: bool = False
    hidden_instability: str | None = None
    stable: bool = False

    @classmethod
    def of(cls, model: Model, *, stable: bool, detectable: bool = False) -> "SystemFacts":
        """Return the facts about a system, given what is proved of its state."""
        hidden = model.hidden_instability
        # A linear model's own test of its modes is complete. A nonlinear one needs a proof.
        if not (hidden or model.linear or stable or detectable) and model.normal_form().nstates:
            hidden = (
                f"{model.name} may have a hidden unstable mode: no storage shows that its state "
                "stays small when its input and output do."
            )
        facts = {name: getattr(model, name) for name in ("shape", "dt", "linear")}
        return cls(model=model, stable=stable, hidden_instability=hidden, **facts)

    def padded(self) -> "SystemFacts":
        """Return the facts about a system derived from this one, once it is made square."""
        return replace(self, model=None, shape=self.shape and (max(self.shape),) * 2)

    def hiding(self, name: str) -> "SystemFacts":
        """Return the facts about an interconnection in which a mode may have cancelled."""
        warning = (
            f"{name} may hide an unstable mode, which the graphs of its parts cannot rule out; "
            "connect the systems themselves, in state-space form, to decide it."
        )
        return replace(self, hidden_instability=self.hidden_instability or warning)
