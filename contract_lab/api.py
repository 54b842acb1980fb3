"""The library's entry points."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from contract_lab.core.competition import Competition
from contract_lab.core.competition_solution import CompetitionSolution
from contract_lab.core.environment import Environment
from contract_lab.core.errors import InputError, suggest
from contract_lab.core.game import Game
from contract_lab.core.modes import IN_FLOAT64, entry_point, finding_promotions, promotions
from contract_lab.core.monitor import Monitor
from contract_lab.core.problem import Problem
from contract_lab.core.progress import showing_progress
from contract_lab.core.repeated import Repeated
from contract_lab.core.resources import COLLECTOR_PAUSED, check_device, check_memory
from contract_lab.core.settings import Integration, Newton, Paper, Solver, check_pairing
from contract_lab.core.solution import NotConvergedError, Solution, Solutions
from contract_lab.core.variants import Variants
from contract_lab.forms.first_best import first_best_rewriting
from contract_lab.model.batch import Batch, group_by_structure
from contract_lab.model.games import EACH_AGENT
from contract_lab.model.preflight import build_model
from contract_lab.routes.attempts import solve_batch
from contract_lab.routes.memory import Memory

ROUNDED_NOTE = (
    "Some of the model's constants are float32, which holds about seven digits, or narrower. They were promoted to "
    "float64 as they are, so 0.1 is 0.1000000015. Create them with dtype=torch.float64 if more digits matter."
)
_FIRST_BEST = Newton(starts=4, contract_scan=16, action_scan=32)
_SOLVERS: dict[str, type[Solver]] = {"newton": Newton, "paper": Paper}
_INTEGRATIONS = {  # as the command's crn group
    **{name: Integration(method=name) for name in ("auto", "quadrature", "sobol", "monte_carlo")},
    "no_reuse": Integration(method="sobol", reuse=False, refresh=1),
}


def solve(
    problem: Problem | Environment,
    solver: Solver | str = "newton",
    *,
    crn: Integration | str | None = None,
    seed: int = 0,
    device: str = "cpu",
    raise_on_failure: bool = True,
) -> Solution:
    """The best contract, with the evidence for it.

    Args:
        problem: A `Problem` of any kind, or an `Environment`.
        solver: "newton", "paper", or a `Newton` or `Paper` with settings of your own.
        crn: How expectations are taken, as an `Integration` or the name of its method. The default is "auto".
        seed: Of the starts, scans and samples.
        device: A torch device with float64. Any but the CPU runs eagerly.
        raise_on_failure: With False, a solution that did not converge is returned with its status.

    Raises:
        NotConvergedError: If a check fails. It carries the solution.
    """
    (solution,) = solve_many([problem], solver, crn=crn, seed=seed, device=device)
    if raise_on_failure and not solution.converged:
        raise NotConvergedError(solution)
    return solution


@entry_point
def sweep(
    problem: Problem | Environment,
    grid: Mapping[str, Iterable[Any]],
    solver: Solver | str = "newton",
    *,
    crn: Integration | str | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> Solutions:
    """Solve every combination of the parameter values in `grid` as one batch. A failure is recorded, not raised.

    Args:
        problem: A `Problem` of any kind, or an `Environment`.
        grid: The values of each parameter, by its name. The last changes fastest.
        solver: "newton", "paper", or a `Newton` or `Paper` with settings of your own.
        crn: How expectations are taken, as an `Integration` or the name of its method. The default is "auto".
        seed: Of the starts, scans and samples.
        device: A torch device with float64. Any but the CPU runs eagerly.
    """
    base = as_problem(problem)
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return solve_many([base.with_params(point) for point in points], solver, crn=crn, seed=seed, device=device)


@entry_point
def solve_many(
    problems: Sequence[Problem | Environment],
    solver: Solver | str = "newton",
    *,
    crn: Integration | str | None = None,
    seed: int | Sequence[int] = 0,
    device: str = "cpu",
    monitor: Monitor | None = None,
) -> Solutions:
    """Solve each problem, batching those that differ in numbers alone. A failure is recorded, not raised.

    Args:
        problems: Any mix of problems and environments.
        solver: "newton", "paper", or a `Newton` or `Paper` with settings of your own.
        crn: How expectations are taken, as an `Integration` or the name of its method. The default is "auto".
        seed: One seed, or one for each problem.
        device: A torch device with float64. Any but the CPU runs eagerly.
        monitor: Receives progress, notes and checkpoints.
    """
    return solve_with(None, problems, solver, crn, seed, device, monitor or Monitor())


@entry_point
def solve_with(
    memory: Memory | None,
    problems: Sequence[Problem | Environment],
    solver: Solver | str,
    crn: Integration | str | None,
    seed: int | Sequence[int],
    device: str,
    monitor: Monitor,
) -> Solutions:
    """`solve_many`, which with a `memory` takes over what it can from the last call."""
    settings, crn = _as_settings(solver), _as_integration(crn)
    check_pairing(settings, crn)
    check_device(device)
    with COLLECTOR_PAUSED:
        stated = [as_problem(problem) for problem in problems]
        with finding_promotions(), IN_FLOAT64:  # a box may be a function that makes tensors
            for problem in stated[:1]:  # before the boxes of all the others are built
                check_memory(problem, len(stated))
            groups = group_by_structure(stated)
    seeds = list(seed) if isinstance(seed, Iterable) else [seed] * len(stated)
    if len(seeds) != len(stated):
        raise InputError("seed", seed, f"give one seed, or {len(stated)}.")
    solved: dict[int, Solution] = {}
    # One batch describes its own progress. Many quick ones would each stay silent.
    several = showing_progress(lambda: f"Contract Lab is solving: {len(solved)} of {len(stated)} done")
    with several if len(groups) > 1 else contextlib.nullcontext():
        for group in groups:
            check_memory(stated[group[0]], len(group))
            batch = _batch([stated[i] for i in group], [int(seeds[i]) for i in group], device)
            solved.update(zip(group, _solve_despite_errors(batch, settings, crn, monitor, memory), strict=True))
    errors = [solution.error for solution in solved.values() if solution.error is not None]
    if errors and len(errors) == len(solved):  # the fault is then the model's, and not a point's
        raise errors[0]
    return Solutions(solved[position] for position in range(len(stated)))


@entry_point
def first_best(
    problem: Problem | Environment, *, crn: Integration | str | None = None, seed: int = 0, device: str = "cpu"
) -> Solution:
    """The optimum when the action can be seen and dictated, so that only participation and the bounds bind.

    Args:
        problem: One with `reservation_utility` or `settle`, or a `Repeated`.
        crn: How expectations are taken, as an `Integration` or the name of its method. The default is "auto".
        seed: Of the starts, scans and samples.
        device: A torch device with float64. Any but the CPU runs eagerly.
    """
    stated = as_problem(problem)
    if isinstance(stated, Competition):
        raise InputError("problem", "Competition", "it has no first best; ask for that of its `colluding` problem.")
    if isinstance(stated, Variants):
        cure = f"it has no first best; ask for that of each of its `members`, in which the {stated.noun} is known."
        raise InputError("problem", type(stated).__name__, cure)
    if not has_first_best(stated):
        cure = "with no participation constraint the principal could dictate any effort for nothing; set one."
        raise InputError("reservation_utility", None, cure)
    (solution,) = first_best_batch(_batch([stated], [seed], device), _as_integration(crn))
    if not solution.converged:
        raise NotConvergedError(solution)
    return solution


def agency_cost(solution: Solution) -> float:
    """What the principal loses because the action is hidden: u1 at the first best less u1 here.

    Args:
        solution: Of a problem that `first_best` takes.
    """
    return (
        first_best(solution.problem, crn=solution.crn, seed=solution.seed, device=str(solution.t.device)).u1
        - solution.u1
    )


def has_first_best(problem: Problem) -> bool:
    if isinstance(problem, Competition | Variants):
        return False
    return isinstance(problem, Repeated) or problem.reservation_utility is not None or problem.settle is not None


@entry_point
def first_best_batch(batch: Batch, crn: Integration, monitor: Monitor | None = None) -> list[Solution]:
    """Rewrite each problem as one whose optimum is its first best, solve those, and read the solutions back."""
    rewrite, read_back = first_best_rewriting(batch, crn)
    rewritten = _batch([rewrite(problem) for problem in batch.problems], batch.seeds, str(batch.device))
    solutions = list(map(read_back, _solve_batch(rewritten, _FIRST_BEST, crn, monitor or Monitor()), batch.problems))
    agents_merged = isinstance(batch.problem, Game) and not isinstance(rewritten.problem, Game)
    return _with_each_agents_utility(batch, crn, solutions) if agents_merged else solutions


@torch.no_grad()
def _with_each_agents_utility(batch: Batch, crn: Integration, solutions: list[Solution]) -> list[Solution]:
    game = build_model(batch, crn)
    game = game.with_rule(game.rule.independent())
    a, t = (torch.stack([getattr(x, key).flatten() for x in solutions]) for key in "at")
    each = game.evaluate(batch.lanes, a, t, game.nodes(), EACH_AGENT)
    return [dataclasses.replace(solution, u2=u2) for solution, u2 in zip(solutions, each, strict=True)]


def _batch(problems: Sequence[Problem], seeds: Sequence[int], device: str) -> Batch:
    with finding_promotions(), IN_FLOAT64:  # for boxes and targets that are functions
        return Batch(problems, seeds, device)


def _solve_despite_errors(
    batch: Batch, settings: Solver, crn: Integration, monitor: Monitor, memory: Memory | None = None
) -> list[Solution]:
    """Solve a batch, and halve it if it raises: whether a free wage can be solved depends on each lane's numbers."""
    try:
        return _solve_batch(batch, settings, crn, monitor, memory)
    except Exception as error:
        if not batch.problem.free_schedule or isinstance(batch.problem, Variants):
            raise
        if len(batch) == 1:
            return [Solution.of_error(batch.problem, error, batch.seeds[0], crn)]
    middle = len(batch) // 2
    halves = (
        _batch(batch.problems[x], batch.seeds[x], str(batch.device)) for x in (slice(middle), slice(middle, None))
    )
    return [solution for half in halves for solution in _solve_despite_errors(half, settings, crn, monitor)]


