import dataclasses
import pickle

import control as ct
import numpy as np
import pytest
import scs
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import control_sg as sg
from control_sg.search import solvers
from control_sg.search.lmi import oracle
from tests import paper
from tests.literal import paper_procedure
from tests.search.lmi.test_preconditioning import rows_of
from tests.zoo import ZOO

s = ct.tf("s")
OUTER, INNER = np.array([-1, 0, 0.4, 1.5]), np.array([-1, 0.4, 1.5])
RADII = {
    paper.third_order: ([2.08965, 1.31956, 1.30513, 2.11868], [0.63655, 0.4, 0.5], None),
    paper.reset: ([1.82699, 0.84281, 0.65320, 1.64317], [0.89443, 0.21143, 0.68278], 0.746),
    paper.piecewise: ([1.84828, 0.95960, 0.92141, 1.83365], [0.78669, 0.4, 0.66667], 1.099),
}


def quadratic(system, **options):
    return sg.sg_overapprox(system, method="lmi", storage="quadratic", **options)


def outer_radii(graph, centers):
    return [(graph - center).gain for center in centers]


def points_of(G, count=400):
    """Return points of the true graph: the response to sinusoids in random directions."""
    rng = np.random.default_rng(0)
    omega = np.append(0, np.logspace(-3, 3, count))
    H = np.moveaxis(G(np.exp(1j * omega * G.dt) if G.dt else 1j * omega, squeeze=False), 2, 0)
    u = rng.normal(size=(len(omega), G.ninputs, 2)) @ [1, 1j]
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    y = (H @ u[..., None])[..., 0]
    x = np.sum(u.conj() * y, axis=1).real
    return x + 1j * np.linalg.norm(y - x[:, None] * u, axis=1)


@pytest.mark.long
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("make", RADII)
def test_radii_of_the_papers_examples(make, hard):
    outer, inner, area = RADII[make]
    graph = quadratic(make(), hard=hard)
    assert graph.certified and graph.hard == hard and graph.verify() and graph.gap <= 1e-3
    assert outer_radii(graph, OUTER) == pytest.approx(outer, abs=2e-3)
    assert graph.distance(INNER) == pytest.approx(inner * np.array([1, not hard, 1]), abs=2e-3)
    assert hard or area is None or graph.area == pytest.approx(area, abs=2e-3)


@pytest.mark.parametrize("solver", ["CLARABEL", "scs"])
@pytest.mark.parametrize("make", RADII)
def test_given_centres_give_exactly_the_papers_circles(make, solver):
    outer, inner, _ = RADII[make]
    graph = sg.sg_overapprox(make(), interior_centers=OUTER, exterior_centers=INNER, solver=solver)
    a, b, c = graph.constraints[:, [0, 0, 1], [0, 1, 1]].T
    assert (graph.method, graph.storage) == ("lmi", "quadratic") and graph.verify()
    assert np.array_equal(np.sign(a), [-1] * 4 + [1] * 3)
    assert -b / a == pytest.approx(np.append(OUTER, INNER), abs=1e-14)
    assert np.sqrt(b * b - a * c) / abs(a) == pytest.approx(outer + inner, abs=2e-5)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("grids", [{}, paper.FINE_GRIDS])
def test_no_circle_cuts_into_the_true_graph(solver, grids):
    L, centers = (
        paper.third_order(),
        zip(("interior_centers", "exterior_centers"), grids, strict=False),
    )
    graph = quadratic(L, solver=solver, **dict(centers))
    assert graph.distance(points_of(L, 20_000)).max() <= 1e-9 * graph.gain
    assert graph.area == pytest.approx(2.44, abs=0.02)


