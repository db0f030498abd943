"""What the nonlinear system classes share: names, printing and operators."""

from collections.abc import Callable
from copy import copy
from numbers import Number
from typing import Any, TypeVar

import numpy as np
from control import DescribingFunctionNonlinearity, FrequencyResponseData, InputOutputSystem
from scipy import signal

from control_sg.arrays import FloatArray, ReadOnly, exact_fraction, feedback_sign
from control_sg.legacy_names import left_hybrid
from control_sg.linear.adapter import proper_model
from control_sg.linear.block_diagram import BlockDiagram, diagram_of
from control_sg.linear.lti_models import LinearSystem
from control_sg.linear.size_limits import MAX_CHANNELS, check_channels, check_size
from control_sg.linear.state_space import Realisation
from control_sg.rational import exact, rounded
from control_sg.redirection import Redirecting
from control_sg.signal_names import FixedSignals, checked_names
from control_sg.system_interface import STORED, Model, TimeBase
from control_sg.systems.automaton import Automaton
from control_sg.systems.linear_arguments import LinearPart
from control_sg.systems.wiring import Wiring, joined_diagram, wire

SCHEDULE_TOLERANCE = 1e-9  # a schedule may miss its range, or its sum, by this share
#: A connection with more states forms these attributes only when one of them is read.
EAGER_STATES = 60
MATRICES = frozenset(["parts", "R", "M", "trigger", "limit", "cones", "_exact"])
#: The operands that a class of system cannot take into its own matrices.
KEPT_APART = FixedSignals | DescribingFunctionNonlinearity | FrequencyResponseData
Same = TypeVar("Same", bound="HybridSystem")
__getattr__ = left_hybrid


