"""Whole models through the compiler: sweeps, edges, tables and fallbacks."""

import math

import numpy as np
import pytest
import torch
from helpers import follows, model_of, scalar_problem
from torch import distributions as D

import contract_lab as cl
from contract_lab import environments
from contract_lab.environments import wages
from contract_lab.kernels import jets
from contract_lab.kernels.lowering import pointwise
from contract_lab.kernels.oracle import CompiledOracle, Oracle, make_oracle
from contract_lab.model.batch import Batch
from contract_lab.model.preflight import build_model

UNIT = cl.Box([0.0], [1.0])
pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__", "ignore:To copy construct")
COSTS = [1.0, 2.0, 4.0, 2.0, 3.0]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def in_place(c):
    pair = torch.ones(2)
    pair[0] = np.sqrt(c)
    return pair.prod() ** 2


READS = {  # each is c, for c in COSTS
    "item": lambda c: c.item(),
    "math": lambda c: math.exp(math.log(c)),
    "numpy": lambda c: np.exp(np.log(c)),
    "tolist": lambda c: (2 * c).reshape(1).tolist()[0] / 2,
    "array": lambda c: torch.from_numpy(np.array([float(c), 0.0])).sum(),
    "list": lambda c: torch.tensor([c, 1.0]).prod(),
    "copy": lambda c: torch.tensor(c),
    "keyword": lambda c: torch.tensor(data=[c, 1.0]).prod(),
    "old constructor": lambda c: torch.DoubleTensor([c, 1.0]).prod(),
    "full": lambda c: torch.full((2,), c).mean(),
    "linspace": lambda c: torch.linspace(0, c, 3)[-1],
    "branch": lambda c: c if c > 2 else c * c / c,
    "loop": lambda c: sum(torch.ones(()) for _ in range(int(c))),
    "mask": lambda c: torch.ones(9)[torch.arange(9) < c].sum(),
    "in place": in_place,
}


@pytest.mark.parametrize("name", READS)
def test_a_parameter_that_python_reads_is_right_in_every_lane(name):
    def agent(a, t, c, v):
        return v * t[0] * a[0] - READS[name](c) * a[0] ** 2 / 2

    problem = cl.Problem(agent, agent, UNIT, UNIT, params={"c": 1.0, "v": 1.0})
    problems = [problem.with_params({"c": c, "v": 1.0 + lane}) for lane, c in enumerate(COSTS)]
    model = build_model(Batch(problems, [0] * len(COSTS)), cl.Integration())
    lanes, half = torch.tensor([4, 0, 1, 2, 3, 0]), torch.full((6, 1), 0.5, dtype=torch.float64)
    for oracle in (CompiledOracle(model), Oracle(model)):
        jet = oracle.agent_jet(lanes, half, half)
        assert jet.hessian.flatten().tolist() == pytest.approx([-COSTS[lane] for lane in lanes.tolist()])
        assert jet.gradient.flatten().tolist() == pytest.approx(
            [(1 + lane - COSTS[lane]) / 2 for lane in lanes.tolist()]
        )
    assert model.read_params <= {"c"}
    assert not model.notes


def test_statics_in_a_parameter_that_python_reads_are_refused_and_the_others_are_right():
    problem = cl.Problem(
        lambda a, t, v: (torch.tensor([v, 1.0]).prod() - t[0]) * a[0],
        lambda a, t, c: t[0] * a[0] - math.exp(c) * a[0] ** 2 / 2,
        UNIT,
        UNIT,
        params={"c": 0.0, "v": 1.0},
    )
    solution = cl.solve(problem)
    assert solution.statics("v").t.item() == pytest.approx(0.5)
    with pytest.raises(cl.InputError, match="lose its derivative"):
        solution.statics("c")


def accumulates(a, t, x):
    pay = t[0] * 2
    pay += t[1] * x
    parts = torch.zeros(2)
    parts[x.long()] = pay
    parts[parts > 0.9] = 0.9
    return parts.sum() + t[x.long()] - a[0] ** 2


def writes_through_a_view(a, t, x):
    table = torch.zeros(2, 2) + a
    table[x.long()][0] = t[0]
    return table.sum()


