"""The economic figures for solutions in memory, as matplotlib figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from contract_lab.core.choice_solution import ChoiceSolution
from contract_lab.core.domains import as_array
from contract_lab.core.errors import InputError
from contract_lab.core.solution import Solution
from contract_lab.core.stored_format import Record
from contract_lab.core.variant_solutions import RobustSolution
from contract_lab.evaluation.choice_curves import choice_curves
from contract_lab.evaluation.curves import curves
from contract_lab.evaluation.serialising import solution_fields
from contract_lab.evaluation.variant_fields import tariff_fields, trusting_fields
from contract_lab.reporting import economics
from contract_lab.reporting.action_figures import actions_figure
from contract_lab.reporting.competition_figures import principals_figure
from contract_lab.reporting.grouping import studies
from contract_lab.reporting.heat_maps import heat_map_figure, slices
from contract_lab.reporting.quantities import optimum_quantities
from contract_lab.reporting.repeated_figures import careers_figure, policy_figure, value_figure
from contract_lab.reporting.stored import Job, Run, Stored
from contract_lab.reporting.style import COLOURS, STYLE, literal, panel_row
from contract_lab.reporting.variant_figures import scenarios_figure, tariff_figure, types_figure
from contract_lab.reporting.wage_figures import wage_figure

_REPEATED = "this figure needs a solved cl.Repeated."


def plot_wage(solution: Solution, title: str = "", *, outcome: str = "", wage: str = "") -> Figure:
    """The wage schedule, beside the distribution of the outcome under the action taken.

    Args:
        solution: Of a problem with a scalar outcome, and a free schedule or `wage=`.
        title: Printed above the figure.
        outcome: What the axes call the outcome.
        wage: What the axis calls the wage.
    """
    figure = _plot_curve(solution, title, "wage", wage_figure, "give the problem wage= and a scalar outcome.")
    for panel in figure.axes if outcome else ():
        panel.xaxis.label.set_text(literal(outcome))
    if wage:
        figure.axes[0].yaxis.label.set_text(literal(wage))
    return figure


def plot_entries(solution: Solution, against: Any = None, label: str = "entry", title: str = "") -> Figure:
    """Each entry of a long contract and of its action, such as the rate and the effort of each task.

    Args:
        solution: Any solution.
        against: One number for each entry, to place it on the axis. The default is its position.
        label: Of that axis.
        title: Printed above the figure.
    """
    vectors = {"contract $t$": solution.t.flatten().tolist(), "action $a$": solution.a.flatten().tolist()}
    places = None if against is None else as_array(against).ravel()
    drawn = {name: x for name, x in vectors.items() if places is None or len(x) == len(places)}
    if not drawn:
        cure = f"give a number for each of the contract's {solution.t.numel()} entries, or of the action's."
        raise InputError("against", against, cure)
    with matplotlib.rc_context(STYLE):
        return economics.entries_figure(title, drawn, places, label)


def plot_agent(solution: Solution, title: str = "") -> Figure:
    """The agent's utility against the action, with any tied peak marked.

    Args:
        solution: Of a problem with one continuous action.
        title: Printed above the figure.
    """
    return _plot_curve(
        solution, title, "agent", economics.agent_figure, "this figure needs a continuous scalar action."
    )


def plot_actions(solution: Solution, title: str = "") -> Figure:
    """The least cost of each of finitely many actions, and the principal's utility from it. It solves them all.

    Args:
        solution: Of a problem whose action is `Choices`.
        title: Printed above the figure.
    """
    if not isinstance(solution, ChoiceSolution):
        raise InputError("plot_actions", type(solution).__name__, "this figure needs a problem with cl.Choices.")
    with matplotlib.rc_context(STYLE):
        return actions_figure(title, [({"color": COLOURS(0.3)}, choice_curves(solution, ["actions"], True)["actions"])])


def plot_principals(solution: Solution, title: str = "") -> Figure:
    """Each competing principal's utility against her own contract, while the agents respond.

    Args:
        solution: Of a `Competition`.
        title: Printed above the figure.
    """
    return _plot_curve(solution, title, "principals", principals_figure, "this figure needs a solved cl.Competition.")


def plot_value(solution: Solution, title: str = "") -> Figure:
    """The principal's value of a repeated contract against the promise.

    Args:
        solution: Of a `Repeated` problem.
        title: Printed above the figure.
    """
    return _plot_curve(solution, title, "value", value_figure, _REPEATED)


def plot_policy(solution: Solution, title: str = "") -> Figure:
    """The first action, wages and next promises of a repeated contract against the promise.

    Args:
        solution: Of a `Repeated` problem.
        title: Printed above the figure.
    """
    return _plot_curve(solution, title, "policy", lambda name, lines: policy_figure(name, lines[0][1]), _REPEATED)


def plot_careers(solution: Solution, title: str = "") -> Figure:
    """A fan of the wages and promises of simulated careers under a repeated contract.

    Args:
        solution: Of a `Repeated` problem.
        title: Printed above the figure.
    """
    return _plot_curve(solution, title, "careers", lambda name, lines: careers_figure(name, lines[0][1]), _REPEATED)


def plot_types(solution: Solution, title: str = "") -> Figure:
    """Each type's item, action and rent, with those who are bunched or left out marked. Two traits give maps.

    Args:
        solution: Of a `Screening`.
        title: Printed above the figure.
    """
    return _plot_record(solution_fields(solution), title, "types", types_figure, "this figure needs a cl.Screening.")


def plot_tariff(solution: Solution, title: str = "", *, quantity: int | str = 0, payment: int | str = -1) -> Figure:
    """What a menu charges for each quantity, and the marginal price or tax rate.

    Args:
        solution: Of a `Screening` with a menu.
        title: Printed above the figure.
        quantity: The entry of an item that the agent gets or earns, by name or position.
        payment: The entry that he pays. If it is named "tax", its marginal rate is in per cent.
    """
    record = solution_fields(solution) | {"tariff": tariff_fields(solution, quantity, payment)}
    return _plot_record(record, title, "tariff", tariff_figure, "no type is served, so there is no tariff.")


def plot_scenarios(solution: Solution, title: str = "", *, trusting: Any = None) -> Figure:
    """u1 in each scenario, beside what a contract that trusts one model brings there.

    Args:
        solution: Of a `Robust`.
        title: Printed above the figure.
        trusting: That contract, as `evaluate` takes it. The default is the best at the problem's own parameters.
    """
    record = solution_fields(solution)
    if isinstance(solution, RobustSolution):
        record["trusting"] = trusting_fields(solution, trusting)
    return _plot_record(record, title, "scenarios", scenarios_figure, "this figure needs a cl.Robust.")


def plot_optimum(solutions: Sequence[Solution], title: str = "") -> Figure:
    """The optimum against the parameter that a sweep varies; heat maps for two.

    Args:
        solutions: Solutions that differ in one or two parameters, as `sweep` returns them.
        title: Printed above the figure.
    """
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
        return heat_map_figure(study, *next(slices(study)), optimum_quantities(study), errors=False)


def blank_figure(title: str = "", panels: int = 1) -> Figure:
    """A row of empty panels in the style of the other figures, to draw on through `figure.axes`.

    Args:
        title: Printed above the figure.
        panels: How many there are.
    """
    if not isinstance(panels, int) or panels < 1:
        raise InputError("panels", panels, "give a whole number, at least 1.")
    with matplotlib.rc_context(STYLE):
        figure, row = panel_row(title, panels, width=5.2 if panels == 1 else 3.3, legend=False)
    for panel in row:
        panel.set_prop_cycle(color=[COLOURS(share) for share in (0.3, 0.8, 0.0, 0.55, 1.0)])
    return figure


def _plot_curve(solution: Solution, title: str, kind: str, draw: Callable[..., Figure], cure: str) -> Figure:
    curve = curves(solution, [kind]).get(kind)
    if curve is None:
        raise InputError(f"plot_{kind}", draw, cure)
    with matplotlib.rc_context(STYLE):
        return draw(title, [({"color": COLOURS(0.3)}, curve)])


def _plot_record(record: Record, title: str, kind: str, draw: Callable[..., Figure | None], cure: str) -> Figure:
    with matplotlib.rc_context(STYLE):
        figure = draw(title, record)
    if figure is None:
        raise InputError(f"plot_{kind}", draw, cure)
    return figure
