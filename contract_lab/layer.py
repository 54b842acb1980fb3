"""The optimum as a function of the parameters that autograd can follow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from contract_lab.api import as_problem, solve_many, solve_with
from contract_lab.core.competition import Competition
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError, suggest
from contract_lab.core.modes import entry_point
from contract_lab.core.monitor import Monitor
from contract_lab.core.problem import Problem
from contract_lab.core.repeated import Repeated
from contract_lab.core.settings import Integration, Newton
from contract_lab.core.solution import NotConvergedError, Solution, Solutions, Statics
from contract_lab.model.expectations import noise_law
from contract_lab.model.precision import model_context
from contract_lab.noise.coordinates import is_listable
from contract_lab.routes.memory import Memory, Prepared
from contract_lab.verify.adjoint import pull_back


@dataclass(frozen=True)
class Optima:
    """What an `Optimum` returns. A tensor has a leading axis if a parameter had one, and NaN where a solve failed."""

    t: Tensor | None  # None for a free wage on a grid, whose outcomes move with the parameters
    a: Tensor
    u1: Tensor
    converged: Tensor
    solutions: Solutions


class Optimum:
    """The optimum as a layer: `optimum(r=r)` returns `.t`, `.a` and `.u1`, which autograd follows back to `r`.

    The model is checked and compiled once, and again only if its functions change. A call starts from the last answers
    besides searching as `sweep` does, and judges every lane. The result also holds `.converged` and the `.solutions`.

    Args:
        problem: A `Problem` of any kind that has statics, or an `Environment`. Parameters that a call does not name
            keep their values.
        solver: "newton", or a `Newton` with settings of your own.
        crn: How expectations are taken, as an `Integration` or the name of its method.
        seed: Of the starts, scans and samples.
        device: A torch device with float64.
        raise_on_failure: With False, a lane that does not converge holds NaN and is left out of the gradient.
    """

    def __init__(
        self,
        problem: Problem | Environment,
        solver: Newton | str = "newton",
        *,
        crn: Integration | str | None = None,
        seed: int = 0,
        device: str = "cpu",
        raise_on_failure: bool = True,
    ) -> None:
        self.problem, self.solver, self.raise_on_failure = as_problem(problem), solver, raise_on_failure
        self.crn, self.seed, self.device = crn, seed, device
        if isinstance(self.problem, Repeated | Competition):
            raise InputError("problem", type(self.problem).__name__, "this kind has no derivatives; sweep it.")
        if not (isinstance(solver, Newton) or solver == "newton"):
            raise InputError("solver", solver, 'derivatives need an exact optimum; give "newton" or a cl.Newton.')
        self._memory = Memory()

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts afresh, since compiled code cannot be copied."""
        return {**vars(self), "_memory": Memory()}

    def __call__(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Optima:
        """Solve at these parameters, given by name or in a mapping. A leading axis on any of them makes a batch."""
        given = {name: self._as_tensor(name, value) for name, value in {**(values or {}), **more}.items()}
        shapes = {name: np.shape(self.problem.params[name]) for name in given}
        sizes = {name: len(value) for name, value in given.items() if value.ndim > len(shapes[name])}
        count = max(sizes.values(), default=1)
        for name, size in sizes.items():
            if size != count or not size:
                raise InputError(
                    name, given[name].tolist(), f"give one value, or one for each of {count or 'some'} lanes."
                )
        stacked = {name: value.expand(count, *shapes[name]) for name, value in given.items()}
        solutions = self._solve({name: value.tolist() for name, value in stacked.items()}, count)
        has_contract = _has_fixed_entries(_representative(solutions))
        t, a, u1 = _Implicit.apply(solutions, self._memory.prepared, has_contract, list(stacked), *stacked.values())
        converged = torch.tensor([solution.converged for solution in solutions], device=self.device)
        t, a, u1, converged = (x if sizes else x[0] for x in (t, a, u1, converged))
        return Optima(t if has_contract else None, a, u1, converged, solutions)

    def _as_tensor(self, name: str, value: Any) -> Tensor:
        if name not in self.problem.params:
            raise InputError(name, value, f"the problem has no such parameter; {suggest(name, self.problem.params)}")
        shape = np.shape(self.problem.params[name])
        try:
            tensor = torch.as_tensor(value, dtype=torch.float64, device=self.device)
        except (TypeError, ValueError):
            raise InputError(name, value, "give a tensor, an array or a number.") from None
        if shape not in (tensor.shape, tensor.shape[1:]):
            cure = f"give the shape {list(shape)}, with or without a leading axis, and not {list(tensor.shape)}."
            raise InputError(name, tensor.tolist(), cure)
        return tensor

    def _solve(self, columns: dict[str, list[Any]], count: int) -> Solutions:
        points = ({name: column[lane] for name, column in columns.items()} for lane in range(count))
        problems = [self.problem.with_params(point) for point in points]
        was_warm = self._memory.prepared is not None
        solutions = solve_with(self._memory, problems, self.solver, self.crn, self.seed, self.device, Monitor())
        if was_warm and (failed := [lane for lane, x in enumerate(solutions) if not x.converged and x.error is None]):
            solutions = self._afresh(solutions, failed)
        for solution in solutions:
            if self.raise_on_failure and not solution.converged:
                raise NotConvergedError(solution)
        return solutions

    def _afresh(self, solutions: Solutions, lanes: list[int]) -> Solutions:
        """Solve these lanes as a first call would. The rule of integration was chosen for other parameters."""
        problems = [solutions[lane].problem for lane in lanes]
        fresh = solve_many(problems, self.solver, crn=self.crn, seed=self.seed, device=self.device)
        if any(solution.converged for solution in fresh):
            self._memory.distrust()
        replaced = dict(zip(lanes, fresh, strict=True))
        return Solutions(replaced.get(lane, solution) for lane, solution in enumerate(solutions))


class _Implicit(torch.autograd.Function):
    """Ties solutions that are already found to the parameters at which they were found."""

    @staticmethod
    def forward(
        context: Any,
        solutions: Solutions,
        prepared: Prepared | None,
        has_contract: bool,
        names: list[str],
        *values: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        context.solutions, context.prepared, context.names = solutions, prepared, names
        t = _stacked(solutions, lambda x: x.t if has_contract else x.t.new_zeros(0))
        u1 = t.new_tensor([solution.u1 if solution.converged else torch.nan for solution in solutions])
        return t, _stacked(solutions, lambda x: x.a), u1

    @staticmethod
    @once_differentiable
    def backward(context: Any, t: Tensor, a: Tensor, u1: Tensor) -> tuple[Tensor | None, ...]:
        if context.prepared is not None and context.prepared.has_changed():
            cure = (
                "a value that its functions read has changed since the call; put it in params, or call backward first."
            )
            raise InputError("problem", type(context.solutions[0].problem).__name__, cure)
        wanted = [name for name, needed in zip(context.names, context.needs_input_grad[4:], strict=True) if needed]
        found = dict(zip(wanted, pull_back(context.solutions, wanted, Statics(t, a, u1)), strict=True))
        return None, None, None, None, *map(found.get, context.names)


def _stacked(solutions: Solutions, part: Callable[[Solution], Tensor]) -> Tensor:
    """In float64, with NaN for each solution that did not converge."""
    blank = torch.full_like(part(_representative(solutions)), torch.nan, dtype=torch.float64)
    return torch.stack([part(x) if x.converged else blank for x in solutions]).double()


def _representative(solutions: Solutions) -> Solution:
    return next((x for x in solutions if x.converged), solutions[0])


@entry_point
def _has_fixed_entries(solution: Solution) -> bool:
    """Whether each entry of t means the same at any parameters. A free wage's does only on a fixed list of outcomes."""
    problem = solution.problem
    if not problem.free_schedule or not solution.converged:
        return not problem.free_schedule
    params = {name: solution.t.new_tensor(value) for name, value in problem.params.items()}
    with model_context(solution.t.device):
        return is_listable(noise_law(problem, solution.a, solution.t[:1], params))
