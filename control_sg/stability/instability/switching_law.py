"""Proves a loop unstable by a periodic switching between two of its linear members."""

import itertools
from typing import Any

import numpy as np
from flint import arb, arb_mat
from scipy import linalg

from control_sg.proof.arithmetic.rational import to_flint, working_precision
from control_sg.proof.models.state_space import EXACT_STATES, Realisation
from control_sg.stability.instability.evidence import Evidence
from control_sg.stability.instability.linear_members import (
    FAR,
    corners,
    members,
    real_vector,
    realised,
)
from control_sg.stability.loop import Loop

MAX_SWITCHED = 8
LEAST_GROWTH = 1 + 1e-6
DWELLS, PRECISION, SQUARINGS = 28, 256, 30


def switching_law(loop: Loop) -> Evidence | None:
    """Return a periodic switching between two extreme members that makes the state grow."""
    if not loop.closed.is_rational or not 1 < loop.closed.order <= EXACT_STATES:
        return None
    if not loop.closed.may_switch:
        return None
    extremes = itertools.islice(members(loop, False, inner=False), MAX_SWITCHED)
    discrete = bool(loop.dt)
    models = [
        (member, model) for member in extremes if (model := realised(member.diagram, discrete))
    ]
    for (one, first), (other, second) in itertools.combinations(models, 2):
        rates = np.abs(np.append(first.poles, second.poles))
        rates = rates[rates > 1e-6 * rates.max()] if rates.any() else np.ones(1)
        times = (
            np.arange(1, DWELLS + 1)
            if discrete
            else np.geomspace(0.1 / rates.max(), 5 / rates.min(), DWELLS)
        )
        steps = [
            np.array(
                [np.linalg.matrix_power(A, t) if discrete else linalg.expm(A * t) for t in times]
            )
            for A in (first.A, second.A)
        ]
        cycles = np.nan_to_num(steps[1] @ steps[0][:, None], posinf=0, neginf=0)
        radii = np.abs(np.linalg.eigvals(cycles)).max(axis=-1)
        i, j = np.unravel_index((np.log(radii) / (times[:, None] + times)).argmax(), radii.shape)
        if radii[i, j] < LEAST_GROWTH or not _grows(
            [(first, times[i]), (second, times[j])], discrete
        ):
            continue
        values, vectors = np.linalg.eig(cycles[i, j])
        count = int(np.clip(10 / np.log(radii[i, j]), 2, 1000))
        spans = np.tile(times[[i, j]], count)
        columns = np.tile(np.array([one.parameters, other.parameters], float).T, count)
        if discrete:
            columns = np.repeat(columns, spans, axis=1)
            spans = np.full(spans.sum(), float(loop.dt or 1))
        unit = "samples" if discrete else "s"
        return Evidence(
            test="a switching law",
            reason=(
                f"Switching in turn to the closed loop{one.words} for {times[i]:.4g} {unit}, and"
                f"{other.words} for {times[j]:.4g} {unit}, multiplies a state by {radii[i, j]:.4g}."
            ),
            loop=loop,
            growth=float(radii[i, j]),
            period=float(times[i] + times[j]) * float(loop.dt or 1),
            initial_state=real_vector(vectors[:, np.abs(values).argmax()])
            * corners(loop).min(initial=FAR)
            / FAR,
            timepts=np.append(0, np.cumsum(spans)),
            schedule=np.column_stack([columns, columns[:, :1]]),
            search=switching_law,
        )
    return None


def _grows(stretches: list[tuple[Realisation, Any]], discrete: bool) -> bool:
    """Return whether some power of the map over one period has a trace above its size, in balls."""
    with working_precision(PRECISION):
        maps = [(arb_mat(to_flint(model.exact[0])), time) for model, time in stretches]
        first, second = (A ** int(t) if discrete else (A * arb(float(t))).exp() for A, t in maps)
        power = second * first
        for _ in range(SQUARINGS):
            if abs(power.trace()) > power.nrows():
                return True
            power = power * power
    return False
