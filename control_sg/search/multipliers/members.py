"""Single responses of the uncertain elements and of the data, at which a multiplier is searched.

The cone program knows nothing of `Scalings`. Its grid starts with the nominal members and the
corners of the ranges, and learns the responses that violate its answers.
"""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from control_sg.proof.arithmetic.floats import LEAST_DIVISOR, ComplexArray, FloatArray
from control_sg.proof.arithmetic.matrix_stacks import frobenius, gain, inverse, top_eigenvalue
from control_sg.proof.arithmetic.taylor_model import TaylorModel
from control_sg.proof.models.uncertain import DelayElement, DynamicsElement, GainElement
from control_sg.proof.multipliers.scalings import Choice
from control_sg.proof.multipliers.zames_falb import Candidate
from control_sg.search.multipliers.inequalities import SearchedInequality

#: A response is put this factor beyond the edge of its disc, so that the next candidate has room
#: for its neighbours: the first for unknown dynamics, and the second for data.
OVERSHOOTS = (1.0005, 1.02)
MIXTURES = 8  # of the two worst directions, for when both are as bad
MOST_CORNERS = 8
PHASES = 24  # at which the edge of a disc of responses is tried
#: A locus is taken as straight between samples that differ by less than this fraction. It must then
#: cross the real axis beyond the second number, which is a little more than 1.
LOCUS_STEP, CLEARLY_BEYOND = 0.1, 1.0005
#: The members that are nearest to these responses, and to their negatives, end their ranges.
FAR_OUT = {GainElement: 1e3, DelayElement: 1e3j}


def corners(inequality: SearchedInequality) -> list[tuple[complex, ...]]:
    """Return some corners of the ranges of the gains and delays, as a response for each unknown."""
    ends = [FAR_OUT.get(type(block.source), 0) for block, _ in inequality.unknowns]
    if not any(ends):
        return []
    signed = product(*((end, -end) if end else (0,) for end in ends))
    return list(dict.fromkeys([tuple(-end for end in ends), *islice(signed, MOST_CORNERS - 1)]))


def at_corner(
    inequality: SearchedInequality, opened: ComplexArray, corner: tuple[complex, ...]
) -> ComplexArray:
    """Return the signals of the member at a corner, from those with the errors as free signals."""
    pairs = zip(inequality.unknowns, corner, strict=True)
    responses = [np.full((len(opened), *block.shape), end + 0j) for (block, _), end in pairs]
    return _closed(inequality, opened, responses)


def crosses_sectors(
    inequality: SearchedInequality, omega: FloatArray, opened: ComplexArray
) -> bool:
    """Return whether some member has a pole on the axis, with each map as a gain in its sector.

    Such a gain meets every Zames-Falb term, so no filter can then help. Let the gains lie the
    fraction t of the way through their sectors. Then ``above = t (above + below)`` for each map, so
    1 / t is an eigenvalue of a loop gain, whose loci must not cross the real axis beyond 1.
    """
    owners = {k for k, term in zip(inequality.owners, inequality.terms, strict=True) if term.signs}
    starts = np.cumsum([inequality.size, *(block.shape[0] for block in inequality.perturbations)])
    if not (maps := [k for k in owners if starts[k + 1] - starts[k] == 1]):
        return False
    low, high = inequality.gaps.T[..., None]
    opened = opened[~((low <= omega) & (omega < high)).any(axis=0)]
    rows = np.searchsorted(inequality.rows, [inequality.reads[k][:2] for k in maps])
    for signals in _extreme_members(inequality, opened):
        above, below = (signals[:, own][..., starts[maps]] for own in rows.T)
        gain = np.nan_to_num(inverse(above) @ (above + below), posinf=0, neginf=0)
        loci = gain[:, 0] if len(maps) == 1 else np.linalg.eigvals(gain)
        if not len(inequality.gaps):
            # At both ends, the loci go on in their mirror image.
            loci = np.concatenate([loci[:1].conj(), loci, loci[-1:].conj()])
        start, end = loci[:-1, :, None], loci[1:, None]
        # Each eigenvalue goes on to the nearest one, if the samples are close enough to tell.
        steps = np.abs(end - start)
        is_next = (steps == steps.min(axis=2, keepdims=True)) & (steps < LOCUS_STEP * np.abs(start))
        crossing = (start.conj() * end).imag / (end.imag - start.imag)
        if np.any(is_next & (start.imag * end.imag <= 0) & (crossing > CLEARLY_BEYOND)):
            return True
    return False


