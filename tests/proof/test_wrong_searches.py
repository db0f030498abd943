"""Searches only propose: if they return wrong answers at random, nothing false is certified.

Each system here has a closed form to judge by, and each loop is unstable by a few percent. The
searches for instability are switched off, so that every test that could certify it gets its turn.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import control as ct
import numpy as np
import pytest

import control_sg as sg
from control_sg.geometry import closest_points
from control_sg.graphs import graph_separation
from control_sg.linear import modal_bases
from control_sg.search.frequency import oracle as by_frequency
from control_sg.search.frequency import riccati
from control_sg.search.interior_point import LmiSolution
from control_sg.search.lmi import facial_reduction, formulation, many_sectors
from control_sg.search.multipliers import oracle as by_multipliers
from control_sg.search.multipliers import search as multiplier_search
from control_sg.search.return_map import form_search
from control_sg.stability import loop_tests, lyapunov_tests, multiplier_test
from tests.proof.examples import LAG, THIRD_ORDER, random_plant, s

OMEGA = np.geomspace(1e-2, 1e2, 400)


def spoil(monkeypatch, rng, each):
    """Make about a third of the answers of each search wrong, in a way that flatters the claim.

    If `each`, so is the first answer of every search. Return the counts of the wrong answers.
    """
    injected = Counter()

    def sometimes(owner, name, change):
        honest, search = getattr(owner, name), f"{owner.__name__}.{name}"
        injected[search] = 0

        def wrong(*arguments, **keywords):
            found = honest(*arguments, **keywords)
            if rng.random() < 1 / 3 or (each and not injected[search]):
                found = change(found, *arguments)
                injected[search] += 1
            return found

        monkeypatch.setattr(owner, name, wrong)

    def shaken(array):
        return array * (1 + 10.0 ** rng.uniform(-4, 0) * rng.normal(size=np.shape(array)))

    def lower_c(theta, *_):
        return theta - 0.05 * np.abs(theta) * (np.arange(theta.shape[1]) == 2)

    def lower_bounds(found, *_):
        found[0].upper[:] -= 0.05 * np.abs(found[0].upper)
        return found

    def stable_poles(basis, *_):
        return replace(basis, poles=-np.abs(basis.poles.real) + 1j * basis.poles.imag)

    def any_form(found, stacks, is_free, _):
        found = found or LmiSolution(np.eye(len(is_free)), np.ones(stacks[0].C.shape[1]), 1.0)
        return found._replace(P=shaken(found.P))

    def smaller_candidate(found, *_):
        candidate, point = found
        return candidate and candidate._replace(supply=candidate.supply * [1, 1, 0.9]), point

    sometimes(facial_reduction.StrictlyFeasible, "repair", lower_c)
    sometimes(facial_reduction.ReducedLmis, "spare_room", lambda *_: 1e-3)
    sometimes(formulation, "aligned_axes", lambda axes, *_: axes if axes is None else 0 * axes)
    sometimes(formulation, "solutions_of", lambda basis, *_: basis[:, 1:])
    sometimes(by_frequency.RationalOracle, "_search", lower_bounds)
    sometimes(by_frequency, "filled_intervals", lambda *_: np.empty((0, 2)))
    sometimes(modal_bases.ModalBases, "_basis", stable_poles)
    sometimes(riccati.RiccatiSearch, "_climb", lambda found, *_: (found[0], 0.9 * found[1]))
    sometimes(by_multipliers.MultiplierOracle, "_solve", smaller_candidate)
    search = multiplier_search.MultiplierSearch
    sometimes(search, "prove", lambda found, *_: (np.ones_like(found[0]), found[1]))
    sometimes(search, "stability", lambda found, self: found or self.terms(True))
    sometimes(form_search, "widest_margin", any_form)
    sometimes(many_sectors, "widest_margin", any_form)
    sometimes(form_search, "peaks", lambda found, *_: found[:0])
    sometimes(graph_separation, "least_gap", lambda gap, *_: 2 * gap + 0.1)
    sometimes(graph_separation, "_gain_margins", lambda *_: (0.0, 100.0))
    sometimes(closest_points, "contacts", lambda pairs, *_: pairs.take(slice(0)))
    proofs_only = [
        test for test in loop_tests.TESTS if test.declines is not loop_tests._needs_model
    ]
    monkeypatch.setattr(loop_tests, "TESTS", proofs_only)
    return injected


def gain_of(plant):
    return np.linalg.norm(np.atleast_3d(plant(1j * OMEGA, squeeze=False)), 2, axis=(0, 1)).max()


def graphs(seed):
    """Yield systems, options, and a gain that each is known to reach."""
    yield THIRD_ORDER, {}, 1
    yield THIRD_ORDER, {"method": "lmi"}, 1
    yield (plant := random_plant(12, 2, seed)), {}, gain_of(plant)
    yield (plant := random_plant(6, 6, seed)), {}, gain_of(plant)
    yield random_plant(12, 2, seed, shift=0.05), {}, np.inf
    # A constant input causes no reset, and leaves a HIGS in its gain mode.
    yield LAG * sg.fore(), {"cones": 4}, 1
    yield sg.higs(), {"storage": "quadratic"}, 1
    yield sg.DelaySystem(LAG, 0.2) * sg.saturation(), {}, 1


UNSTABLE_LOOPS = [
    (8.2 * THIRD_ORDER, 1),
    (THIRD_ORDER, sg.Sector(0, 8.2)),
    (THIRD_ORDER, 8.2 * sg.saturation()),
    (sg.DelaySystem(LAG, 1.0), 2.3 * sg.saturation()),
    (2.05 * LAG**2 / s, sg.saturation()),
    ((s + 0.02) / (s**2 + 1) * LAG**2 / (1 + 0.1 * s), sg.saturation()),
    (ct.ss(-1, np.ones((1, 4)), np.full((4, 1), -0.26), 0), sg.relu(size=4)),
    (ct.ss(1 / (s - 1)), sg.fore(10, 0.97)),
    # It is stable with no resets, and they make it grow; `test_return_map` simulates that.
    (sg.clegg(law="crossing"), (4.5 * s + 1) / ((s**2 + 3 * s - 1.5) * (0.01 * s + 1))),
    (sg.PolytopicSystem([ct.ss(-1, 1, 1, 0), ct.ss(1, 1, 1, 0)]), 0.97),
]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_nothing_false_is_certified(seed, monkeypatch):
    injected = spoil(monkeypatch, np.random.default_rng(seed), each=seed == 0)
    counts, graphs_found = Counter(), []
    for system, options, reached in graphs(seed):
        counts["asked"] += 1
        # A spoilt search may also crash, which certifies nothing. The counts show how often.
        with suppress(ValueError, ArithmeticError, IndexError, TypeError):
            result = sg.sg_overapprox(system, tol=0.1, **options)
            counts["answered"] += 1
            counts["certified"] += result.certified
            graphs_found.append((result, reached))
    for result, reached in graphs_found:
        assert not result.certified or (result.gain >= reached * (1 - 1e-9) and result.verify())
    for sides in UNSTABLE_LOOPS:
        for test in (sg.sg_certify, sg.sg_feedback_margin):
            counts["asked"] += 1
            with suppress(ValueError, ArithmeticError, IndexError, TypeError):
                is_certified = test(*sides, tol=0.2, cones=4).certified
                counts["answered"] += 1
                assert not is_certified, sides
    unspoilt = [search for search, count in injected.items() if not count]
    assert injected.total() > 50 and (seed or not unspoilt), injected
    assert counts["answered"] >= 0.7 * counts["asked"] and counts["certified"] >= 4, counts


def test_a_true_proof_about_another_system_gives_no_margin_and_no_gain(monkeypatch):
    """The searches are handed a tamer system than the one that was asked about."""
    verdict, tame = (sg.sg_certify(sg.higs(10), k * ct.ss(THIRD_ORDER)) for k in (2, 0.01))
    for module, name in (
        (multiplier_test, "SearchedInequality"),
        (multiplier_test, "MultiplierOracle"),
        (lyapunov_tests, "_oracles"),
    ):
        honest = getattr(module, name)

        def misled(system, *arguments, honest=honest, **keywords):
            other = tame.loop.exact.path(0, 1)
            return honest(other, *arguments, **keywords)

        monkeypatch.setattr(module, name, misled)
    assert verdict.certified and np.isinf(verdict.gains).all()
    assert verdict.lower_gain_margin == verdict.gain_margin == 1
