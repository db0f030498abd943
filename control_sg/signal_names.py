"""The names of the signals of our systems, which can change while their number cannot."""

from typing import Any

from control import InputOutputSystem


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
