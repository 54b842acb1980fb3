"""A solve neither disturbs the caller's other threads nor depends on the caller's modes."""

import contextlib
import gc
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from math import inf

import pytest
import torch
from helpers import LINE, follows, scalar_problem
from torch import distributions as D
from torch import nn

import contract_lab as cl
from contract_lab.core.modes import IN_FLOAT64
from contract_lab.core.process import IgnoringWarnings, owning_the_process
from contract_lab.core.resources import one_thread

pytestmark = pytest.mark.threads

EAGER = cl.Newton(global_search=False, compile=False)
MODES = [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]


@contextlib.contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@pytest.fixture
def elsewhere():
    """Calls a function in another thread, which is already running."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield lambda function: pool.submit(function).result()


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def settings():
    try:
        validates = D.Normal(0.0, -1.0) is None
    except ValueError:
        validates = True
    return torch.ones(1).dtype, validates, gc.isenabled()


def looking_around(look, every=1):
    """t* is exactly 0.1, if the tensors that the model makes after each look are float64."""
    seen, calls = [], [0]

    def principal(a, t):
        calls[0] += 1
        if calls[0] % every == 0:
            seen.append(look(settings))
        return follows(a, D.Normal(0.1, 1.0).mean)

    return cl.solve(scalar_problem(principal, follows), EAGER).t.item(), set(seen)


def test_another_thread_sees_no_setting_change(elsewhere):
    assert looking_around(elsewhere) == (pytest.approx(0.1, abs=1e-12), {(torch.float32, True, True)})


@pytest.mark.parametrize("every", [1, 7])
def test_nor_does_a_thread_that_the_model_starts(every):
    start = threading.Thread.start
    assert looking_around(in_a_new_thread, every) == (pytest.approx(0.1, abs=1e-12), {(torch.float32, True, True)})
    assert threading.Thread.start is start and vars(D.Distribution)["_validate_args"] is True


def test_the_command_line_may_set_the_default_for_its_own_threads(elsewhere):
    with owning_the_process(), IN_FLOAT64:
        assert elsewhere(torch.get_default_dtype) == torch.float64


def test_warnings_are_dropped_for_one_thread(elsewhere):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with IgnoringWarnings("slow"):
            for text in ("slow here", "other"):
                warnings.warn(text, stacklevel=1)
            elsewhere(lambda: warnings.warn("slow there", stacklevel=1))
    assert [str(x.message) for x in caught] == ["other", "slow there"]


def test_the_count_of_torchs_threads_is_lowered_for_one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with one_thread():
            counts = [torch.get_num_threads(), in_a_new_thread(torch.get_num_threads)]
        assert [*counts, torch.get_num_threads()] == [1, 2, 2]
    finally:
        torch.set_num_threads(before)


MADE_INSIDE = [
    lambda: torch.tensor([0.1, 1e300]),
    lambda: torch.as_tensor(0.1) + torch.zeros(2) + torch.eye(2),
    lambda: torch.full((2,), 1e300) * torch.linspace(0.1, 0.7, 2),
    lambda: torch.arange(0, 1, 0.3),
    lambda: torch.arange(3) / 7 + 0.1 * torch.arange(3) + 1 / torch.arange(1, 4) + 1.1 ** torch.arange(3),
    lambda: torch.arange(3).sqrt() + torch.arange(3).clamp(min=0.1) + torch.div(1, 3),
    lambda: torch.where(torch.arange(2) > 0, 0.1, 1e100) + (torch.arange(2) > 0) * 0.1,
    lambda: torch.where(torch.arange(2) > 0, torch.arange(2), other=0.1),
    lambda: torch.arange(2).where(torch.arange(2) > 0, 0.1),
    lambda: torch.ones(2, dtype=torch.get_default_dtype()) / 3,
    lambda: torch.rand(2, generator=torch.Generator().manual_seed(0)),
    lambda: D.Gamma(0.1, 0.3).log_prob(torch.tensor(0.7)) + D.Binomial(3, 0.1).mean + D.Beta(0.1, 0.3).variance,
    lambda: torch.arange(3) // 2,
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("make", MADE_INSIDE)
def test_beside_other_threads_new_tensors_are_those_of_a_float64_default(make, dtype, elsewhere):
    with default_dtype(torch.float64):
        expected = make()
    with default_dtype(dtype), IN_FLOAT64:
        found = make()
        assert elsewhere(torch.get_default_dtype) == dtype
    assert found.dtype == expected.dtype and torch.equal(found, expected)


def test_a_cast_to_the_default_dtype_loses_no_digits(elsewhere):
    problem = scalar_problem(lambda a, t: follows(a.to(torch.get_default_dtype()), 0.1), follows)
    assert cl.solve(problem, EAGER).t.item() == pytest.approx(0.1, abs=1e-12)


def two_actions():
    chances = torch.tensor([[0.6, 0.4], [0.2, 0.8]], dtype=torch.float64)
    return cl.Problem(
        lambda a, t, x: -torch.exp(-0.05 * (20 * x - t[0])),
        lambda a, t, x, cost: t[0].sqrt() - cost * a,
        cl.Choices(2),
        cl.Box([0.0], [inf]),
        noise=lambda a, t: D.Categorical(chances[a]),
        params={"cost": 0.3},
        reservation_utility=1.0,
        free_schedule=True,
    )


def everything_read(solution):
    """What is worked out only when it is asked for."""
    figure = cl.plot_actions(solution)
    drawn = [line.get_ydata().tolist() for panel in figure.axes for line in panel.lines if len(line.get_ydata()) > 1]
    slopes = solution.statics("cost").t.tolist()
    return [x.u1 for x in solution.by_action], slopes, cl.agency_cost(solution), solution.wage_quantiles(), drawn


@pytest.fixture(scope="module")
def plainly():
    return everything_read(cl.solve(two_actions()))


@pytest.mark.parametrize("mode", MODES)
def test_the_callers_mode_changes_no_number(mode, plainly):
    solution = cl.solve(two_actions())
    with mode():
        assert everything_read(solution) == plainly
        solution = cl.solve(two_actions())
    assert everything_read(solution) == plainly


def test_a_default_of_half_precision_changes_no_answer(plainly):
    with default_dtype(torch.float16):
        assert [x.u1 for x in cl.solve(two_actions()).by_action] == pytest.approx(plainly[0], abs=1e-9)


def test_a_module_may_be_made_and_read_in_inference_mode():
    with torch.inference_mode():
        share = nn.Sequential(nn.Linear(1, 1, bias=False), nn.BatchNorm1d(1, eps=1e-300, affine=False))
        nn.init.constant_(share[0].weight, 0.1)
        problem = cl.Problem(
            lambda a, t: a[0] - t(a[None])[0, 0], lambda a, t: t(a[None])[0, 0] - a[0] ** 2 / 2, LINE, share
        )
        module = cl.solve(problem, EAGER).module
    module(torch.ones(1, 1, dtype=torch.float64)).sum().backward()
    assert (module[0].weight.item(), module[0].weight.grad.item()) == pytest.approx((0.5, 1))
