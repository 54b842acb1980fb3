"""Figures that show each agent of a game."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.reporting.answer_kinds import action_levels
from contract_lab.reporting.economics import draw_utilities
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.style import Line, Palette, footnote, literal, panel_row

MARKED_AGENTS = 30  # up to this many get a dot each
_ACTION = "action $a_i$"


def deviations_figure(study: Study) -> Figure | None:
    """A panel for each agent: its utility against its own action, while the others keep theirs."""
    palette = Palette(study)
    lines = palette.curves("agents")
    if not lines:
        return None
    agents = [curve["agent"] for curve in max((found for _, found in lines), key=len)]
    figure, panels = panel_row(study.name, max(2, len(agents)), legend=bool(study.axes))
    notes = []
    for panel, agent in zip(panels, agents, strict=False):
        notes += draw_utilities(panel, [(style, x) for style, found in lines for x in found if x["agent"] == agent])
        panel.set(xlabel=f"own action $a_{{{agent}}}$", ylabel=f"utility of agent {agent}")
    footnote(figure, ["The other agents keep their actions.", *notes])
    palette.add_legend(figure)
    return figure


def profiles_figure(study: Study) -> Figure | None:
    """Each agent's action and utility, with a line for each position of the sweep."""
    palette = Palette(study)
    lines = solved_games(palette)
    if not lines:
        return None
    figure, panels = panel_row(study.name, len(by_agent(lines)), legend=bool(study.axes))
    draw_profiles(panels, lines)
    palette.add_legend(figure)
    return figure


def solved_games(palette: Palette) -> list[Line]:
    """Each is a style and a record. Scenarios and types also have a u2 each, and are left out."""
    lines = [(style, runs[0].record) for style, runs in palette.lines if runs[0].record["status"] == "converged"]
    return [(style, x) for style, x in lines if isinstance(x["u2"], list) and "variants" not in x]


def draw_profiles(panels: Sequence[Axes], lines: Sequence[Line]) -> None:
    """A panel for each quantity of `by_agent`."""
    for panel, (label, rows) in zip(panels, by_agent(lines).items(), strict=True):
        for (style, _), values in zip(lines, rows, strict=True):
            panel.plot(values, **style, marker="o" if len(values) <= MARKED_AGENTS else None, markersize=4)
        panel.set(xlabel="agent $i$", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if label == _ACTION and (levels := action_levels([record for _, record in lines])):
            panel.set_yticks(list(levels), [literal(name, 14) for name in levels.values()])


def by_agent(lines: Sequence[Line]) -> dict[str, list[Any]]:
    """For each label, a row of values from each record. An agent's vector of actions shows as its mean.

    A contract with as many unnamed entries as there are agents comes first.
    """
    records = [record for _, record in lines]
    is_paid = all(len(x["t"]) == len(x["u2"]) > 1 and not x.get("t_names") for x in records)
    return ({"contract $t_i$": [x["t"] for x in records]} if is_paid else {}) | {
        _ACTION: [np.reshape(x["a"], (len(x["u2"]), -1)).mean(1) for x in records],
        # Rounding must not be drawn as a trend.
        "utility $u_{2,i}$": [np.round(x["u2"], 9 - int(np.log10(abs(x["u1"]) or 1))) for x in records],
    }
