"""The judge of a large problem uses generated products only where they equal torch's."""

import dataclasses
import math

import pytest
import torch
from helpers import model_of

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment
from contract_lab.kernels.build import find_compiler
from contract_lab.kernels.fused import runtime
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics.autograd import pull_back
from contract_lab.numerics.cg import Operator
from contract_lab.solvers.matrix_free import route
from contract_lab.verify.judge import judge
from contract_lab.verify.kernel_check import TiedPrograms
from contract_lab.verify.large import measures

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C++ compiler")
TASKS = 200
VALUE = torch.linspace(1, 2, TASKS, dtype=torch.float64)


def sines(x):
    y = x.requires_grad_().sin()
    return [y], [lambda vector: pull_back(y, x, vector)]


def spoil_one_entry(monkeypatch, factor):
    right = runtime._FusedOperator.__call__

    def wrong(self, vector):
        product = right(self, vector)
        product[0] *= factor
        return product

    monkeypatch.setattr(runtime._FusedOperator, "__call__", wrong)


@pytest.mark.parametrize("factor", [1.0, 1 + 1e-7, math.nan])
def test_a_product_with_one_wrong_entry_is_left_to_torch(monkeypatch, factor):
    spoil_one_entry(monkeypatch, factor)
    x = torch.linspace(0, 1, 10**5, dtype=torch.float64)
    (values,), (product,) = TiedPrograms().run("sines", sines, [x], lambda: [x])
    assert torch.equal(values, x.sin())
    assert torch.allclose(product(x + 1), x.cos() * (x + 1), rtol=1e-14, atol=0)
    assert (type(product) is Operator) == (factor != 1)


def tasks(**more):
    """The first task's rate has peaks at 1 and -1, and a trough at 0. Each other has one peak, at its value."""
    return cl.Problem(
        lambda a, t: -((a[1:] - VALUE[1:]) ** 2).sum() - (a[0] ** 2 - 1) ** 2 / 4,
        lambda a, t: t @ a - a @ a / 2,
        *[cl.Box(-math.inf, math.inf, shape=(TASKS,))] * 2,
        **more,
    )


@torch.no_grad()
def proposed(problem):
    assignment = Assignment(model_of(problem), cl.Newton(global_search=False), cl.Integration())
    return next(route.propose(assignment, Monitor()))


@torch.no_grad()
def judged(proposal, first=None):
    """With the first task's rate and effort moved to `first`, if that is given."""
    if first is not None:
        moved = proposal.t.index_fill(1, torch.tensor([0]), first)
        proposal = dataclasses.replace(proposal, a=moved, t=moved)
    return judge(proposal)[0].solution


@pytest.mark.parametrize("factor", [1.0, -1.0])
def test_a_trough_in_one_task_is_found_even_if_generated_code_would_hide_it(monkeypatch, factor):
    proposal = dataclasses.replace(proposed(tasks()), adjoint=None)
    monkeypatch.setattr(measures, "TIED_SIZE", 0)
    assert judged(proposal, first=1.0).converged
    assert not judged(proposal, first=1 + 1e-5).converged
    spoil_one_entry(monkeypatch, factor)
    proposal = dataclasses.replace(proposal, kernel=proposal.kernel._replace(first_order=by_torch(proposal)))
    assert judged(proposal, first=1.0).converged
    assert not judged(proposal, first=0.0).converged


def by_torch(proposal):
    return lambda *point: Oracle(proposal.kernel.model).first_order(*point)


def test_the_certificate_under_a_binding_row_is_the_same_with_either_kind_of_product(monkeypatch):
    proposal = proposed(tasks(constraints={"budget": lambda a, t: TASKS - t[1:] @ a[1:]}))
    plain = judged(proposal, first=1 + 1e-5).certificate
    monkeypatch.setattr(measures, "TIED_SIZE", 0)
    tied = judged(proposal, first=1 + 1e-5).certificate
    assert plain.active["budget"] > 0
    assert tied.principal_stationarity == pytest.approx(1e-5, rel=1e-2)
    assert tied.principal_stationarity == pytest.approx(plain.principal_stationarity, rel=1e-6)
    assert tied.agent_curvature == pytest.approx(-1)
