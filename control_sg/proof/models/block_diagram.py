"""Block diagrams: systems that are kept apart, and the exact matrix that wires them.

Gains and sums live in that matrix. Every other system stays a block with its own numbers, so a
connection costs the same at any number of states, and can hold delays, data and nonlinear elements.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import compress
from typing import Any

import numpy as np

from control_sg.proof.arithmetic import rational
from control_sg.proof.arithmetic.floats import BoolArray, ReadOnly
from control_sg.proof.arithmetic.rational import (
    ZERO,
    RationalArray,
    as_rationals,
    dot,
    exact,
    identity,
)
from control_sg.proof.checker import Inapplicable
from control_sg.proof.models.linear import DelayForm, LinearBlock, TimeBase
from control_sg.proof.models.state_space import Realisation

#: Some of the blocks of a diagram: a test, or a flag for each.
Choice = Callable[[Any], bool] | BoolArray


@dataclass(frozen=True)
class Delay:
    """The delay of one signal: in seconds, or in samples in discrete time."""

    length: Fraction
    shape, linear = (1, 1), True

    def __post_init__(self) -> None:
        if not self.length > 0:
            raise ValueError("A delay must be positive.")


@dataclass(frozen=True)
class Ports:
    """Signals that leave a diagram and come back, as the rates and the values of states do."""

    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class BlockDiagram(ReadOnly):
    """Blocks, each with a ``shape``, and their wiring in rationals.

    ``(the blocks' inputs, y) = wiring @ (the blocks' outputs, u)``.
    """

    blocks: tuple[Any, ...]
    wiring: RationalArray

    @classmethod
    def gain(cls, matrix: Any) -> "BlockDiagram":
        """Return the diagram of a matrix."""
        return cls((), as_rationals(np.asarray(matrix)))

    @classmethod
    def of(cls, block: Any) -> "BlockDiagram":
        """Return the diagram of one block."""
        p, m = block.shape
        return cls((block,), _swap(p, m))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        rows, columns = self.wiring.shape
        for outputs, inputs in (block.shape for block in self.blocks):
            rows, columns = rows - inputs, columns - outputs
        return rows, columns

    def ports(self, chosen: Choice) -> tuple[BoolArray, BoolArray]:
        """Return which rows and columns of the wiring belong to the chosen blocks."""
        flags = np.array([*self._flags(chosen), False], bool)
        outputs, inputs = np.transpose([*(b.shape for b in self.blocks), self.shape[::-1]])
        return np.repeat(flags, inputs), np.repeat(flags, outputs)

    def _flags(self, chosen: Choice) -> list[bool]:
        return list(map(chosen, self.blocks) if callable(chosen) else chosen)

    def replaced(self, part: Callable[[Any], "BlockDiagram | None"]) -> "BlockDiagram":
        """Return the diagram with a diagram in place of each block; None keeps the block."""
        if not any(parts := [part(block) for block in self.blocks]):
            return self
        pairs = zip(parts, self.blocks, strict=True)
        return connect([new or self.of(block) for new, block in pairs], self.wiring)

    def with_blocks(self, block_for: Callable[[Any], Any]) -> "BlockDiagram":
        """Return the diagram with another block of the same shape in place of each."""
        return BlockDiagram(tuple(map(block_for, self.blocks)), self.wiring)

    def sorted(self, first: Callable[[Any], bool]) -> "BlockDiagram":
        """Return the same diagram with the chosen blocks ahead of the others."""
        rows, columns = (np.argsort(~flags, kind="stable") for flags in self.ports(first))
        blocks = tuple(sorted(self.blocks, key=lambda block: not first(block)))
        return BlockDiagram(blocks, self.wiring[np.ix_(rows, columns)])

    def on_cycle(self) -> BoolArray:
        """Return for each block whether the wiring leads from it back to it."""
        return np.diag(self.reaches())

    def reaches(self) -> BoolArray:
        """Return in row i and column j whether the wiring leads from block j to block i."""
        eye = np.eye(len(self.blocks))
        sizes = np.reshape([block.shape for block in self.blocks], (-1, 2)).astype(int)
        outputs, inputs = (np.repeat(eye, counts, axis=0) for counts in sizes.T)
        return paths(inputs.T @ self.wiring[: len(inputs), : len(outputs)].astype(bool) @ outputs)

    def opened(self, chosen: Choice) -> "BlockDiagram":
        """Return it without the chosen blocks, whose signals become its last ones."""
        rows, columns = (np.argsort(flags, kind="stable") for flags in self.ports(chosen))
        kept = tuple(compress(self.blocks, np.logical_not(self._flags(chosen))))
        return BlockDiagram(kept, self.wiring[np.ix_(rows, columns)])

    def between(self, left: Any, right: Any) -> "BlockDiagram":
        """Return ``left * diagram * right``, for two matrices."""
        left, right = as_rationals(np.asarray(left)), as_rationals(np.asarray(right))
        return connect([self], np.roll(rational.block_diagonal(left, right), len(right), axis=0))

    def repeated(self, count: int) -> "BlockDiagram":
        """Return copies side by side, each on channels of its own."""
        return self if count == 1 else side_by_side([self] * count)

    def realisation(self, discrete: bool) -> Realisation:
        """Return the rational blocks as one model, with the signals of all other blocks last."""

        def with_states(block: Any) -> BlockDiagram | None:
            if not isinstance(block, LinearBlock):
                return None
            return BlockDiagram(
                (Ports((block.all_states.order,) * 2),), block.all_states.exact_block
            )

        flat = self.replaced(with_states).opened(lambda block: not isinstance(block, Ports))
        return Realisation.split(flat.wiring, sum(b.shape[0] for b in flat.blocks), discrete)

    def feedthrough(self) -> "BlockDiagram":
        """Return the diagram with each rational block's D in its place, and each delay cut."""

        def direct(block: Any) -> BlockDiagram | None:
            if isinstance(block, LinearBlock):
                return self.gain(block.all_states.unrounded[3])
            return self.gain(np.zeros(block.shape)) if getattr(block, "linear", False) else None

        return self.replaced(direct)


