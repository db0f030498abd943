"""Draws the verdict of `sg_certify`: the two regions of the test that decided."""

from dataclasses import fields, replace
from typing import Any

import control as ct
import numpy as np

from control_sg.geometry.hyperbolic_hull import hyperbolic_hull
from control_sg.graphs.assume import sg_assume
from control_sg.graphs.graph_separation import decide_on_graphs
from control_sg.graphs.overapprox import sg_overapprox
from control_sg.graphs.scaled_graph import ScaledGraph
from control_sg.plotting.margin_plot import MarginPlot, kind_tag
from control_sg.plotting.popov_plot import PopovPicture, popov_picture
from control_sg.proof.arithmetic.constraints import SUPPLY
from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray
from control_sg.proof.arithmetic.matrix_stacks import adjoint, inverse
from control_sg.proof.arithmetic.rational import rounded
from control_sg.proof.frequency.queries import extremes
from control_sg.proof.lmi.certificates import StabilityCertificate
from control_sg.proof.multipliers.axis_poles import AxisStability
from control_sg.proof.multipliers.certificates import MultiplierStability
from control_sg.proof.multipliers.zames_falb import Multiplier
from control_sg.search.multipliers.cone_program import FrequencyGrid
from control_sg.search.multipliers.inequalities import SearchedInequality
from control_sg.stability.feedback_margin import separate
from control_sg.stability.feedback_result import FeedbackMargin
from control_sg.stability.graph_tests import PRODUCT, TOO_WIDE, has_wide_side, operands
from control_sg.stability.loop_verdict import LoopVerdict
from control_sg.stability.multiplier_test import last_piece, search_for
from control_sg.systems.maps.sectors import Sector

FARTHEST = 1e4  # the transformed linear part is drawn this far; the element's region starts at 1
MOST_POINTS = 3000


class _Sampled(ScaledGraph):
    """The hull of a sampled response, which pictures a proof and is no part of it."""

    status = "sampled"


def verdict_plot(verdicts: list[LoopVerdict], **kwargs: Any) -> ct.ControlPlot:
    """Draw each verdict as `margin_plot` draws a loop test, under the verdict's own title."""
    plot = MarginPlot(len(verdicts), **kwargs)
    results = [_regions(verdict) for verdict in verdicts]
    return plot.draw(results, [_title(*pair) for pair in zip(verdicts, results, strict=True)])


def _title(verdict: LoopVerdict, drawn: FeedbackMargin | PopovPicture) -> str:
    status = "conditional" if verdict.conditional else verdict.status
    lines = ["H1 = {}, H2 = {}: ".format(*verdict.sysnames) + status + kind_tag(verdict)]
    lines += [f"by {verdict.test}"] * bool(verdict.test)
    is_sampled = isinstance(drawn, FeedbackMargin) and isinstance(drawn.graph, _Sampled)
    if verdict.loop.uncertain and is_sampled:
        lines.append("(one member is drawn; the proof covers them all)")
    if verdict.proof and isinstance(drawn, FeedbackMargin) and not drawn.margin:
        lines.append("(the graphs alone do not show it)")
    return "\n".join(lines)


def _regions(verdict: LoopVerdict) -> FeedbackMargin | PopovPicture:
    proof: Any = verdict.proof and last_piece(
        verdict.proof.proof_for(verdict.loop, verdict.options)
    )
    # A large linear loop has such a proof too, but no element to draw.
    is_linear = verdict.loop.is_linear
    is_multiplier = isinstance(proof, MultiplierStability | AxisStability) and not is_linear
    if (is_multiplier or isinstance(proof, StabilityCertificate)) and (
        picture := popov_picture(verdict.loop.exact.network)
    ):
        return picture
    if is_multiplier and len(proof.multiplier.form):
        with np.errstate(all="ignore"):
            return _transformed(_seen_by_elements(proof))
    for found in (verdict.proof, *verdict.failures[::-1]):
        if isinstance(result := getattr(found, "result", None), FeedbackMargin):
            return result
    loop = verdict.loop
    if has_wide_side(loop):
        raise ValueError(f"This verdict has no picture. {TOO_WIDE}")
    is_count = is_linear and (verdict.test == PRODUCT or (verdict.unstable and loop.has_data))
    return separate(*operands(loop, "product" if is_count else "given"), verdict.options)


def _transformed(values: ComplexArray) -> FeedbackMargin:
    """Return a test of the elements' disc against the hull of sampled points, as a picture only."""
    points = extremes(values[np.isfinite(values).all(axis=(1, 2))])[0].ravel()
    near = points[np.abs(points) <= max(FARTHEST, np.abs(points).min())]
    hull = hyperbolic_hull(near[:: len(near) // MOST_POINTS + 1], unbounded=len(near) < len(points))
    linear = sg_assume(hull.constraints, hard=True, name="linear part, transformed")
    result = decide_on_graphs(sg_overapprox(Sector(0, 1), hard=True), linear, -1, hard=True)
    return replace(
        FeedbackMargin(**vars(result)),
        graph=_Sampled(**{f.name: getattr(linear, f.name) for f in fields(linear) if f.init}),
        inverse_graph=replace(result.inverse_graph, sysname="critical region of the elements"),
    )


def _seen_by_elements(proof: MultiplierStability | AxisStability) -> ComplexArray:
    """Return the response that the elements see, once each is made the disc on [0, 1]."""
    inequality, terms = search_for(proof.system).inequality, proof.multiplier
    grid, measured = FrequencyGrid(inequality), inequality.measured
    low, high = measured.band if measured else (0, np.inf)
    omega = np.unique(np.clip(grid.omega, low, high))
    if inequality.is_joint[terms.form].any():
        return _seen_together(inequality, terms, omega)
    filters = (terms.at(omega, inequality.discrete) - 1) * terms.weight
    owners, pairs = np.array(inequality.owners)[terms.form - SUPPLY], []
    for k, block in enumerate(inequality.perturbations):
        if not block.shape[0]:
            continue
        own = terms.take(owners == k)
        forms = [rounded(inequality.terms[form - SUPPLY].form) for form in own.form]
        signals = inequality.part.at(inequality.reads[k], omega)[..., : inequality.family.shape[1]]
        total = np.tensordot(own.weight, forms, 1)
        assert block.transformation is not None
        pairs.append(block.transformation(total, filters[:, owners == k].sum(axis=1), signals))
    inputs, outputs = (np.concatenate(signals, axis=1) for signals in zip(*pairs, strict=True))
    return -inputs @ inverse(outputs)


def _seen_together(
    inequality: SearchedInequality, terms: Multiplier, omega: FloatArray
) -> ComplexArray:
    """Return that response for terms between channels, which transform all elements as one.

    The sum Q of the terms has a negative definite Hermitian part. In the signals that make that
    part -I at the highest frequency, ``-I - Q`` lies to the right of -1.
    """
    forms, _ = inequality.forms_of(inequality.signals(omega))
    weights = terms.at(omega, inequality.discrete) * terms.weight
    Q = np.einsum("kt,ktij->kij", weights, forms[:, terms.form])
    T = np.linalg.inv(np.linalg.cholesky(-(Q + adjoint(Q))[-1] / 2))
    return -np.eye(len(T)) - T @ Q @ T.conj().T
