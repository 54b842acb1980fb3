"""What is worked out beside an answer for scenarios or types: marginal rates, and the cost of trusting one model."""

from __future__ import annotations

import functools
from typing import Any

from contract_lab.api import solve
from contract_lab.core.settings import Solver
from contract_lab.core.solution import Solution
from contract_lab.core.stored_format import Record
from contract_lab.core.variant_solutions import RobustSolution, ScreeningSolution
from contract_lab.evaluation.given_contract import evaluate
from contract_lab.evaluation.tariffs import item_names, marginal_rates, position_in


@functools.singledispatch
def derived_fields(solution: Solution, benchmark_solver: Solver | None) -> Record:
    """Fields of a converged run's record that take further work. With no solver, no other problem is solved."""
    return {}


@derived_fields.register
def _(solution: RobustSolution, benchmark_solver: Solver | None) -> Record:
    return {} if benchmark_solver is None else {"trusting": trusting_fields(solution, solver=benchmark_solver)}


@derived_fields.register
def _(solution: ScreeningSolution, benchmark_solver: Solver | None) -> Record:
    problem = solution.problem
    has_tariff = not (problem.pooled or problem.free_schedule) and problem.contract_box.size > 1
    return {"tariff": tariff_fields(solution)} if has_tariff else {}


def trusting_fields(solution: RobustSolution, contract: Any = None, solver: Solver | str = "newton") -> Record:
    """How a contract fares in each scenario. The default is the best at the problem's own parameters."""
    if contract is None:
        contract = solve(solution.problem.base, solver, crn=solution.crn, seed=solution.seed)
    found = evaluate(solution.problem, contract, crn=solution.crn, seed=solution.seed)
    return {"t": found.t.flatten().tolist(), "u1": found.u1.tolist(), "feasible": found.feasible.tolist()}


def tariff_fields(solution: Solution, quantity: int | str = 0, payment: int | str = -1) -> Record:
    """Which entries of an item the tariff relates, and its slope for each type where that is known."""
    names = item_names(solution)
    given = {"quantity": quantity, "payment": payment}
    fields: Record = {key: names[position_in(names, key, entry)] for key, entry in given.items()}
    if not solution.problem.agent_constraints:
        fields["marginal"] = marginal_rates(solution, quantity, payment).tolist()
    return fields