def paths(edges: np.ndarray) -> BoolArray:
    """Return which entries of a graph's matrix a path of one edge or more joins."""
    joined = edges.astype(bool)
    for _ in range(len(edges).bit_length()):
        joined = joined | (joined.astype(float) @ joined > 0)
    return joined


def connect(parts: Sequence[BlockDiagram], wiring: Any) -> BlockDiagram:
    """Return one diagram of several, with ``(their inputs, y) = wiring @ (their outputs, u)``."""
    whole = rational.block_diagonal(*(part.wiring for part in parts))
    # The first rows and columns of each part are those of its blocks, and the others are its own.
    rows, columns = (
        np.concatenate([np.arange(p.wiring.shape[k])[::-1] >= p.shape[k] for p in parts])
        for k in (0, 1)
    )
    wiring, count = as_rationals(np.asarray(wiring)), np.count_nonzero(~columns)
    into, out = wiring[:count], wiring[count:]
    back, given = into[:, : (outputs := np.count_nonzero(~rows))], into[:, outputs:]
    around = dot(back, whole[~rows][:, ~columns])
    drive = np.hstack([dot(back, whole[~rows][:, columns]), given])
    closed = np.hstack([whole[:, columns], np.full((len(whole), given.shape[1]), ZERO)])
    closed = rational.plus(closed, dot(whole[:, ~columns], _fed_back(around, drive)))
    inputs = identity(given.shape[1], closed.shape[1], int(columns.sum()))
    results = dot(out, np.vstack([closed[~rows], inputs]))
    blocks = tuple(block for part in parts for block in part.blocks)
    return BlockDiagram(blocks, np.vstack([closed[rows], results]))


def _fed_back(around: RationalArray, drive: RationalArray) -> RationalArray:
    """Return the v with ``v = around @ v + drive``."""
    is_fed, v = around.astype(bool), drive.copy()
    # Each round solves for the rows that need only solved ones. What is left lies behind a cycle.
    is_open = is_fed.any(axis=1)
    while (rows := is_open & ~is_fed[:, is_open].any(axis=1)).any():
        v[rows], is_open = rational.plus(v[rows], dot(around[rows], v)), is_open & ~rows
    if not is_open.any():
        return v
    try:
        return dot(rational.inverse(identity(len(around)) - around), drive)
    except ZeroDivisionError:
        raise Inapplicable(
            "The connection forms an algebraic loop with no unique solution, or its result is not "
            "causal: the feedthrough around it is 1."
        ) from None


