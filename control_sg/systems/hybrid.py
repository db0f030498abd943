"""What the nonlinear system classes share: names, printing and operators."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from numbers import Number
from typing import Any, NoReturn

import control as ct
import numpy as np
from control import InputOutputSystem
from scipy import signal

from control_sg.arrays import FloatArray, feedback_sign, real_number
from control_sg.model import STORED, Model
from control_sg.rational import exact, inverse, rounded
from control_sg.systems.linear_parts import LinearPart, Matrices, proper_model
from control_sg.systems.wiring import Wiring, wire


class HybridSystem(InputOutputSystem, Model):
    """A nonlinear system that is named, printed and connected as python-control's are."""

    # What it inherits from the linear systems that it is built of.
    _assumptions: tuple[str, ...] = ()
    _hidden_instability: str | None = None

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

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a bound on this system takes on trust."""
        return self._assumptions

    @property
    def hidden_instability(self) -> str | None:
        """A sentence naming an unstable mode that one of its linear parts hides, if one does."""
        return self._hidden_instability

    def _keep(self, **values: Any) -> None:
        """Set attributes to the floats nearest to some rationals, and keep those for the proofs."""
        self.__dict__.update({key: _mapped(rounded, v) for key, v in values.items()}, _exact=values)

    def _exactly(self, key: str) -> Any:
        """Return an attribute in rationals."""
        return _mapped(exact, vars(self).get("_exact", vars(self))[key])

    def _inherit(self, *sources: LinearPart) -> None:
        """Take over the assumptions and the hidden modes of linear parts."""
        texts = self._assumptions + tuple(text for part in sources for text in part.assumptions)
        hidden = self._hidden_instability, *(part.hidden_instability for part in sources)
        self.__dict__.update(
            _assumptions=tuple(dict.fromkeys(texts)),
            _hidden_instability=next(filter(None, hidden), None),
        )

    @abstractmethod
    def _wired(self, wiring: Wiring) -> "HybridSystem":
        """Return the system that results from connecting a linear one."""

    def _join(self, other: Any, kind: str, sign: int = -1) -> "HybridSystem":
        if isinstance(other, HybridSystem):
            raise TypeError(
                f"A {type(self).__name__} can be connected exactly only to a linear system or a "
                f"gain; got a {type(other).__name__}. Connect their graphs from sg_overapprox "
                "instead, or give both to sg_feedback_margin."
            )
        wiring = wire(self, other, kind, sign)
        joined = self._wired(wiring)
        joined.__dict__.update(
            _assumptions=self._assumptions + joined._assumptions,
            _hidden_instability=self._hidden_instability,
        )
        joined._inherit(wiring.linear)
        return joined

    def _operate(self, other: Any, kind: str) -> "HybridSystem":
        systems = InputOutputSystem | signal.lti | signal.dlti
        known = isinstance(other, systems | Number | np.ndarray | list | tuple)
        return self._join(other, kind) if known else NotImplemented

    def __mul__(self, other: Any) -> "HybridSystem":
        return self._operate(other, "H * G")

    def __rmul__(self, other: Any) -> "HybridSystem":
        return self._operate(other, "G * H")

    def __add__(self, other: Any) -> "HybridSystem":
        return self._operate(other, "H + G")

    __radd__ = __add__

    def __neg__(self) -> "HybridSystem":
        return self._join(-1, "G * H")

    def __sub__(self, other: Any) -> "HybridSystem":
        return self._operate(other, "H - G")

    def __rsub__(self, other: Any) -> "HybridSystem":
        return -self + other

    def __truediv__(self, other: Any) -> "HybridSystem":
        reciprocal = inverse(exact([[real_number(other, "The divisor")]]))
        return self._join(LinearPart(Matrices.split(reciprocal, 0), None), "G * H")

    def feedback(self, other: Any = 1, sign: float = -1, **labels: Any) -> "HybridSystem":
        """Return the loop with this system in the forward path and a linear one in the return path.

        Parameters
        ----------
        other : TransferFunction, StateSpace, number or matrix
        sign : -1 or 1
        name, inputs, outputs, states : optional
            The names of the result and its signals.

        Examples
        --------
        >>> import control as ct
        >>> import control_sg as sg
        >>> (ct.tf(1, [1, 1]) * sg.clegg()).feedback(name="loop")
        <ResetSystem loop: ['u[0]'] -> ['y[0]']>
        """
        return _loop(self, other, "feedback(H, G)", sign, labels)

    @property
    def params(self) -> NoReturn:
        """Not available; python-control asks for it before it builds a system of its own."""
        raise AttributeError(
            f"python-control cannot connect or simulate a {type(self).__name__}. Use "
            "control_sg.feedback(G, H), the operators * + -, or control_sg.hybrid_response."
        )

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
        if "parts" in state and "_exact" not in state:
            self.__dict__["_assumptions"] = (STORED,)
        _freeze(tuple(state.values()))


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **labels: Any) -> Any:
    """Return the loop of two systems, either of which may be a hybrid one.

    python-control's own ``feedback`` does the same, but cannot take a hybrid system in the return
    path. Two linear systems give one of python-control's, rounded, but with every unstable mode.

    Parameters
    ----------
    sys1, sys2 : system
        The forward path and the return path. At least one is linear.
    sign : -1 or 1
    name, inputs, outputs, states : optional
        The names of the result and its signals.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> sg.feedback(ct.tf(1, [1, 1]), sg.saturation(), name="loop")
    <LureSystem loop: ['u[0]'] -> ['y[0]']>
    """
    if isinstance(sys1, HybridSystem):
        return sys1.feedback(sys2, sign, **labels)
    if isinstance(sys2, HybridSystem):
        return _loop(sys2, sys1, "feedback(G, H)", sign, labels)
    return ct.feedback(*_of_one_kind(sys1, sys2), sign, **labels)


def _of_one_kind(sys1: Any, sys2: Any) -> tuple[Any, Any]:
    """Return two linear systems in one form: python-control's conversions can drop a mode."""
    if isinstance(sys1, Model) or isinstance(sys2, Model):
        raise TypeError(
            "A loop with a DelaySystem cannot be closed; give its two sides to sg_feedback_margin."
        )
    kinds = ct.TransferFunction, ct.StateSpace
    if isinstance(sys1, kinds[0]) and isinstance(sys2, kinds[1]):
        model = proper_model(sys2, "sys2", sys1.dt)
        if not model.hidden_instability and model.transfer_matrix:
            return sys1, replace(model, data=model.transfer_matrix, dt=sys2.dt).to_control()
        return _realised(sys1, "sys1"), sys2
    if isinstance(sys1, kinds[1]) and isinstance(sys2, kinds[0]):
        return sys1, _realised(sys2, "sys2")
    return sys1, sys2


def _realised(sys: ct.TransferFunction, name: str) -> ct.StateSpace:
    if (model := proper_model(sys, name)).hidden_instability:
        raise ValueError(f"{model.hidden_instability} Else give {name} in state-space form.")
    return Matrices(*map(rounded, model.exact_matrices())).system(sys.dt)


def _loop(H: HybridSystem, G: Any, kind: str, sign: Any, labels: dict[str, Any]) -> HybridSystem:
    sign = feedback_sign(sign)
    loop = H._join(G, kind, sign)
    loop.update_names(**labels)
    return loop


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to an array, or to each in a tuple or in `Matrices`."""
    if not isinstance(value, tuple):
        return None if value is None else function(value)
    entries = [_mapped(function, entry) for entry in value]
    return Matrices(*entries) if isinstance(value, Matrices) else tuple(entries)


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
