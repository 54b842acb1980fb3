"""The optimum as a layer. Its gradients are held to differences of whole solves, and to closed forms."""

import copy
import dataclasses
import gc
import weakref

import pytest
import torch

import contract_lab as cl
from contract_lab.environments import Finite, HolmstromMilgrom, MoralHazard, RepeatedFinite, Tournament, outputs, wages
from contract_lab.kernels import oracle
from contract_lab.kernels.fused import functions
from contract_lab.routes import attempts

LOCAL = cl.Newton(global_search=False, compile=False)


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def linear_pay(**parts):
    """Unless something binds, the share is v / (1 + r)."""
    stated = {
        "principal": lambda a, t, r, v: (v * a - a**2 / 2 - r * t**2 / 2).sum(),
        "agent": lambda a, t: (t * a - a**2 / 2).sum(),
        "action": cl.Box(0.0, 5.0, shape=(2,)),
        "contract": cl.Box(0.0, 5.0, shape=(2,)),
        "params": {"r": 1.0, "v": [1.0, 2.0], "cap": 0.8},
    }
    return cl.Problem(**stated | parts)


def with_a_kink():
    agent = lambda a, t, cap: (t * a - a**2 / 2 - 0.5 * torch.relu(a - cap)).sum()  # noqa: E731
    return linear_pay(agent=agent)


MANY = {"action": cl.Box(0.0, 5.0, shape=(40,)), "contract": cl.Box(0.0, 5.0, shape=(40,))}
KINDS = {
    "interior": (linear_pay, {"r": [0.5, 2.0], "v": [1.0, 2.0]}),
    "moving bound": (
        lambda: linear_pay(contract=lambda cap: cl.Box(0.0, cap, shape=(2,))),
        {"cap": [0.8, 3.0], "r": 1.0},
    ),
    "constraint": (lambda: linear_pay(constraints={"budget": lambda a, t, cap: cap - t @ a}), {"cap": [0.8, 3.0]}),
    "target": (lambda: linear_pay(target_action=lambda cap: [cap, 1.0]), {"cap": 0.8, "r": 1.0}),
    "read by Python": (
        lambda: linear_pay(agent=lambda a, t, cap: (t * a - (cap if cap < 1 else cap**2) * a**2 / 2).sum()),
        {"cap": [0.8, 0.8, 1.2]},
    ),
    "settled": (HolmstromMilgrom, {"sigma": [0.5, 1.0], "u_res": 0.3}),
    "noise": (lambda: MoralHazard(u_res=0.5, wage=wages.Sigmoid(centre=1.0, width=1.0)), {"output.sigma": [1.0, 1.5]}),
    "kink": (with_a_kink, {"cap": 0.8}),
    "large": (lambda: linear_pay(**MANY, params={"r": 1.0, "v": 1.0}), {"r": 1.0}),
    "finite": (Finite, {"c": [0.5, 1.0]}),
    "game": (Tournament, {"sigma": 0.5}),
    "free wage": (
        lambda: MoralHazard(output=outputs.Poisson(), wage=wages.Free(), c=0.02, target_action=4.0, u_res=0.5),
        {"c": 0.02},
    ),
}


