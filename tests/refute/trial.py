"""Asks the package for one claim at a time, has it judged, and records what became of it."""

import dis
import re
import signal
import time
import traceback
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

import control_sg as sg

from .judge import Refuted
from .spectrum import Undecided

OUTCOMES = ("upheld", "refuted", "no claim", "refused", "crashed", "not judged", "timed out")
FINDINGS = ("refuted", "crashed")
#: The share of the certified results whose JSON is written, read and checked as well.
JSON_SHARE = 0.5
ACCEPTED, NO_JSON = "accepted", "no JSON"
#: Python's own words for an operator that declines one of SciPy's models.
SCIPY_OPERAND = re.compile(r"operand type.*(Continuous|Discrete)'")


class Record(NamedTuple):
    seed: int
    family: str
    outcome: str
    kind: str
    text: str
    seconds: float
    #: What became of its JSON: `ACCEPTED`, or `NO_JSON` and why. It is empty if none was asked for.
    json: str = ""

    def __str__(self):
        return f"seed {self.seed} [{self.family}] {self.outcome.upper()}, {self.kind}: {self.text}"


class OutOfTime(BaseException):
    """Not an Exception, so that no handler in the package takes it for a failed test."""


@contextmanager
def _time_limit(seconds):
    """Raise `OutOfTime` after so much processor time. There is no limit at 0, or on Windows."""
    if not (seconds and hasattr(signal, "setitimer")):
        yield
        return

    def stop(*_):
        raise OutOfTime

    before = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


class Trial:
    """The cases of one seed. `patience` limits the package's time on each, never the judge's."""

    def __init__(self, seed, family, source, patience=0):
        self.seed, self.family, self.source, self.records = seed, family, source, []
        self.patience, self.clock = patience, time.process_time()

    def case(self, text, compute, judge):
        """Record one case, and return the package's result, or None if it gave none.

        `judge` takes the result, and returns whether it claimed anything.
        """
        try:
            with _time_limit(self.patience):
                result = compute()
        except OutOfTime:
            self._record("timed out", "timed out", text)
            return None
        except Exception as error:
            self.failed(error, text, "crashed")
            return None
        try:
            outcome = "upheld" if judge(result) else "no claim"
            self._record(outcome, "", text, through_json(result) if self._asks_json(result) else "")
        except Refuted as error:
            self._record("refuted", error.args[0], f"{error.args[1]}; {text}")
        except Undecided as error:
            self._record("not judged", str(error), text)
        except Exception as error:
            # The judge reads attributes of the result, so the fault may still be the package's.
            if any(map(_in_package, traceback.extract_tb(error.__traceback__))):
                self._record("crashed", _describe(error), text)
            else:
                self._record("not judged", _describe(error), text)
        return result

    def failed(self, error, text, outcome):
        self._record("refused" if is_refusal(error) else outcome, _describe(error), text)

    def _asks_json(self, result):
        # These numbers are its own, so that the share has no effect on the systems that are drawn.
        rng = np.random.default_rng([self.seed, 1 + len(self.records)])
        return getattr(result, "certified", False) and rng.random() < JSON_SHARE

    def _record(self, outcome, kind, text, json=""):
        before, self.clock = self.clock, time.process_time()
        text = f"{text}; {self.source}"
        self.records.append(
            Record(self.seed, self.family, outcome, kind, text, self.clock - before, json)
        )


def through_json(result):
    """Check the JSON of a certified result. Return `ACCEPTED`, or why there is none."""
    if not hasattr(result, "to_json"):
        return f"{NO_JSON}, as a {type(result).__name__} has no to_json()"
    try:
        text = result.to_json()
    except (ValueError, TypeError) as error:
        if not is_refusal(error):
            raise
        return f"{NO_JSON}, {_describe(error)}"
    try:
        is_accepted = sg.check_certificate(text)
    except ValueError as error:
        raise Refuted("check_certificate() cannot read its own text", str(error)) from None
    if not is_accepted:
        raise Refuted("check_certificate() rejects its own text", "it is certified")
    return ACCEPTED


def is_refusal(error):
    """Return whether the package itself raised this ValueError or TypeError.

    NumPy's own errors are of these types too, but come from an operation and not from a ``raise``.
    """
    if isinstance(error, TypeError) and SCIPY_OPERAND.search(str(error)):
        return True
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    raised = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    own = raised and _in_package(traceback.extract_tb(last)[0])
    return own and isinstance(error, ValueError | TypeError)


def _in_package(frame):
    return Path(sg.__file__).parent in Path(frame.filename).parents


def _describe(error):
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {error!s:.140}"