@entry_point
def _solve_batch(
    batch: Batch, settings: Solver, crn: Integration, monitor: Monitor, memory: Memory | None = None
) -> list[Solution]:
    """Solve a batch, and note in each solution whether its model's constants were promoted to float64."""
    solutions, found = solve_batch(batch, settings, crn, monitor, memory), promotions()
    for lane, (problem, solution) in enumerate(zip(batch.problems, solutions, strict=True)):
        stated = problem.stage if isinstance(problem, Repeated) else problem
        note = [ROUNDED_NOTE] if found.rounded or stated.rounded else []
        if note or found.needed:
            solutions[lane] = dataclasses.replace(solution, notes=(*solution.notes, *note), promotes=found.needed)
    return _beside_collusion(batch, settings, crn, solutions) if isinstance(batch.problem, Competition) else solutions


def _beside_collusion(batch: Batch, settings: Solver, crn: Integration, solutions: list[Solution]) -> list[Solution]:
    """Add to each equilibrium among principals what they would get together."""
    solved = {lane: x for lane, x in enumerate(solutions) if isinstance(x, CompetitionSolution) and x.converged}
    if solved:
        joint = _batch(
            [x.problem.colluding for x in solved.values()], [x.seed for x in solved.values()], str(batch.device)
        )
        for (lane, solution), together in zip(
            solved.items(), solve_batch(joint, settings, crn, Monitor()), strict=True
        ):
            solutions[lane] = dataclasses.replace(solution, collusion=together)
    return solutions


def as_problem(problem: Any) -> Problem:
    stated = problem.problem() if callable(getattr(problem, "problem", None)) else problem
    if not isinstance(stated, Problem):
        raise InputError("problem", problem, "give a cl.Problem, or an object whose problem() returns one.")
    return stated


def _as_settings(solver: Solver | str) -> Solver:
    if isinstance(solver, Newton | Paper):
        return solver
    if solver not in _SOLVERS:
        raise InputError("solver", solver, suggest(str(solver), _SOLVERS))
    return _SOLVERS[solver]()


def _as_integration(crn: Integration | str | None) -> Integration:
    if crn is None or isinstance(crn, Integration):
        return crn or Integration()
    if not isinstance(crn, str) or crn not in _INTEGRATIONS:
        raise InputError("crn", crn, suggest(str(crn), _INTEGRATIONS))
    return _INTEGRATIONS[crn]
