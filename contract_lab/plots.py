"""The economic figures for solutions in memory, as matplotlib figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from contract_lab.core.choice_solution import ChoiceSolution
from contract_lab.core.errors import InputError
from contract_lab.core.solution import Solution
from contract_lab.evaluation.choice_curves import choice_curves
from contract_lab.evaluation.curves import curves
from contract_lab.evaluation.serialising import solution_fields
from contract_lab.reporting import economics
from contract_lab.reporting.action_figures import actions_figure
from contract_lab.reporting.grouping import studies
from contract_lab.reporting.heat_maps import heat_map_figure, slices
from contract_lab.reporting.repeated_figures import careers_figure, policy_figure, value_figure
from contract_lab.reporting.stored import Job, Run, Stored
from contract_lab.reporting.style import COLOURS, STYLE

_REPEATED = "this figure needs a solved cl.Repeated."


def plot_wage(solution: Solution, title: str = "") -> Figure:
    """The wage schedule over the density of the outcome."""
    return _plot_curve(solution, title, "wage", economics.wage_figure, "give the problem wage= and a scalar outcome.")


def plot_agent(solution: Solution, title: str = "") -> Figure:
    """The agent's utility against the action, with any tied peak marked."""
    return _plot_curve(
        solution, title, "agent", economics.agent_figure, "this figure needs a continuous scalar action."
    )


def plot_actions(solution: Solution, title: str = "") -> Figure:
    """The least cost of each of finitely many actions, and the principal's utility from it. It solves them all."""
    if not isinstance(solution, ChoiceSolution):
        raise InputError("plot_actions", type(solution).__name__, "this figure needs a problem with cl.Choices.")
    with matplotlib.rc_context(STYLE):
        return actions_figure(title, [({"color": COLOURS(0.3)}, choice_curves(solution, ["actions"], True)["actions"])])


def plot_value(solution: Solution, title: str = "") -> Figure:
    """The principal's value of a repeated contract against the promise."""
    return _plot_curve(solution, title, "value", value_figure, _REPEATED)


def plot_policy(solution: Solution, title: str = "") -> Figure:
    """The first action, wages and next promises of a repeated contract against the promise."""
    return _plot_curve(solution, title, "policy", lambda name, lines: policy_figure(name, lines[0][1]), _REPEATED)


def plot_careers(solution: Solution, title: str = "") -> Figure:
    """A fan of the wages and promises of simulated careers under a repeated contract."""
    return _plot_curve(solution, title, "careers", lambda name, lines: careers_figure(name, lines[0][1]), _REPEATED)


def plot_optimum(solutions: Sequence[Solution], title: str = "") -> Figure:
    """The optimum against the parameter that a sweep varies; heat maps for two."""
    job = Job(Path(), {"method": {}})
    runs = []
    for solution in solutions:
        params = {
            name: getattr(value, "tolist", lambda x=value: x)() for name, value in solution.problem.numbers.items()
        }
        runs.append(
            Run({"sweep": None, "environment": title, "params": params, "axes": []} | solution_fields(solution), job)
        )
    found = studies(Stored(runs))
    if not found or len(found[0].axes) not in (1, 2):
        raise InputError("solutions", len(solutions), "give solutions that differ in one or two parameters.")
    (study,) = found
    with matplotlib.rc_context(STYLE):
        if len(study.axes) == 1:
            return economics.optimum_figure(study)
        return heat_map_figure(study, *next(slices(study)), economics.optimum_quantities(study), errors=False)


def _plot_curve(solution: Solution, title: str, kind: str, draw: Callable[..., Figure], cure: str) -> Figure:
    curve = curves(solution, [kind]).get(kind)
    if curve is None:
        raise InputError(f"plot_{kind}", draw, cure)
    with matplotlib.rc_context(STYLE):
        return draw(title, [({"color": COLOURS(0.3)}, curve)])