def test_any_cvxpy_solver_gives_the_same_graph(monkeypatch):
    expected = quadratic(paper.reset(), tol=0.01)
    monkeypatch.setattr(oracle, "prepare", solvers.through_cvxpy)
    graph = quadratic(paper.reset(), tol=0.01)
    assert graph.verify() and graph.gap <= 0.01
    assert graph.area == pytest.approx(expected.area, abs=0.01)
    assert quadratic(1 / s, tol=0.3).distance(-1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("error", [1e-4, 1e-1, np.nan])
def test_a_bad_solver_makes_the_bound_looser_and_never_wrong(monkeypatch, error):
    rng = np.random.default_rng(0)

    def spoiled(program, name):
        solve = solvers.prepare(program, name)
        return lambda b, rough: (
            (found := solve(b)) and [v + error * rng.normal(size=len(v)) for v in found]
        )

    monkeypatch.setattr(oracle, "prepare", spoiled)
    graph = quadratic(paper.third_order())
    assert graph.verify() and graph.contains(points_of(paper.third_order())).all()
    assert error == 1e-4 or any("looser" in note or "whole plane" in note for note in graph.notes)


@pytest.mark.parametrize(
    ("G", "hard", "z", "distances"),
    [
        (1 / (s + 2), False, [0.25, -1, 1, 0.25 + 1j], [0.25, 1, 0.5, 0.75]),
        (1 / (s + 2), True, [0.25, -1, 1, 0.25 + 1j], [0, 1, 0.5, 0.75]),
        ((1 - s) / (1 + s), False, [0, 0.5j, 3], [1, 0.5, 2]),
        ((1 - s) / (1 + s), True, [0, 0.5j, 3], [0, 0, 2]),
        (1 / s, None, [-1, -2 + 1e6j, 1e9, 0], [1, 2, 0, 0]),
        ((s + 7) / (s - 1), None, [-3, -3 + 1j, 1.5, -100], [4, 3, 0, 0]),
        (ct.ss([], [], [], [[1, 0], [0, 3]]), False, [2, 0, 2 + 2j], [1, 1, 1]),
        (ct.tf(1, [1, 0], True), False, [0, 2], [1, 1]),
        (ct.tf([1, 1], [1, -1], 0.1), None, [-1, -2 + 50j, 3], [1, 2, 0]),
    ],
)
def test_closed_forms(G, hard, z, distances):
    graph = quadratic(G, hard=hard)
    assert graph.hard == (hard is not False) and graph.verify()
    assert graph.distance(z) == pytest.approx(distances, abs=1e-5)


@pytest.mark.parametrize("G", [1 / (s + 1), s / (s + 1), s / (s**2 + s + 1)])
def test_a_circle_through_zero_passes_exactly_through_it(G):
    inverse = quadratic(G, hard=True).inverse()
    assert inverse.distance(-1e12) == pytest.approx(1e12) and inverse.distance(0) > 0.9999


@pytest.mark.long
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 2), st.sampled_from([0, 0.1]))
def test_random_linear_systems_hold_their_frequency_response(seed, n, m, dt):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    A = A / (1.1 * abs(poles).max()) if dt else A - (poles.real.max() + 0.1) * np.eye(n)
    units = 10 ** rng.uniform(-4, 4, (n, 1))
    B, C, D = (rng.normal(size=shape) for shape in ((n, m), (m, n), (m, m)))
    G = ct.ss(units * A / units.T, units * B, C / units.T, D * rng.integers(2), dt)
    graph = quadratic(G, tol=0.01)
    assert not graph.hard and graph.gap <= 0.01
    assert graph.distance(points_of(G)).max() <= 1e-9 * graph.gain
    assert graph.gain == pytest.approx(ct.linfnorm(ct.ss(A, B, C, G.D, dt))[0], rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_random_reset_systems_match_the_literal_problems(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    base = ct.ss(A - A.T - np.eye(3), rng.normal(size=(3, 1)), rng.normal(size=(1, 3)), 0)
    system = sg.ResetSystem(base, np.diag([0, 0.5, 0.2]), np.diag([1, -1, 0.3, 0]))
    graph = quadratic(system)
    outer, inner = paper_procedure(system, OUTER, 3 * INNER, "CLARABEL")
    assert outer_radii(graph, OUTER) == pytest.approx(outer, abs=1.1e-3 * graph.gain)
    assert graph.distance(3 * INNER) == pytest.approx(inner, abs=1.1e-3 * graph.gain)


@pytest.mark.long
@pytest.mark.parametrize(("gain", "speed"), [(1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8), (1e-8, 1e8)])
@pytest.mark.parametrize("make", RADII)
def test_units_only_rescale_the_answer(make, gain, speed):
    graph, expected = quadratic(make(gain, speed)), quadratic(make())
    assert not graph.hard and graph.verify()
    assert graph.gain / gain == pytest.approx(expected.gain, rel=1e-7)
    assert graph.area / gain**2 == pytest.approx(expected.area, rel=1e-4)
    assert graph.distance(gain * INNER) / gain == pytest.approx(expected.distance(INNER), abs=1e-4)


def test_a_change_of_state_coordinates_changes_nothing():
    # What this reset leaves alone is then no axis, and the jump's LMI has no interior.
    base, R = paper.reset().base, np.diag([0, 1])
    M, T = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]), np.array([[1, 2], [-0.3, 1]])
    back, wide = np.linalg.inv(T), np.eye(3)
    wide[:2, :2] = back
    moved = sg.ResetSystem(ct.similarity_transform(base, T), T @ R @ back, wide.T @ M @ wide)
    graph = quadratic(moved)
    assert not graph.hard and graph.verify()
    assert graph.area == pytest.approx(quadratic(sg.ResetSystem(base, R, M)).area, rel=2e-3)


