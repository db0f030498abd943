"""What the nonlinear system classes share: names, printing and operators."""

from typing import Any

import numpy as np
from control import InputOutputSystem

from control_sg.arrays import FloatArray
from control_sg.systems.model import Model


class HybridSystem(InputOutputSystem, Model):
    """A nonlinear system that is named, printed and connected as python-control's are."""

    def __init__(
        self,
        sizes: tuple[int, int | None, int | None],
        dt: float | bool | None,
        labels: dict[str, Any],
        like: Any = None,
    ) -> None:
        """Name the states, inputs and outputs by ``labels``, or else as ``like`` does."""
        unknown = labels.keys() - {"name", "states", "inputs", "outputs"}
        if unknown:
            raise TypeError(
                f"{type(self).__name__} got the unknown keyword {min(unknown)!r}; "
                "it takes name, inputs, outputs and states."
            )
        name = labels.get("name")
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string; got {type(name).__name__}.")
        signals = {
            kind: _signals(labels.get(kind), kind, size, like)
            for kind, size in zip(("states", "inputs", "outputs"), sizes, strict=True)
        }
        super().__init__(name=name, dt=dt, **signals)

    @property
    def shape(self) -> tuple[int, int] | None:
        """The numbers of outputs and inputs, or None if it fits any square size."""
        return None if self.ninputs is None else (self.noutputs, self.ninputs)

    def _details(self) -> dict[str, Any]:
        """Return what ``print`` shows below the signals."""
        return {}

    def __str__(self) -> str:
        lines = [super().__str__()]
        for key, value in self._details().items():
            lines.append(f"{key} = " + str(value).replace("\n", "\n" + " " * (len(key) + 3)))
        return "\n\n".join(lines)

    def __setattr__(self, key: str, value: Any) -> None:
        renaming = key in ("name", "_repr_format") or key.endswith("_index")
        if key in self.__dict__ and not renaming:
            raise AttributeError(f"{key} cannot be changed; build a new {type(self).__name__}.")
        super().__setattr__(key, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        _freeze(tuple(state.values()))


def _freeze(value: FloatArray | tuple[Any, ...]) -> None:
    """Make arrays read-only again, which copying and pickling undo."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple):
        for entry in value:
            _freeze(entry)


def _signals(given: Any, kind: str, size: int | None, like: Any) -> list[str] | int | None:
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
