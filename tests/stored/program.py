"""Two classes of a user's own, written for release e81786c as its manual shows."""

import control as ct
import numpy as np

import control_sg as sg
from control_sg.legacy_names import Matrices
from control_sg.normal_form import Flow, NormalForm, linear_flow
from control_sg.system_interface import Model
from control_sg.systems.feedback import feedback
from control_sg.systems.hybrid import HybridSystem


class UncertainLag(Model):
    name, dt, shape = "uncertain lag", 0, (1, 1)

    def normal_form(self):
        x, u, w = np.split(np.eye(3), 3)
        M = (w - x).T @ (3 * x - w)
        return NormalForm(flows=(Flow(x=x, u=u, y=x, next=u - w, forms=(M + M.T,)),))


class Switched(HybridSystem):
    def __init__(self, modes, **labels):
        self.modes = tuple(modes)
        super().__init__(self.modes[0].sizes, 0, labels)

    def normal_form(self):
        return NormalForm(flows=tuple(linear_flow(*mode) for mode in self.modes))

    def _wired(self, wiring):
        return Switched(wiring.close(mode)[0] for mode in self.modes)


switched = Switched(Matrices.split(np.array([[-a, 1.0], [1, 0]]), 1) for a in (1, 3))
systems = UncertainLag(), switched, ct.tf(2, [1, 1]) * switched, feedback(switched, 1)
gains = [sg.sg_overapprox(system, tol=0.05).gain for system in systems]
wide = NormalForm(flows=(linear_flow(-np.eye(1), np.eye(1), np.ones((2, 1)), np.zeros((2, 1))),))
squared_input = wide.squared().flows[0].u