@pytest.mark.parametrize("storage", ["quadratic", "auto"])
def test_the_misprinted_example_is_all_but_the_point_zero(storage):
    graph = sg.sg_overapprox(paper.piecewise(misprint=True), storage=storage)
    assert graph.verify() and graph.contains(0) and graph.gain < 1e-3
    assert len(graph.constraints) < 5


@pytest.mark.parametrize(
    "G", [1 / (s - 1), 1 / s, 1 / (s**2 + 1), 1 / (s - 1e-9), ct.tf(1, [1, -1], 1)]
)
def test_a_soft_graph_needs_a_proof_of_stability(G):
    graph = quadratic(G, tol=0.05)
    assert graph.hard and graph.stability is None and graph.gain == np.inf
    with pytest.raises(ValueError, match="hard=True"):
        quadratic(G, hard=False)


def test_a_reset_can_destabilise_a_stable_base_system():
    growing = sg.ResetSystem(
        ct.ss([[-0.1, 1], [-1, -0.1]], [[0], [1]], [[1, 0]], 0), 3, trigger=[1, 0, 0]
    )
    assert sg.sg_overapprox(growing, tol=0.05).stability is None


@pytest.mark.parametrize("speck", [1e-7, 1e-15, 1e-17])
@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_a_speck_in_a_trigger_changes_nothing(speck, unit):
    def gain(last):
        T, A = np.diag([1, 1, unit]), [[-1, 2, 0], [-2, -1, 0], [1, 0, -1]]
        base = ct.ss(T @ A @ np.linalg.inv(T), [[1], [0], [0]], [[1, 0, 1 / unit]], 0)
        system = sg.ResetSystem(base, np.diag([0, 1, 1]), trigger=[1, 3, last / unit, 0])
        return quadratic(system, interior_centers=0).gain

    assert gain(speck) == pytest.approx(gain(0), rel=1e-4) and gain(0) < 2


def test_a_speck_of_feedthrough_changes_nothing_for_a_higs():
    def gain(D):
        return quadratic(sg.higs(2) * ct.ss(-1, 1, 1, D), interior_centers=0).gain

    assert gain(1e-17) == pytest.approx(1, rel=1e-3) == gain(0)


@pytest.mark.long
@pytest.mark.parametrize("R", [1, np.diag([0, 1])])
def test_a_reset_that_stays_in_the_jump_set_is_bounded_as_with_a_dwell_time(R):
    example = paper.reset()
    stuck, timed = (sg.ResetSystem(example.base, R, example.M, dwell=dwell) for dwell in (0, 1))
    graph = sg.sg_overapprox(stuck, tol=0.05)
    assert graph.gain == pytest.approx(sg.sg_overapprox(timed, tol=0.05).gain)
    assert graph.distance(points_of(example.base)).max() < 1e-9
    assert "dwell time" in graph.assumptions[0]


@pytest.mark.parametrize("element", [sg.fore(1e4), sg.sore(), sg.cglp(1, 1e3), paper.reset()])
def test_a_reset_that_leaves_the_jump_set_keeps_its_flow_set(element):
    G = ct.tf([1e3, 1], [1, 2, 1e6])
    for system in (element, G * element, element * (G + 0.3), sg.feedback(G, element)):
        assert system.normal_form().flows[0].forms


@pytest.mark.parametrize("ratio", [1e-8, 1e-4, 1e4, 1e8])
@pytest.mark.parametrize("element", [sg.fore, sg.higs])
def test_an_element_far_from_its_plant_in_speed_keeps_its_gain(element, ratio):
    lag = ct.tf(1, [1, 1])
    for system in (lag * element(ratio), element(ratio) * lag):
        graph = quadratic(system, interior_centers=0)
        assert not graph.hard and graph.gain == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("speed", [1e6, 1e13])
def test_a_slow_lag_does_not_hide_a_fast_reset_that_grows(speed):
    base = ct.ss(speed * np.array([[-0.1, 1], [-1, -0.1]]), [[0], [speed]], [[1, 0]], 0)
    growing = sg.ResetSystem(base, 1.01 * np.exp(0.1 * np.pi), trigger=[1, 0, 0])
    graph = quadratic(growing + ct.tf(1, [1, 1]), interior_centers=0)
    assert graph.stability is None and graph.gain == np.inf


