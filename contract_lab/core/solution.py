"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.certificate import SHOWN, Certificate, html_table, text_table, vector
from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError, message_of, suggest
from contract_lab.core.modes import IN_FLOAT64, entry_point, promoted
from contract_lab.core.module_weights import ModuleWeights
from contract_lab.core.pay_table import (
    QUANTILES,
    contract_rows,
    other_optimum_row,
    outcome_names,
    zeroed,
    zeroed_utilities,
)
from contract_lab.core.problem import OwnedFunction, Problem, call
from contract_lab.core.settings import Integration
from contract_lab.core.status import Status

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_COLUMNS = 64  # a longer action or contract goes into one cell of a table


@dataclass(frozen=True)
class History:
    """Iterates at chosen outer steps. The last is the solution."""

    step: Tensor  # [S]
    a: Tensor  # [S, n], flattened
    t: Tensor  # [S, m], flattened


@dataclass(frozen=True)
class LocalOptimum:
    t: Tensor
    a: Tensor
    u1: float


@dataclass(frozen=True)
class Statics:
    """Derivatives of the optimum in one parameter. A vector parameter adds its shape at the end.

    Attributes:
        t: Of the optimal contract.
        a: Of the action taken under it.
        u1: Of the principal's utility.
    """

    t: Tensor
    a: Tensor
    u1: Tensor