def check_gradients(optimum, values):
    def solved(*given):
        best = optimum(dict(zip(values, given, strict=True)))
        return torch.cat([x.flatten() for x in (best.t, best.a, best.u1) if x is not None])

    assert torch.autograd.gradcheck(solved, [*map(leaf, values.values())], eps=1e-4, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_those_of_whole_solves(kind):
    make, values = KINDS[kind]
    optimum = cl.Optimum(make(), LOCAL)
    check_gradients(optimum, values)
    assert (optimum().t is None) == (kind == "free wage")


@pytest.mark.parametrize("kind", [cl.Robust, cl.Screening])
def test_gradients_over_scenarios_and_types(kind):
    problem = cl.Problem(
        lambda a, t, v: v * a[0] - t[0] * a[0] - t[1],
        lambda a, t, c: t[1] + t[0] * a[0] - c * a[0] ** 2 / 2,
        cl.Box([0.0], [5.0]),
        cl.Box([0.0, -9.0], [5.0, 9.0]),
        params={"v": 1.0, "c": 1.0},
        reservation_utility=0.0,
    )
    check_gradients(cl.Optimum(kind(problem, {"c": [1.0, 2.0]}), cl.Newton(compile=False)), {"v": 1.0})


def test_regular_lanes_share_one_backward_pass(monkeypatch):
    monkeypatch.setattr(cl.Solution, "statics", None)
    r, v = leaf([0.5, 1.0, 3.0]), torch.tensor([1.0, -1.0], requires_grad=True)  # the second task stays idle
    cl.Optimum(linear_pay(), LOCAL)(r=r, v=v).t.sum().backward()
    assert r.grad.tolist() == pytest.approx([-1 / 1.5**2, -1 / 4, -1 / 16])
    assert v.grad.tolist() == pytest.approx([1 / 1.5 + 1 / 2 + 1 / 4, 0]) and v.grad.dtype == torch.float32


def with_a_fixed_cost():
    """He would rather not start at all, so at v = 1.5 the contract leaves him tied with the least action."""
    return cl.Problem(
        lambda a, t, v: ((v - t) * a).sum(),
        lambda a, t: (t * a - a**2 / 2 + torch.exp(-8 * a) / 2).sum(),
        lambda least: cl.Box([least], [4.0]),
        cl.Box([0.0], [5.0]),
        params={"v": 1.5, "least": 0.0},
    )


def on_a_ring(size):
    box = cl.Box(0.0, 5.0, shape=(size,))
    agents = lambda a, t, r, own: t * own - r * own**2 / 2 + own * a.roll(1) / 5  # noqa: E731
    return cl.Game(lambda a, t, v: ((v - t) * a).sum(), agents, box, box, params={"r": 1.0, "v": [1.0] * size})


VALUES = torch.linspace(1, 2, 40).tolist()
BUDGET = {"budget": lambda a, t, cap: cap - t @ a}
BY_ONE_ADJOINT = {
    "tie": (with_a_fixed_cost, {"v": [1.5, 4.0], "least": 0.01}),
    "small game": (lambda: on_a_ring(2), {"r": [1.0, 1.2], "v": [1.0, 3.0]}),
    "large game": (lambda: on_a_ring(40), {"r": 1.0, "v": VALUES}),
    "large": (
        lambda: linear_pay(**MANY, constraints=BUDGET, params={"r": 1.0, "v": VALUES, "cap": 8.0}),
        {"r": 1.0, "v": VALUES, "cap": 8.0},
    ),
}


@pytest.mark.parametrize("kind", BY_ONE_ADJOINT)
def test_these_kinds_need_no_statics_for_each_parameter(monkeypatch, kind):
    monkeypatch.setattr(cl.Solution, "statics", None)
    make, values = BY_ONE_ADJOINT[kind]
    check_gradients(cl.Optimum(make(), dataclasses.replace(LOCAL, global_search=kind == "tie")), values)


def test_an_action_that_just_reaches_its_cap_moves_with_it():
    """She pays the least that brings him to the cap, so a = t = cap in each task, and the solve stops a hair short."""
    problem = linear_pay(principal=lambda a, t: ((3 - t) * a).sum(), action=lambda cap: cl.Box(0.0, cap, shape=(2,)))
    best = cl.Optimum(problem, LOCAL)(cap=(cap := leaf(1.0)))
    assert torch.autograd.grad(best.t[0] + best.u1, cap)[0].item() == pytest.approx(1 + 2 * (3 - 2))
    assert best.solutions[0].statics("cap").a.tolist() == pytest.approx([1, 1])


def test_a_lane_that_fails_raises_or_is_left_out():
    problem, cap = linear_pay(constraints={"budget": lambda a, t, cap: cap - t.sum()}), leaf([1.0, -1.0])
    with pytest.raises(cl.NotConvergedError):
        cl.Optimum(problem, LOCAL)(cap=cap)
    best = cl.Optimum(problem, LOCAL, raise_on_failure=False)(cap=cap)
    assert best.converged.tolist() == [True, False] and best.u1[1].isnan()
    best.t.square().sum().backward()  # t = (cap / 2 - 1 / 4, cap / 2 + 1 / 4)
    assert cap.grad.tolist() == pytest.approx([1.0, 0.0])


def test_a_derivative_that_the_model_loses_in_one_lane_is_refused():
    def agent(a, t, cap):
        return (t * a - torch.where(cap < 1, cap, cap.detach()) * a**2 / 2).sum()

    best = cl.Optimum(dataclasses.replace(linear_pay(), agent=agent), LOCAL)(cap=leaf([0.8, 1.2]))
    with pytest.raises(cl.InputError, match="lose its derivative"):
        best.u1.sum().backward()


@pytest.mark.parametrize(
    ("values", "key"),
    [({"q": 1.0}, "q"), ({"v": 1.0}, "v"), ({"r": [1, 2], "cap": [1, 2, 3]}, "r"), ({"r": []}, "r"), ({"r": "x"}, "r")],
)
def test_parameters_that_do_not_fit_are_refused(values, key):
    with pytest.raises(cl.InputError, match=f"^{key}"):
        cl.Optimum(linear_pay())(values)


def test_what_has_no_derivatives_is_refused():
    for problem, solver in ((RepeatedFinite(), "newton"), (linear_pay(), "paper")):
        with pytest.raises(cl.InputError, match="derivatives"):
            cl.Optimum(problem, solver)


def counting(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: calls.append(args) or function(*args, **options))
    return calls


def shares(r):
    return torch.tensor([1.0, 2.0], dtype=torch.float64) / (1 + torch.as_tensor(r, dtype=torch.float64)[..., None])


def test_the_model_is_checked_and_compiled_once_whatever_the_batch(monkeypatch):
    checks, traces = counting(monkeypatch, attempts, "build_model"), counting(monkeypatch, oracle, "traceable")
    optimum = cl.Optimum(linear_pay())
    for r in ([0.5, 2.0], 3.0, [4.0, 1.0, 0.25]):
        best = optimum(r=r)
        assert torch.allclose(best.t, shares(r)) and not best.solutions[0].notes
    assert len(checks) == len(traces) == 1
    assert torch.allclose(copy.deepcopy(optimum)(r=2.0).t, shares(2.0))


def test_a_large_model_is_compiled_once(monkeypatch):
    optimum = cl.Optimum(linear_pay(**MANY, params={"r": 1.0, "v": 1.0}), cl.Newton(global_search=False))
    optimum(r=1.0)
    recordings = counting(monkeypatch, functions, "record")
    assert optimum(r=3.0).t.tolist() == pytest.approx([0.25] * 40) and not recordings


def test_a_lane_starts_from_the_answer_at_the_nearest_parameters():
    optimum = cl.Optimum(linear_pay(), LOCAL)
    assert all(solution.steps > 0 for solution in optimum(r=[0.5, 1.0, 3.0]).solutions)
    assert [solution.steps for solution in optimum(r=[3.0, 0.5]).solutions] == [0, 0]


def bump(x, at):
    return torch.exp(-((x - at) ** 2) / 0.5).sum()


@pytest.mark.parametrize("search", [True, False])
def test_a_warm_start_leaves_a_peak_that_another_has_passed(search):
    """The first call has only the peak at 4. It stays a peak, while one grows at 0.5, near the usual start."""
    problem = cl.Problem(
        lambda a, t, v: bump(t, 4.0) + v * bump(t, 0.5) + 0.01 * a.sum(),
        lambda a, t: (t * a - a**2 / 2).sum(),
        cl.Box([0.0], [5.0]),
        cl.Box([0.0], [5.0]),
        params={"v": 0.0},
    )
    optimum = cl.Optimum(problem, cl.Newton(global_search=search, compile=False))
    found = [optimum(v=v).t.item() for v in (0.0, 2.0)]
    assert found == pytest.approx([4.0, 0.5], abs=0.01)
    assert optimum(v=0.9).t.item() == pytest.approx(4.0 if search else 0.5, abs=0.01)


def test_a_warm_start_leaves_a_peak_that_the_agent_has_left():
    problem = cl.Problem(
        lambda a, t: (a - (t - 1) ** 2).sum(),
        lambda a, t, v: bump(a, 4.0) + v * bump(a, 1.0),
        cl.Box([0.0], [5.0]),
        cl.Box([0.0], [5.0]),
        params={"v": 0.0},
    )
    optimum = cl.Optimum(problem, cl.Newton(compile=False))
    assert [optimum(v=v).a.item() for v in (0.9, 1.1)] == pytest.approx([4.0, 1.0], abs=1e-4)


@pytest.mark.parametrize("height", [0.0, torch.zeros(())])
def test_a_closure_that_changes_far_from_the_answer_is_followed(height):
    """The spike is nowhere near the points at which the judge holds the compiled code against torch."""
    state = {"height": copy.copy(height)}
    problem = linear_pay(
        principal=lambda a, t, r: (a - a**2 / 2 - r * t**2 / 2).sum() + state["height"] * bump(3 * t, 14.0),
        action=cl.Box([0.0], [5.0]),
        contract=cl.Box([0.0], [5.0]),
    )
    optimum = cl.Optimum(problem)
    before = optimum(r=leaf(1.0))
    state["height"] += 100.0
    assert before.t.item() == pytest.approx(0.5) and optimum(r=1.0).t.item() == pytest.approx(14 / 3, abs=0.01)
    with pytest.raises(cl.InputError, match="has changed since the call"):
        before.u1.backward()


def test_a_branch_on_a_parameter_is_taken_anew():
    optimum = cl.Optimum(KINDS["read by Python"][0](), cl.Newton(global_search=False))
    for cap, cost in ((0.8, 0.8), (0.8, 0.8), (1.2, 1.44)):
        best = optimum(cap=cap)
        assert best.t[0].item() == pytest.approx(cost / (1 + cost**2)) and not best.solutions[0].notes


def test_old_solutions_are_freed():
    optimum = cl.Optimum(linear_pay(), LOCAL)
    optimum(r=1.0)
    batch = weakref.ref(optimum(r=2.0).solutions[0].problem)
    optimum(r=3.0)
    gc.collect()
    assert batch() is None
