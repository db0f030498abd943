"""Resets that follow each other at the dwell time T, as powers of the map ``R exp(F T)``."""

import numpy as np

from control_sg.proof.arithmetic.floats import FloatArray, IntArray
from control_sg.simulation.taylor_step import TaylorStepper
from control_sg.systems.automaton import evaluate
from control_sg.systems.resets.automaton import FLOWING, ResetAutomaton

MAX_AT_ONCE = 512


class RapidResets:
    """The powers of the map over one dwell time, which is `share` of a step, and its reset."""

    def __init__(self, resets: ResetAutomaton, flowing: TaylorStepper, step: float) -> None:
        n, self.share = resets.nstates, resets.dwell / step
        powers = self.share**flowing.orders
        flow = np.tensordot(powers, flowing.flow, 1)
        self.gram = self.share * np.tensordot(powers, flowing.gram, 1)
        self.guard = flow.T @ resets.modes[FLOWING].guards @ flow
        flow[:n] = resets.R @ flow[:n]
        maps = [np.eye(len(flow))]
        for _ in range(min(int(1 / self.share), MAX_AT_ONCE)):
            maps.append(flow @ maps[-1])
        self.maps = np.array(maps).transpose(1, 0, 2)

    def advance(self, z: FloatArray, time: FloatArray) -> tuple[FloatArray, FloatArray, IntArray]:
        """From z just after a reset, take all that follow at once within `time`, in steps.

        Return z just after the last one, the increase of `Batch.gram`, and the number of resets.
        """
        path = self.maps @ z
        flat, shape = path.reshape(len(z), -1), path.shape[1:]
        number = np.arange(shape[0])[:, None]
        over = ~(evaluate(self.guard, flat).reshape(shape) < 0) | ((number + 1) * self.share > time)
        over[-1] = True
        count = over.argmax(axis=0)
        gram = np.where(number < count, evaluate(self.gram, flat).reshape(3, *shape), 0)
        return path[:, count, np.arange(len(count))], gram.sum(axis=1), count