def side_by_side(parts: Sequence[BlockDiagram]) -> BlockDiagram:
    """Return the block diagonal system."""
    p, m = np.sum([part.shape for part in parts], axis=0)
    return connect(parts, _swap(p, m))


def _swap(outputs: int, inputs: int) -> RationalArray:
    """Return the wiring that hands the given inputs to some blocks, and gives out their outputs."""
    return identity(outputs + inputs)[np.arange(-inputs, outputs)]


def closed_by(plant: BlockDiagram, lower: BlockDiagram) -> BlockDiagram:
    """Return a plant whose last outputs and inputs are closed by another diagram."""
    (p, m), (q, k) = plant.shape, lower.shape
    y, z, w, u = np.split(np.eye(p + m), [p - k, p, p + q])
    return connect([plant, lower], np.vstack([u, w, z, y]))


def in_series(left: BlockDiagram, right: BlockDiagram) -> BlockDiagram:
    """Return ``left * right``."""
    (p, k), m = left.shape, right.shape[1]
    return connect([left, right], np.roll(np.eye(p + k + m), -p, axis=0))


def state_space_diagram(block: RationalArray, n: int, dt: TimeBase, name: str) -> BlockDiagram:
    """Return the diagram of ``[[A, B], [C, D]]``, whose block has only the signals in use."""
    if not n:
        return BlockDiagram((), block)
    (A, B), (C, D) = (np.hsplit(rows, [n]) for rows in np.split(block, [n]))
    inputs, outputs = np.flatnonzero(B.any(axis=0)), np.flatnonzero(C.any(axis=1))
    inputs, outputs = (used if len(used) else np.zeros(1, int) for used in (inputs, outputs))
    parts = A, B[:, inputs], C[outputs], np.zeros((len(outputs), len(inputs)))
    core = LinearBlock(Realisation.from_exact(*parts, discrete=bool(dt)), name, dt)
    into = np.hstack([exact(parts[3].T), identity(B.shape[1])[inputs]])
    return BlockDiagram((core,), np.vstack([into, np.hstack([identity(len(C))[:, outputs], D])]))


def linear_diagram(form: DelayForm, size: int = 1) -> BlockDiagram:
    """Return the diagram of a linear system; a plain number acts on this many channels."""
    core = form.core
    if not core.is_proper:
        raise Inapplicable(
            f"{core.name} must be proper; got more zeros than poles. Add a filter pole."
        )
    if core.data.order or core.inherited_pole is not None or core.readings:
        part = BlockDiagram.of(replace(core, any_size=False) if core.any_size else core)
    else:
        part = BlockDiagram.gain(core.all_states.unrounded[3])
    p, m = part.shape
    if form.internal:
        delays = side_by_side([BlockDiagram.of(Delay(length)) for length in form.internal])
        part = closed_by(part, delays)
    elif form.outer:
        delays = BlockDiagram.of(Delay(form.outer)).repeated(min(p, m))
        part = in_series(delays, part) if p <= m else in_series(part, delays)
    return part.repeated(size) if core.any_size else part


def delay_form_of(diagram: BlockDiagram, dt: TimeBase, name: str) -> DelayForm:
    """Return a diagram of rational blocks and delays as one system, with every state."""
    blocks = [block for block in diagram.blocks if isinstance(block, LinearBlock)]
    lengths = tuple(block.length for block in diagram.blocks if isinstance(block, Delay))
    if len(blocks) + len(lengths) < len(diagram.blocks):
        raise Inapplicable(f"{name} has a part that is neither rational nor a delay.")
    readings = tuple(dict.fromkeys(text for block in blocks for text in block.readings))
    # A mode that a block hides is still a state, unless it cancelled in a transfer function.
    poles = (block.inherited_pole for block in blocks if block.inherited_pole is not None)
    core = LinearBlock(diagram.realisation(bool(dt)), name, dt, False, readings, next(poles, None))
    return DelayForm(core, internal=lengths)
