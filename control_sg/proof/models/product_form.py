"""The normal form of several elements around one linear part: the product of their own forms."""

import itertools
from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.rational import RationalArray, dot, identity
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.elements import Element
from control_sg.proof.models.normal_form import Flow, Jump, NormalForm, substituted
from control_sg.proof.models.state_space import Realisation

MAX_FLOWS = 256


def product_form(linear: Realisation, elements: Sequence[Element]) -> NormalForm:
    """Return the form; the last inputs and outputs of `linear` are the elements', in order."""
    forms = [element.normal_form(linear.discrete).exact for element in elements]
    for element, form in zip(elements, forms, strict=True):
        if any(flow.twin for flow in form.flows):
            raise Inapplicable(
                f"The vertices or modes of {element.name} need an LMI for each pair, which cannot "
                "be connected to another element; connect their graphs from sg_overapprox instead."
            )
    if (count := prod(len(form.flows) for form in forms)) > MAX_FLOWS:
        raise Inapplicable(
            f"The elements have {count} combinations of modes, and the limit is {MAX_FLOWS}."
        )
    flows = tuple(
        _joined(linear, [_Member(flow, flow.u, flow.y) for flow in choice])
        for choice in itertools.product(*(form.flows for form in forms))
    )
    jumps = []
    for i, (element, form) in enumerate(zip(elements, forms, strict=True)):
        for jump in form.jumps:
            members = [_at_an_instant(other) for other in forms]
            members[i] = _jumping(jump, form, element.jumps_on_input)
            jumps.append(_joined(linear, members, jumps=True))
    return NormalForm(flows=flows, jumps=tuple(jumps), discrete=linear.discrete).rounded()


class _Member:
    """A piece of one element, with its input and output as rows on the piece's vector."""

    def __init__(self, piece: Any, u: RationalArray, y: RationalArray) -> None:
        self.piece, self.u, self.y = piece, u, y


def _shared_output(form: NormalForm) -> RationalArray | None:
    """Return the matrix that gives the output from (x, u) in every flow, if there is one."""
    first = form.flows[0]
    known = len(first.x) + len(first.u)
    for flow in form.flows:
        if not np.array_equal(np.vstack([flow.x, flow.u]), identity(known, flow.size)):
            return None
        if flow.y[:, known:].any() or not np.array_equal(flow.y[:, :known], first.y[:, :known]):
            return None
    return first.y[:, :known]


def _at_an_instant(form: NormalForm) -> _Member:
    """Return what is known of an element while another jumps; it need not be in a flow then."""
    flow, output = form.flows[0], _shared_output(form)
    n, m, p = len(flow.x), len(flow.u), len(flow.y)
    x, u, y = np.split(identity(n + m + p * (output is None)), [n, n + m])
    return _Member(Jump(x=x, next=x), u, y if output is None else output)


def _jumping(jump: Jump, form: NormalForm, on_input: bool) -> _Member:
    """Return a jump. Unless its vector is (x, u), it says nothing of the element's signals."""
    if on_input:
        still = _at_an_instant(form)
        return _Member(jump, still.u, still.y)
    m, p, size = len(form.flows[0].u), len(form.flows[0].y), jump.size
    own, u, y = np.split(identity(size + m + p), [size, size + m])
    return _Member(substituted(jump, own), u, y)


def _joined(linear: Realisation, members: list[_Member], jumps: bool = False) -> Any:
    """Return the piece on (the members' vectors, the linear states, u), less the wired signals."""
    n, closed = linear.order, sum(len(member.y) for member in members)
    sizes = [*(member.piece.size for member in members), n]
    *own, x, u = np.split(identity(sum(sizes) + linear.shape[1] - closed), np.cumsum(sizes))
    inputs, outputs = (
        np.vstack([dot(getattr(member, name), T) for member, T in zip(members, own, strict=True)])
        for name in "uy"
    )
    signals = dot(linear.exact_block, np.vstack([x, u, outputs]))
    rate, y, z = np.split(signals, [n, len(signals) - len(inputs)])
    pieces = [substituted(member.piece, T) for member, T in zip(members, own, strict=True)]
    state = np.vstack([*(piece.x for piece in pieces), x])
    following = np.vstack([*(piece.next for piece in pieces), x if jumps else rate])
    limits: dict[str, Any] = {"forms": reduce(tuple.__add__, (piece.forms for piece in pieces))}
    for name in ("rows", "zeros"):
        given = [getattr(piece, name) for piece in pieces if getattr(piece, name) is not None]
        limits[name] = np.vstack(given) if given else None
    whole = Jump(x=state, next=following, **limits)
    piece = whole if jumps else Flow(x=state, next=following, u=u, y=y, **limits)
    # The wiring is solved for the elements' inputs, and what is left starts with (x, u).
    rank = np.select([state.any(axis=0), u.any(axis=0), inputs.any(axis=0)], [0, 1, 3], 2)
    order = np.argsort(-rank, kind="stable")
    basis, free = rational.kernel((inputs - z)[:, order])
    return substituted(
        piece, basis[np.argsort(order)][:, np.lexsort((order[free], rank[order[free]]))]
    )