def test_a_system_that_no_input_reaches_is_all_but_the_point_zero():
    graph = quadratic(paper.reset() * 0)
    assert graph.gain < 1e-4 and oracle.UNRESOLVED in graph.notes


class TestTampering:
    @pytest.fixture(scope="class", params=[paper.third_order, paper.reset, paper.piecewise])
    @classmethod
    def graph(cls, request):
        return quadratic(request.param(), interior_centers=[0.2], exterior_centers=[0.4])

    def swap(self, graph, **changes):
        first = dataclasses.replace(graph.certificates[0], **changes)
        constraints = [first.Pi, *graph.constraints[1:]]
        return dataclasses.replace(
            graph, constraints=constraints, certificates=(first, *graph.certificates[1:])
        )

    def test_a_pickled_graph_still_verifies(self, graph):
        assert pickle.loads(pickle.dumps(graph)).verify() and self.swap(graph).verify()

    def test_a_slightly_smaller_disc_fails(self, graph):
        Pi = graph.certificates[0].Pi
        smaller = Pi - 1e-7 * np.diag([0, abs(Pi).max()])
        assert not self.swap(graph, Pi=smaller).verify()
        assert not dataclasses.replace(graph, constraints=[smaller, graph.constraints[1]]).verify()

    @pytest.mark.parametrize("factor", [0, 1.01, -1, 1e20, np.nan])
    def test_another_storage_fails(self, graph, factor):
        assert not self.swap(graph, P=factor * graph.certificates[0].P).verify()

    def test_wrong_multipliers_fail(self, graph):
        multipliers = graph.certificates[0].multipliers
        assert not self.swap(graph, multipliers=np.append(multipliers, 1)).verify()
        assert (
            not multipliers.size
            or not self.swap(graph, multipliers=0 * multipliers - 1e-12).verify()
        )

    def test_a_soft_graph_cannot_pass_for_hard_or_lose_its_stability(self, graph):
        assert not dataclasses.replace(graph, hard=True).verify()
        assert not dataclasses.replace(graph.certificates[1], hard=True).verify()
        assert not dataclasses.replace(graph, stability=None).verify()
        broken = dataclasses.replace(graph.stability, g=0.0)
        assert not dataclasses.replace(graph, stability=broken).verify()


def test_an_interrupt_that_scs_catches_still_stops_the_work(monkeypatch):
    monkeypatch.setattr(scs.SCS, "solve", lambda _: {"info": {"status_val": scs.SIGINT}})
    with pytest.raises(KeyboardInterrupt):
        quadratic(paper.reset(), solver="SCS")


@pytest.mark.long
@pytest.mark.parametrize("name", ["saturated loop", "dead zone plus a lag", "lure, discrete"])
def test_noise_does_not_make_a_filled_interval_be_probed_to_the_tolerance(name, monkeypatch):
    asked, ask = [], oracle.LmiOracle.ask
    monkeypatch.setattr(
        oracle.LmiOracle,
        "ask",
        lambda self, rows, *slack: asked.extend(rows) or ask(self, rows, *slack),
    )
    graph = sg.sg_overapprox(ZOO[name]())
    assert graph.gap <= 1e-3 and not graph.notes and len(asked) < 250


@pytest.mark.parametrize("rough", [False, True])
def test_matrices_of_two_rows_give_the_greatest_eigenvalue_and_its_vector(rough):
    # Minimise t with t I - M semidefinite for each M: the greatest eigenvalue of them all.
    rng, sizes = np.random.default_rng(0), [2, 2, 3]
    matrices = [M + M.T for M in (rng.normal(size=(n, n)) for n in sizes)]
    matrices[1] += 5 * np.eye(2)

    def rows(Ms):
        return rows_of(M[None] for M in Ms)

    A = sparse.csc_matrix(-np.append(1, rows(map(np.eye, sizes)))[:, None])
    program, b = solvers.Program(np.ones(1), A, 1, sizes), -np.append(0, rows(matrices))
    (t,), dual = solvers.prepare(program, "CLARABEL")(b, rough)
    values, vectors = np.linalg.eigh(matrices[1])
    assert t == pytest.approx(values[-1], abs=1e-5)
    assert dual[4:7] == pytest.approx(rows([np.outer(vectors[:, -1], vectors[:, -1])]), abs=1e-3)
    assert dual == pytest.approx(solvers.prepare(program, "SCS")(b)[1], abs=1e-3)
