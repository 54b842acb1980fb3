"""Figures that show each agent of a game."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.reporting.economics import draw_utilities
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.style import Palette, footnote, panel_row
from contract_lab.reporting.tables import is_game

MARKED_AGENTS = 30  # up to this many get a dot each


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
    """Each agent's action and utility, with a line for each position of the sweep. A vector shows as its mean.

    A contract with as many unnamed entries as there are agents is drawn too.
    """
    palette = Palette(study)
    records = [(style, runs[0].record) for style, runs in palette.lines]
    records = [(style, x) for style, x in records if is_game(x) and x["status"] == "converged"]
    if not records:
        return None
    paid = all(len(x["t"]) == len(x["u2"]) > 1 and not x.get("t_names") for _, x in records)
    labels = ["action $a_i$", "utility $u_{2,i}$", "contract $t_i$"][: 2 + paid]
    figure, panels = panel_row(study.name, len(labels), legend=bool(study.axes))
    for style, record in records:
        actions = np.reshape(record["a"], (len(record["u2"]), -1)).mean(1)
        utilities = np.round(
            np.array(record["u2"]), 9 - int(np.log10(abs(record["u1"]) or 1))
        )  # no trend out of rounding
        for panel, values in zip(panels, (actions, utilities, record["t"]), strict=False):
            panel.plot(values, **style, marker="o" if len(values) <= MARKED_AGENTS else None, markersize=4)
    for panel, label in zip(panels, labels, strict=True):
        panel.set(xlabel="agent $i$", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    palette.add_legend(figure)
    return figure