@dataclass(frozen=True)
class RouteTaken:
    """Which method solved a problem, and why."""

    name: str
    needs: tuple[str, ...]  # what it needs of a problem, all of which this one has
    declined: Mapping[str, str]  # the routes that would have gone first, each with what it needs and did not find

    def __str__(self) -> str:
        return f"{self.name}, for {'; '.join(self.needs)}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """A contract `t`, the action `a` taken under it, both expected utilities, and the evidence.

    Attributes:
        t: The contract, in the shape of its box.
        a: The action taken under it.
        u1: The principal's expected utility.
        u2: The agent's, a float. In a game it is a tensor with one entry for each agent.
        status: How the solve ended.
        certificate: The evidence for that status.
        problem: What was solved.
        history: The iterates at chosen outer steps.
        steps: How many outer steps were taken.
        seed: Of the starts, scans and samples.
        crn: How expectations were taken.
        local_optima: The distinct ones found, best first.
        outcomes: Of a free schedule, whose `t[i]` is the wage at `outcomes[i]`.
        notes: Anything else that the user should know.
        sensitivity: What `statics` calls. It is None where the optimum is not exact.
        route: The method that took the problem, and why.
        error: What the model raised at this point of a sweep.
        promotes: Whether the model's constants had to be copied to float64, as they must be whenever it is called.
    """

    t: Tensor
    a: Tensor
    u1: float
    u2: Any
    status: Status
    certificate: Certificate
    problem: Problem
    history: History
    steps: int = 0
    seed: int = 0
    crn: Integration = field(default_factory=Integration)
    local_optima: tuple[LocalOptimum, ...] = ()
    outcomes: Tensor | None = None
    notes: tuple[str, ...] = ()
    sensitivity: Callable[[str], Statics] | None = None
    route: RouteTaken | None = None
    error: Exception | None = None
    promotes: bool = False

    @classmethod
    def of_error(cls, problem: Problem, error: Exception, seed: int, crn: Integration) -> Solution:
        """Stands for a point of a sweep that could not be solved. Every number in it is NaN."""
        boxes = problem.action_box, problem.contract_box
        a, t = (torch.full(box.shape, math.nan, dtype=torch.float64) for box in boxes)
        return cls(
            t=t,
            a=a,
            u1=math.nan,
            u2=math.nan,
            status=Status.ERROR,
            certificate=Certificate(remedy=message_of(error)),
            problem=problem,
            history=History(torch.zeros(1, dtype=torch.int64), a.view(1, -1), t.view(1, -1)),
            seed=seed,
            crn=crn,
            error=error,
        )

    @property
    def converged(self) -> bool:
        """Whether every check passed."""
        return self.status == Status.CONVERGED

    @property
    def total_u1(self) -> float:
        """u1, or its sum where there are several principals."""
        return self.u1

    @property
    def remedy(self) -> str:
        """What to do about the status."""
        return self.certificate.remedy or self.status.remedy

    @property
    @entry_point
    def module(self) -> torch.nn.Module:
        """A float64 copy of the module that was given as the contract, with the best weights."""
        box = self.problem.contract_box
        if not isinstance(box, ModuleWeights):
            raise InputError("contract", type(box).__name__, "this contract is not an nn.Module; read solution.t.")
        return box.trained(self.t)

    @entry_point
    def statics(self, name: str) -> Statics:
        """Derivatives of t*, a* and u1* in a named parameter, by implicit differentiation at this solution."""
        sensitivity = self.check_statics(name)
        with IN_FLOAT64:  # a box that is a function of the parameters is worked out again
            return sensitivity(name)

    def check_statics(self, name: str) -> Callable[[str], Statics]:
        """`sensitivity`, unless this solution has no derivatives in that parameter."""
        if name not in self.problem.params:
            raise InputError("statics", name, f"no such parameter; {suggest(name, self.problem.params)}")
        owner = self.problem.owner
        for stored in owner.derived if isinstance(owner, OwnedFunction) else ():
            raise InputError("statics", name, f"{stored} is stored apart from the fields; make it a @property.")
        if not self.converged:
            raise NotConvergedError(self)
        if self.sensitivity is None:
            raise InputError("statics", name, "this needs an exact optimum; solve with the newton solver.")
        return self.sensitivity

    @entry_point
    def wage_quantiles(self) -> list[tuple[float, float, float]]:
        """(probability, outcome, wage) of a free schedule at quantiles of the outcome under `a`; otherwise empty."""
        x, problem = self.outcomes, self.problem
        if x is None or x.shape != self.t.shape or not x.is_floating_point() or not self.a.isfinite().all():
            return []
        params = {name: self.t.new_tensor(value) for name, value in problem.params.items()}
        with IN_FLOAT64:
            law = call(problem.noise, (self.a, self.t[:1]), params) if callable(problem.noise) else problem.noise
            return _at_quantiles(promoted(law), x, self.t)

    def rival_labels(self) -> dict[str, str]:
        """The labels of the actions that the certificate mentions, by the text of their vectors."""
        box, certificate = self.problem.action_box, self.certificate
        if not isinstance(box, Choices) or box.labels is None:
            return {}
        rivals = filter(None, [certificate.deviation_action, *certificate.tied_actions[:SHOWN]])
        return {vector(a): box.name(box.position(a)) for a in rivals}

    def to_frame(self) -> DataFrame:
        """One row: parameters, status, contract, action and utilities."""
        return Solutions([self]).to_frame()

    def _record(self) -> dict[str, Any]:
        record = {**self.problem.numbers, "seed": self.seed, "status": str(self.status)}
        for symbol, box, values in (("t", self.problem.contract_box, self.t), ("a", self.problem.action_box, self.a)):
            if values.numel() > MAX_COLUMNS or values.numel() != box.size:
                record[symbol] = values.cpu().numpy()
                continue
            for index, value in enumerate(values.flatten().tolist()):
                label = box.label(index, symbol)
                record[f"{symbol}.{label}" if label in record else label] = value
        record |= self._utility_columns()
        if not isinstance(self.u2, Tensor):
            return record | {"u2": self.u2}
        each = {f"u2[{agent}]": value for agent, value in enumerate(self.u2.tolist())}
        return record | (each if len(each) <= MAX_COLUMNS else {"u2": self.u2.cpu().numpy()})

    def _utility_columns(self) -> dict[str, Any]:
        return {"u1": self.u1}

    def _utility_rows(self) -> list[tuple[str, str]]:
        return [("Principal's utility u1", f"{self.u1:.10g}")]

    def _answer_rows(self) -> list[tuple[str, str]]:
        t, problem, several = self.t.flatten().tolist(), self.problem, isinstance(self.u2, Tensor)
        outcomes = [] if self.outcomes is None else self.outcomes.flatten().tolist()
        names = outcome_names(problem.outcome_labels, outcomes, len(t))
        u2 = self.u2.tolist() if several else [self.u2]
        u2 = zeroed_utilities(u2, self.total_u1, self.certificate.active, problem.settle is not None)
        return [
            *contract_rows(t, problem.contract_box.names, self.wage_quantiles(), names),
            ("Action a", self._action()),
            *self._utility_rows(),
            ("Agents' utilities u2", vector(u2)) if several else ("Agent's utility u2", f"{u2[0]:.10g}"),
        ]

    def _rows(self) -> list[tuple[str, str]]:
        t = self.t.flatten().tolist()
        rows = [
            ("Status", str(self.status) if self.converged else f"{self.status}. {self.remedy}"),
            *self._answer_rows(),
        ]
        rows += [other_optimum_row(x.u1, x.t.flatten().tolist(), self.u1, t) for x in self.local_optima[1:4]]
        return rows + self._certificate_rows() + [("Note", note) for note in self.notes]

    def _certificate_rows(self) -> list[tuple[str, str]]:
        return self.certificate.rows(self.rival_labels())

    def _action(self) -> str:
        box, a = self.problem.action_box, self.a.flatten().tolist()
        if self.converged and isinstance(box, Choices) and box.labels is not None:
            return box.name(box.position(a))
        return vector(zeroed(a))

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


class NotConvergedError(RuntimeError):
    """The solve ended without evidence of an optimum.

    Args:
        solution: What was reached, with its status and certificate.
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return f"{self.solution.status}: {self.solution.remedy}\n\n{self.solution.certificate}"


class Solutions(list[Solution]):
    """The solutions of a sweep, in its order."""

    def to_frame(self) -> DataFrame:
        import pandas

        return pandas.DataFrame([solution._record() for solution in self])

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=60)


def _at_quantiles(law: Any, knots: Tensor, wages: Tensor) -> list[tuple[float, float, float]]:
    knots, order = knots.sort()
    discrete = law.support.is_discrete
    x = knots if discrete else torch.lerp(knots[:-1, None], knots[1:, None], torch.arange(8).to(knots) / 8).flatten()
    inside = law.support.check(x[:, None]).flatten()
    density = torch.zeros_like(x, dtype=torch.float64)
    density[inside] = law.log_prob(x[inside, None]).exp().flatten().nan_to_num(0, 0).to(density)
    below = density.cumsum(0).cpu().numpy() if discrete else np.append(0, torch.cumulative_trapezoid(density, x).cpu())
    levels = np.multiply(QUANTILES, below[-1])
    outcomes = x.cpu().numpy()[np.searchsorted(below, levels)] if discrete else np.interp(levels, below, x.cpu())
    paid = np.interp(outcomes, knots.cpu(), wages[order].cpu())
    return list(zip(QUANTILES, outcomes.tolist(), paid.tolist(), strict=True))
