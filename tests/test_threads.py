"""FLINT has one precision for the whole process, which threads must not change under each other."""

import threading
from concurrent.futures import ThreadPoolExecutor

import control as ct
import flint
import pytest

import control_sg as sg
from tests.stability import field_loops

s = ct.tf("s")
STATE_MATRICES = [[-1, 10], [-100, -1]], [[-1, 100], [-10, -1]]
SWITCHED = sg.PolytopicSystem([ct.ss(A, [[0], [1]], [[1, 0]], 0) for A in STATE_MATRICES])
#: Each of these takes another way into ball arithmetic.
QUESTIONS = {
    "gain range": lambda: sg.sg_gain_range((s + 2) / (s + 1) ** 5).intervals,
    "gain range of low order": lambda: sg.sg_gain_range(ct.tf(1, [1, -0.3], True)).intervals,
    "unstable pole": lambda: sg.sg_certify(9 / (s + 1) ** 3).unstable,
    "switching law": lambda: sg.sg_certify(SWITCHED, 0.01).test,
    "return map": lambda: sg.sg_certify(*field_loops.clegg_on_stage()).test,
}


@pytest.fixture
def low_precision():
    """Leave the precision as another program, or a thread of ours in mid-call, might."""
    before, flint.ctx.prec = flint.ctx.prec, 4
    yield
    flint.ctx.prec = before


def test_no_result_depends_on_the_precision_that_is_found(request):
    expected = [ask() for ask in QUESTIONS.values()]
    assert "switching" in expected[-2] and "from reset to reset" in expected[-1]
    request.getfixturevalue("low_precision")
    assert [ask() for ask in QUESTIONS.values()] == expected
    assert flint.ctx.prec == 4


@pytest.mark.long
def test_threads_get_the_answers_of_one_thread_and_restore_the_precision():
    expected, precision = [ask() for ask in QUESTIONS.values()], flint.ctx.prec
    start = threading.Barrier(len(QUESTIONS))

    def repeat(ask):
        start.wait()
        return [ask() for _ in range(3)]

    with ThreadPoolExecutor(len(QUESTIONS)) as pool:
        found = list(pool.map(repeat, QUESTIONS.values()))
    assert found == [[answer] * 3 for answer in expected]
    assert flint.ctx.prec == precision