def _extreme_members(
    inequality: SearchedInequality, opened: ComplexArray
) -> Iterator[ComplexArray]:
    """Yield the signals at each corner of the ranges; and around the discs of other unknowns."""
    if not inequality.unknowns:
        yield opened
        return
    ends = corners(inequality) or [(0,) * len(inequality.unknowns)]
    yield from (at_corner(inequality, opened, corner) for corner in ends)
    turns = np.exp(2j * np.pi * np.arange(PHASES) / PHASES)
    for corner, turn in product(ends[:2] if 0 in ends[0] else (), turns):
        yield at_corner(inequality, opened, tuple(end or turn for end in corner))


def scaled_margins(
    inequality: SearchedInequality, candidate: Candidate, omega: FloatArray
) -> Choice:
    """Return the best `Scalings` for a candidate at some frequencies."""
    assert inequality.scalings is not None
    opened = inequality.part.at(inequality.rows, omega)
    F = TaylorModel.constant(inequality.matrices(candidate, omega, opened))
    return inequality.scalings.at_points(
        F, inequality.signals_of_unknowns(TaylorModel.constant(opened))
    )


def at_worst(
    inequality: SearchedInequality, candidate: Candidate, omega: FloatArray, duals: ComplexArray
) -> tuple[FloatArray, ComplexArray]:
    """Return the frequencies at which a member violates a candidate, and the worst one's signals.

    They are read from the duals of a `Choice`. With several responses there may be none.
    """
    units = np.sqrt(np.einsum("kii->ki", duals).real + LEAST_DIVISOR)[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(duals / units / units.mT))
    directions = units * vectors * np.sqrt(np.abs(values))[:, None]
    turns = np.append(0, np.exp(2j * np.pi * np.arange(MIXTURES) / MIXTURES))[:, None, None]
    free = np.concatenate(directions[..., -1] + turns * directions[..., -2])
    count, omega = len(omega), np.tile(omega, MIXTURES + 1)
    opened = inequality.part.at(inequality.rows, omega)
    signals = inequality.signals_of_unknowns(TaylorModel.constant(opened)).center @ free[..., None]
    responses = []
    for block, places in inequality.unknowns:
        v, e = np.split(signals[:, places.T, 0], [block.shape[1]], axis=1)
        v[:, 1:] *= not isinstance(block.source, DelayElement)
        responses.append(np.nan_to_num(e @ np.linalg.pinv(np.nan_to_num(v))))
    closed = _closed(inequality, opened, responses)
    F = inequality.matrices(candidate, omega, closed)
    sizes = np.sqrt(np.abs(np.einsum("kii->ki", F)).reshape(MIXTURES + 1, count, -1).max(axis=0))
    sizes = np.tile(sizes + LEAST_DIVISOR**0.5, (MIXTURES + 1, 1))
    violations = np.nan_to_num(top_eigenvalue(-F / sizes[..., None] / sizes[:, None]), posinf=-1)
    worst = violations.reshape(-1, count).argmax(axis=0) * count + np.arange(count)
    worst = worst[violations[worst] > 0]
    return omega[worst], closed[worst]


def _closed(
    inequality: SearchedInequality, opened: ComplexArray, responses: list[ComplexArray]
) -> ComplexArray:
    """Return the signals with each error closed by the member that is nearest to a response."""
    known = inequality.family.shape[1]
    errors = opened.shape[-1] - known
    reads = inequality.signals_of_unknowns(TaylorModel.constant(opened)).center[:, :-errors]
    Delta = np.zeros((len(opened), errors, reads.shape[1]), complex)
    for (block, places), response in zip(inequality.unknowns, responses, strict=True):
        member = _nearest(block.source, response, reads[:, places[0, : block.shape[1]]])
        for v, e in (np.split(place, [block.shape[1]]) for place in places):
            Delta[:, e[:, None] - reads.shape[1], v] = member
    loop = Delta @ reads
    e = inverse(np.eye(errors) - loop[..., known:]) @ loop[..., :known]
    return opened[..., :known] + opened[..., known:] @ e


def _nearest(source: object, response: ComplexArray, reads: ComplexArray) -> ComplexArray:
    """Return a response that meets the constraints of a block, on their edge if they are a disc."""
    if isinstance(source, GainElement):
        return np.clip(response.real, -1, 1).astype(complex)
    if isinstance(source, DelayElement):
        weight = frobenius(reads[:, 1:]) / (frobenius(reads[:, :1]) + LEAST_DIVISOR)
        turn = 1 + response[:, 0, 0]
        turn /= np.maximum(np.abs(turn), 1)
        real = np.maximum(turn.real, 1 - weight**2 / 2)
        height = np.sqrt(np.maximum(1 - real**2, 0))
        error = real - 1 + 1j * np.clip(turn.imag, -height, height)
        return error[:, None, None] * np.array([1, 0])
    overshoot = OVERSHOOTS[not isinstance(source, DynamicsElement)]
    return overshoot * response / (gain(response) + LEAST_DIVISOR)[:, None, None]