class HybridSystem(Redirecting, Model, ReadOnly):
    """A nonlinear system that is named, printed and connected as python-control's are."""

    #: For error messages: what a schedule gives, and a hint for a user who gave none.
    parameter_meaning, schedule_hint = "the value of each parameter", ""
    # What it inherits from the linear systems that it is built of.
    _assumptions: tuple[str, ...] = ()
    _hidden_instability: str | None = None
    # A static map times or plus a number is a Lur'e system, but fits any size as this map does.
    _static_map: "HybridSystem | None" = None
    _keeps_parts = False
    _stand_in: "HybridSystem | None" = None
    # The systems that it was connected from.
    _diagram: BlockDiagram | None = None
    #: Whether the output can follow the input in no time, and whether a jump's vector is (x, u).
    has_feedthrough, jumps_on_input = True, False

    def __init__(
        self,
        sizes: tuple[int, int | None, int | None],
        dt: TimeBase,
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
        if not self.known_exactly:
            check_channels((sizes[2] or 1, sizes[1] or 1), f"The {type(self).__name__}")
        signals = {
            kind: checked_names(labels.get(kind), kind, size, like)
            for kind, size in zip(("states", "inputs", "outputs"), sizes, strict=True)
        }
        self._inherit()
        super().__init__(name=labels.get("name"), dt=dt, **signals)

    @property
    def shape(self) -> tuple[int, int] | None:
        return None if self.ninputs is None else (self.noutputs, self.ninputs)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self._assumptions

    @property
    def hidden_instability(self) -> str | None:
        return self._hidden_instability

    def _keep(self, **values: Any) -> None:
        """Set attributes to the floats nearest to some rationals, and keep those for the proofs."""
        self.__dict__.update({key: _mapped(rounded, v) for key, v in values.items()}, _exact=values)

    def _exactly(self, key: str) -> Any:
        """Return an attribute in rationals."""
        floats = getattr(self, key)
        return _mapped(exact, vars(self)["_exact"][key] if "_exact" in vars(self) else floats)

    @property
    def _inheritance(self) -> LinearPart:
        """What a system that holds this one takes over from it."""
        return LinearPart(
            Realisation.static(np.zeros((1, 1))), None, self._assumptions, self._hidden_instability
        )

    def _inherit(self, *sources: Any) -> None:
        """Take over the assumptions and the hidden modes of linear parts."""
        texts = self._assumptions + tuple(text for part in sources for text in part.assumptions)
        hidden = self._hidden_instability, *(part.hidden_instability for part in sources)
        self.__dict__.update(
            _assumptions=tuple(dict.fromkeys(texts)),
            _hidden_instability=next(filter(None, hidden), None),
        )

    def _as_increments(self, system: Same, *assumptions: str) -> Same:
        """Give the system of this one's increments its name, and what it inherits."""
        system._inherit(self._inheritance)
        system.__dict__.update(name=self.name, _assumptions=system._assumptions + assumptions)
        return system

    def _diagram_of_increments(self) -> BlockDiagram:
        """Return its diagram, with the increments of each element in that element's place."""
        return self.diagram().replaced(
            lambda block: (
                diagram_of(block.increments()) if isinstance(block, HybridSystem) else None
            )
        )

    def diagram(self, size: int = 1) -> BlockDiagram:
        """Return its elements and linear parts; one that fits any size gets this many channels."""
        return self._diagram or BlockDiagram.of(self)

    def multipliers(self) -> BlockDiagram | None:
        """Return an element as linear blocks and a `Perturbation`, if it has IQCs."""
        return None

    def automaton(self, parameters: FloatArray | None = None) -> Automaton:
        """Return the automaton to simulate; for a family, that of the member with these values."""
        raise TypeError(
            f"{type(self).__name__} has no method automaton, so it cannot be simulated."
        )

    @property
    def parameter_ranges(self) -> FloatArray | None:
        """The range (K, 2) of each parameter, if this is a family of systems; else None."""
        return None

    @property
    def may_switch(self) -> bool:
        """Whether the parameters of a family may vary in time, as the slope of a map may not."""
        blocks = self.diagram().blocks
        return not any(getattr(b, "slope_restricted", False) and not b.is_known for b in blocks)

    def random_parameters(self, rng: np.random.Generator) -> FloatArray | None:
        """Return random parameters of a family, mostly at the ends of their ranges."""
        if (ranges := self.parameter_ranges) is None:
            return None
        low, high = np.array([finite_ends(*ends) for ends in ranges]).T
        return np.clip(low + (high - low) * rng.uniform(-1, 2, len(low)), low, high)

    def check_schedule(self, schedule: FloatArray) -> None:
        """Raise ValueError if parameters that are each in range break a joint condition."""

    def input_amplitudes(self, omega: float) -> tuple[float, float]:
        """Return the range of input peaks worth trying at `omega`; 1 if the size has no effect."""
        return 1.0, 1.0

    def _of_any_size(self) -> "HybridSystem":
        """Return the system, or under its name the static map that it is."""
        if self._static_map is None:
            return self
        static_map = copy(self._static_map)
        static_map.name = self.name
        return static_map

    def _sized_for_simulation(self) -> "HybridSystem":
        """Return an equal system that has an automaton and a fixed number of channels."""
        return self

    def _wired(self, wiring: Wiring) -> "HybridSystem":
        """Return the system that results from connecting a linear one."""
        raise TypeError(f"A {type(self).__name__} cannot be connected; connect its graph instead.")

    def _join(self, other: Any, kind: str, sign: int = -1) -> "HybridSystem":
        if isinstance(other, KEPT_APART) or self._keeps_parts:
            return self._of_any_size()._connect(other, kind, sign)
        G = proper_model(other, "The linear system", self.dt)
        if self._static_map is not None and not (G.data.shape == (1, 1) and G.all_states.order):
            return self._static_map._join(G, kind, sign)
        check_size(G, "The linear system")
        is_narrow = max(*G.data.shape, *(self.shape or ())) <= MAX_CHANNELS
        if is_narrow and self.order + G.order > EAGER_STATES:
            joined = self._deferred(G, kind, sign)
        else:
            joined = self._wired(wire(self, G, kind, sign))
        joined.__dict__.update(
            _assumptions=self._assumptions + joined._assumptions,
            _hidden_instability=self._hidden_instability,
        )
        joined._inherit(G)
        if is_narrow and not joined.known_exactly:
            joined.__dict__["_diagram"] = joined_diagram(self, G, kind, sign)
        return joined

    def _deferred(self, G: LinearSystem, kind: str, sign: int) -> "HybridSystem":
        """Return a large connection, whose matrices are formed only when one of them is read.

        Its class, its laws and its errors are those of a stand-in with one idle state for G's.
        """
        D = G.all_states.unrounded[3]
        parts = Realisation.from_exact(
            -np.eye(1) / 2, np.zeros(D[:1].shape), np.zeros(D[:, :1].shape), D, discrete=bool(G.dt)
        )
        small = self._stand_in or self
        stand_in = small._wired(
            wiring := wire(small, LinearSystem(parts, G.name, G.dt), kind, sign)
        )
        joined = copy(stand_in)
        for key in MATRICES & vars(joined).keys():
            delattr(joined, key)
        states = self.order + wiring.G.order * G.all_states.order
        index = {f"x[{i}]": i for i in range(states)}
        joined.__dict__.update(
            nstates=states, state_index=index, _stand_in=stand_in, _recipe=(self, G, kind, sign)
        )
        return joined

    def __getattr__(self, key: str) -> Any:
        if key not in MATRICES or "_recipe" not in vars(self):
            return super().__getattr__(key)
        H, *connection = vars(self)["_recipe"]
        whole = vars(H._wired(wire(H, *connection)))
        self.__dict__.update({name: whole[name] for name in MATRICES & whole.keys()})
        self.__dict__.pop("_recipe", None)
        return getattr(self, key)

    def _connect(self, other: Any, kind: str, sign: int) -> "HybridSystem":
        """Return a connection that keeps the parts; `connected` supplies this method."""
        raise NotImplementedError

    def _inside(self, plant: LinearSystem) -> "HybridSystem":
        """Return the system in which this one closes the last channels of a plant."""
        (p, m), (outputs, inputs) = plant.data.shape, (self.noutputs, self.ninputs)
        padded: Any = np.eye(m, outputs, outputs - m) * self * np.eye(inputs, p, p - inputs)
        loop = padded._join(plant, "feedback(G, H)", 1)
        return np.eye(p - inputs, p) * loop * np.eye(m, m - outputs)

    def _operate(self, other: Any, kind: str) -> "HybridSystem":
        systems = InputOutputSystem | DescribingFunctionNonlinearity | signal.lti | signal.dlti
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
        if not (divisor := exact_fraction(other, "The divisor")):
            raise ZeroDivisionError("The divisor must not be 0.")
        return self._join(1 / divisor, "G * H")

    def feedback(self, other: Any = 1, sign: float = -1, **labels: Any) -> "HybridSystem":
        """Return the loop with this system in the forward path and another in the return path.

        Parameters
        ----------
        other : system, number or matrix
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
        return self._close_loop(other, "feedback(H, G)", sign, labels)

    def _close_loop(self, G: Any, kind: str, sign: Any, labels: dict[str, Any]) -> "HybridSystem":
        loop = self._join(G, kind, feedback_sign(sign))
        loop.update_names(**labels)
        return loop

    def sample(
        self,
        Ts: float,
        method: str | None = None,
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        name: str | None = None,
        copy_names: bool = True,
        **labels: Any,
    ) -> "HybridSystem":
        """Return the digital form of a reset system or a HIGS, as a `PiecewiseLinearSystem`.

        It is reset, or projected into its sector, at the samples alone. A map stays as it is.

        Parameters
        ----------
        Ts : float
            The sampling time.
        method : {'zoh', 'bilinear', 'tustin', 'euler', 'backward_diff', 'gbt'}, optional
            How the flow is discretised. The default is 'zoh', and for a HIGS 'backward_diff'.
        alpha, prewarp_frequency, name, copy_names, inputs, outputs, states : optional
            As for `control.sample_system`, which calls this method.

        Examples
        --------
        >>> import control_sg as sg
        >>> digital = sg.higs().sample(0.5)
        >>> sg.hybrid_response(digital, [0, 0.5, 1, 1.5], [1, 1, 1, -1]).outputs.tolist()
        [0.5, 1.0, 1.0, 0.0]
        """
        if self.is_memoryless and not self.dt:
            return self
        if self.dt:
            raise ValueError(f"{self.name} is in discrete time already, with dt={self.dt}.")
        digital = self._sampled(Ts, method, alpha, prewarp_frequency)
        if copy_names:
            digital.update_names(inputs=self.input_labels, outputs=self.output_labels)
            digital.name = f"{self.name} sampled"
        digital.update_names(**labels, **({} if name is None else {"name": name}))
        return digital

    def _sampled(self, Ts: Any, method: str | None, *options: Any) -> "HybridSystem":
        raise TypeError(
            f"A {type(self).__name__} has no digital form. Sample its parts, and connect those."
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
        super().__setstate__({"_assumptions": (STORED,) * ("parts" in state), **state})


def finite_ends(lower: float, upper: float) -> FloatArray:
    """Return the ends of a range, with a large number in place of an infinite one."""
    far = 100 * max(min(abs(lower), abs(upper)), 1)
    return np.nan_to_num([lower, upper], posinf=far, neginf=-far)


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to an array, or to each in a tuple."""
    if isinstance(value, tuple):
        return tuple(map(function, value))
    return None if value is None else function(value)