@pytest.mark.parametrize(
    ("utility", "expected", "batched"),
    [
        (
            accumulates,
            lambda a, t0, t1: (1 - a) * (min(2 * t0, 0.9) + t0) + a * (min(2 * t0 + t1, 0.9) + t1) - a * a,
            True,
        ),
        (writes_through_a_view, lambda a, t0, t1: 3 * a + t0, False),
    ],
)
def test_writes_and_indices_are_batched_where_that_keeps_their_meaning(utility, expected, batched):
    model = model_of(cl.Problem(utility, utility, UNIT, cl.Box(0, 1, shape=(2,)), noise=lambda a, t: D.Bernoulli(a[0])))
    z = tensor([[0.3, 0.1, 0.2], [0.6, 0.4, 0.5]])
    for oracle in (make_oracle(model, compile=True), Oracle(model)):
        assert oracle.compiled <= batched
        found = oracle.values(model.batch.lanes.expand(2), z[:, :1], z[:, 1:])[:, 0]
        assert found.tolist() == pytest.approx([expected(*point) for point in z.tolist()])
    assert bool(model.maps_lanes) == batched == (not model.notes)


@pytest.mark.parametrize("dense_variables", [48, 0], ids=["written out", "by rows"])
def test_an_infinite_slope_spoils_only_the_derivatives_that_are_infinite(dense_variables, monkeypatch):
    monkeypatch.setattr(jets, "MAX_DENSE_VARIABLES", dense_variables)
    problem = cl.Problem(
        lambda a, t, x: t[0] ** 2.5 + t[0] ** 2.2 + t[1] * torch.relu(a[0] - 0.7) ** 1.5 + t[0],
        lambda a, t, x: torch.sqrt(t[x.long()]) - a[0] ** 2,
        UNIT,
        cl.Box(0, 1, shape=(2,)),
        noise=lambda a, t: D.Bernoulli(a[0]),
    )
    model = model_of(problem)
    model.has_edges = False  # so that the kernel meets the infinite slopes themselves
    _, gradient, hessian = CompiledOracle(model).jet(model.batch.lanes, tensor([[0.5, 0.0, 0.25]]))
    assert gradient[0].tolist() == [[0, 1, 0], [-0.5, math.inf, 0.5]]
    assert not hessian[0, 0].any()
    assert hessian[0, 1][[0, 0, 1, 2, 2], [0, 2, 2, 1, 2]].tolist() == [-2, 1, 0, 0, -1]


def test_a_long_table_of_wages_keeps_its_kernels():
    grades = torch.linspace(-2, 2, 100, dtype=torch.float64)
    problem = cl.Problem(
        lambda a, t, x: grades[x] - t[x],
        lambda a, t, x: torch.log(t[x]) - a[0] ** 2,
        UNIT,
        cl.Box(0.1, 5, shape=(100,)),
        noise=lambda a, t: D.Categorical(logits=-((grades - a[0]) ** 2)),
    )
    model = model_of(problem)
    z = 0.2 + 0.7 * torch.rand(1, 101, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    found = CompiledOracle(model).agent_full_jet(model.batch.lanes, z)
    for part, expected in zip(found, Oracle(model).agent_full_jet(model.batch.lanes, z), strict=True):
        torch.testing.assert_close(part, expected, rtol=1e-10, atol=1e-12)


def test_a_kernel_by_rows_sums_over_the_noise_as_autograd_does(monkeypatch):
    monkeypatch.setattr(jets, "MAX_DENSE_VARIABLES", 0)
    model = model_of(environments.MoralHazard(wage=wages.CallOption()))
    z = 0.2 + torch.rand(9, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    lanes = model.batch.lanes.expand(9)
    for found, expected in zip(CompiledOracle(model).jet(lanes, z), Oracle(model).jet(lanes, z), strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("rule", "note"), [(lambda x: 1 / 0, "ZeroDivisionError"), (lambda x: x.apply("sin") + 1, "values differ")]
)
def test_a_fault_in_the_compiler_leaves_the_eager_answer(rule, note, monkeypatch):
    monkeypatch.setitem(pointwise.POINTWISE, "sin", rule)
    solution = cl.solve(scalar_problem(lambda a, t: a.sin(), follows, contract=cl.Box([0], [3])))
    assert (solution.t.item(), solution.u1) == pytest.approx((math.pi / 2, 1))
    assert note in solution.notes[0]
