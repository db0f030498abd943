"""Linear systems whose state is reset."""

from typing import Any

import control as ct
import numpy as np
from scipy.linalg import block_diag, null_space

from control_sg.arrays import FloatArray, frozen, real_array, real_number
from control_sg.systems.form import Jump, NormalForm, linear_flow
from control_sg.systems.hybrid import HybridSystem
from control_sg.systems.matrices import matrix, product, state_space
from control_sg.systems.wiring import Wiring


class ResetSystem(HybridSystem):
    """A linear system whose state jumps from ``x`` to ``R @ x``.

    With ``xi = (x, u)``, give either ``M`` or ``trigger`` to say when.

    Parameters
    ----------
    base : StateSpace
        The flow between resets, in continuous time.
    R : (n, n) array_like
        The reset matrix. A number stands for that multiple of the identity.
    M : (n + m, n + m) array_like, optional
        The sector law: it flows where ``xi' M xi >= 0`` and jumps where ``xi' M xi <= 0``. If
        ``R`` leaves some state inside the jump set as it is, only a dwell time lets solutions go
        on from there, and the bound is the one for a dwell time.
    trigger : (n + m,) array_like, optional
        The zero-crossing law: it flows everywhere, and jumps when ``trigger @ xi`` passes through
        zero. A signal that steps across zero causes no reset.
    dwell : float, optional
        Time regularisation: no reset follows another within this time. The system may then flow
        anywhere, so its bound is looser; the bound holds for every dwell time.
    name, inputs, outputs, states : optional
        The names of the system and its signals, as in python-control.

    See Also
    --------
    clegg, fore, sore, cglp : Ready elements.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> import control_sg as sg
    >>> base = ct.ss([[-1, 0], [1, -1]], [[1], [0]], [[0, 1]], 0)
    >>> sg.ResetSystem(base, np.zeros((2, 2)), np.diag([0.81, -1, 0]), name="R")
    <ResetSystem R: ['u[0]'] -> ['y[0]']>
    """

    def __init__(
        self,
        base: Any,
        R: Any,
        M: Any = None,
        *,
        trigger: Any = None,
        dwell: float = 0.0,
        **labels: Any,
    ) -> None:
        self.parts, dt = state_space(base, "base")
        n, m, _ = self.parts.sizes
        if dt:
            raise ValueError(
                f"base must be in continuous time; got dt={dt}. In discrete time a reset is one "
                "more mode of a PiecewiseLinearSystem."
            )
        if not n:
            raise ValueError("base must have a state to reset; got a static gain.")
        if (M is None) == (trigger is None):
            raise TypeError("Give either M (the sector law) or trigger (the zero-crossing law).")
        R = real_array(R, "R")
        self.R = matrix(
            R if R.ndim else R * np.eye(n), "R", n, n, f"as the base system has {n} state(s)"
        )
        reason = f"as the base system has {n} state(s) and {m} input(s)"
        self.M = None if M is None else _symmetric(matrix(M, "M", n + m, n + m, reason))
        self.trigger = None if trigger is None else matrix(trigger, "trigger", 1, n + m, reason)[0]
        self.dwell = real_number(dwell, "dwell")
        if self.dwell < 0:
            raise ValueError(f"dwell must not be negative; got {self.dwell:g}.")
        super().__init__(self.parts.sizes, 0, labels, like=base)

    @property
    def base(self) -> ct.StateSpace:
        """A copy of the linear system that acts between resets."""
        return self.parts.system(0)

    def normal_form(self) -> NormalForm:
        """Return one flow and one jump."""
        anywhere = self.M is None or self.dwell or _can_stick(self.R, self.M)
        flow = linear_flow(*self.parts, forms=() if anywhere else (self.M,))  # type: ignore[arg-type]
        if self.M is not None:
            jump = Jump(x=flow.x, next=self.R @ flow.x, forms=(-self.M,))
        else:
            assert self.trigger is not None
            jump = Jump(x=flow.x, next=self.R @ flow.x, zeros=self.trigger[None])
        return NormalForm(flows=(flow,), jumps=(jump,))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a bound on this system takes on trust."""
        if self.dwell:
            return ()
        if self.M is not None and _can_stick(self.R, self.M):
            return ("A dwell time parts the resets, as R leaves some states inside the jump set.",)
        return ("Solutions exist for all time, and resets occur at isolated instants.",)

    def _wired(self, wiring: Wiring) -> "ResetSystem":
        parts, T = wiring.close(self.parts)
        return ResetSystem(
            parts.system(0),
            block_diag(self.R, np.eye(len(wiring.G.A))),
            None if self.M is None else product(T, self.M @ T),
            trigger=None if self.trigger is None else self.trigger @ T,
            dwell=self.dwell,
        )

    def _details(self) -> dict[str, Any]:
        law = {"M": self.M} if self.trigger is None else {"trigger": self.trigger}
        timer = {"dwell": self.dwell} if self.dwell else {}
        return {**self.parts._asdict(), "R": self.R, **law, **timer}


def _can_stick(R: FloatArray, M: FloatArray) -> bool:
    """Return whether a reset leaves some point inside the jump set where it is.

    Solutions end there, and a bound on the few that go on could be as small as the point 0.
    """
    still = block_diag(null_space(R - np.eye(len(R)), rcond=1e-12), np.eye(len(M) - len(R)))
    still[np.abs(still) < 1e-12] = 0
    form, terms = still.T @ M @ still, np.abs(still.T) @ np.abs(M) @ np.abs(still)
    form[np.abs(form) <= 1e-9 * terms] = 0
    used = form.diagonal() > 0
    if form[~used].any():
        return True
    size = np.sqrt(form.diagonal()[used])
    return bool(np.any(np.linalg.eigvalsh(form[used][:, used] / np.outer(size, size)) < -1e-6))


def _symmetric(M: FloatArray) -> FloatArray:
    size = np.sqrt(np.abs(np.diag(M)))
    excess = np.abs(M - M.T) - 1e-12 * (np.abs(M) + np.outer(size, size))
    if excess.max() > 0:
        i, j = np.unravel_index(excess.argmax(), M.shape)
        raise ValueError(
            f"M must be symmetric; got M[{i}, {j}] = {M[i, j]:g} but M[{j}, {i}] = {M[j, i]:g}. "
            "(M + M.T) / 2 gives the same quadratic form."
        )
    return frozen((M + M.T) / 2)
