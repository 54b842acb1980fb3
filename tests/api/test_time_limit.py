"""The time limit and the display of progress. A clock that advances at each reading stands in for the real one."""

import io
import itertools
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import follows, scalar_problem

import contract_lab as cl
from contract_lab.core import clock, progress
from contract_lab.kernels.native import in_threads
from contract_lab.model.lockstep import in_lockstep


@pytest.fixture
def readings(monkeypatch):
    """Each look at the clock takes a second."""
    count = itertools.count()
    monkeypatch.setattr(clock, "monotonic", lambda: float(next(count)))
    return count


def rippled():
    return scalar_problem(lambda a, t: torch.cos(5 * a) - 0.1 * (t - 1) ** 2, follows, contract=cl.Box([-4.0], [4.0]))


def many_tasks():
    worth = torch.linspace(-0.5, 2, 40, dtype=torch.float64)
    return cl.Problem(
        lambda a, t, *, scale: (scale * worth - t) @ a,
        lambda a, t: t @ a - a.pow(2).sum() / 2,
        cl.Box(0.0, 5.0, shape=(40,)),
        cl.Box(0.0, 3.0, shape=(40,)),
        params={"scale": 1.0},
    )


def partners():
    return cl.Game(
        principal=lambda a, t: (1 - t) @ a,
        agents=lambda a, t: t * a + 0.2 * a * a.flip(0) - a**2 / 2,
        action=cl.Box(0.0, 3.0, shape=(2,)),
        contract=cl.Box(0.0, 1.0, shape=(2,)),
    )


@pytest.mark.parametrize("model", [rippled, many_tasks, partners])
def test_a_solve_that_is_cut_short_at_any_stage_is_never_converged(readings, model):
    whole = cl.solve(model(), cl.Newton(time_limit=1e9))
    needed = next(readings)
    assert whole.u1 == cl.solve(model()).u1
    for share in (1e-6, 0.3, 0.7):
        cut = cl.solve(model(), cl.Newton(time_limit=share * needed), raise_on_failure=False)
        assert cut.status == "budget_spent"
        assert "time_limit" in cut.remedy
        assert "time_limit" in cut.certificate.searched
        assert cut.t.isfinite().all()
    assert cut.u1 == pytest.approx(whole.u1, rel=1e-3)


def test_each_problem_of_a_sweep_has_its_own_allowance(readings):
    cl.solve(many_tasks(), cl.Newton(time_limit=1e9))
    solver = cl.Newton(time_limit=1.5 * next(readings))
    assert all(solution.converged for solution in cl.sweep(many_tasks(), {"scale": [1.0, 1.001, 1.002]}, solver))


def test_a_second_attempt_has_only_the_time_that_is_left(readings):
    """One step cannot solve this, so the second route is tried as well."""
    costs = torch.arange(1.0, 6.0, dtype=torch.float64)
    problem = cl.Problem(
        lambda a, t: torch.log1p(a).sum() - t @ a,
        lambda a, t: t @ a - costs @ a**3,
        cl.Box(0.0, 5.0, shape=(5,)),
        cl.Box(0.0, 3.0, shape=(5,)),
    )
    cl.solve(problem, cl.Newton(outer_steps=1, global_search=False, time_limit=1e9), raise_on_failure=False)
    solver = cl.Newton(outer_steps=1, global_search=False, time_limit=0.8 * next(readings))
    assert "time_limit" in cl.solve(problem, solver, raise_on_failure=False).remedy


def test_greenlets_share_the_clock_and_other_threads_do_not(readings):
    spent = clock.Clock(0.5)
    with clock.running(spent), ThreadPoolExecutor(1) as other:
        assert not other.submit(clock.out_of_time).result()
        assert not spent.cut_short
        assert in_lockstep(lambda _: list(clock.in_time("abc")), [0, 1]) == [["a"], ["a"]]
    assert spent.cut_short
    assert not clock.out_of_time()


@pytest.mark.parametrize("limit", [0, -1.0, float("nan"), "soon"])
def test_a_limit_must_be_a_positive_number(limit):
    with pytest.raises(cl.InputError, match="time_limit"):
        cl.Newton(time_limit=limit)


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Semaphore(0)

    def isatty(self):
        return self.terminal

    def flush(self):
        self.written.release()


def impatient(monkeypatch, terminal):
    for name in ("QUICK", "QUIET", "LINE_EVERY", "REDRAWN_EVERY"):
        monkeypatch.setattr(progress, name, 0.0 if name.startswith("Q") else 0.01)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    return stream


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_goes_on_through_one_long_call(monkeypatch, terminal):
    stream = impatient(monkeypatch, terminal)
    with progress.showing_progress(lambda: "Outer"), progress.showing_progress(lambda: "Inner"):
        assert stream.written.acquire(timeout=60)
        assert stream.written.acquire(timeout=60)
    shown = stream.getvalue()
    assert shown.count("Outer") >= 2
    assert "Inner" not in shown
    assert ("\r" in shown, "\n" in shown) == (terminal, not terminal)
    assert shown.endswith(" \r" if terminal else "elapsed\n")


def test_a_long_solve_shows_progress_and_a_quick_one_prints_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", lambda: 0.0)
    cl.solve(rippled())
    assert capsys.readouterr() == ("", "")
    monkeypatch.undo()
    stream = impatient(monkeypatch, terminal=False)
    cl.solve(rippled())
    assert "Contract Lab is solving" in stream.getvalue()


def test_no_thread_outlives_the_work_or_holds_its_results(monkeypatch):
    """One that freed a tensor as Python exited would abort the process."""
    stream, result = impatient(monkeypatch, terminal=False), torch.zeros(1)
    held = weakref.ref(result)
    with progress.showing_progress(lambda result=result: "Working"):
        progress.tick()
        assert stream.written.acquire(timeout=60)
    del result
    assert held() is None


def test_a_kernels_threads_do_not_count_as_the_callers():
    before, during = threading.active_count(), []
    in_threads([lambda: during.append(threading.active_count())] * 3)
    assert [*during, threading.active_count()] == [before] * 4
