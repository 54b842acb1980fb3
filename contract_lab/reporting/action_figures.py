"""The least cost of each of finitely many actions, and the principal's profit from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.reporting.style import Line, footnote, name_ticks, panel_row

NAMED = 8  # actions up to which each has its name on the axis


def actions_figure(title: str, lines: Sequence[Line], legend: bool = False) -> Figure:
    figure, (costs, profits) = panel_row(title, 2, width=3.6, legend=legend)
    notes = ["Ring: the action taken."]
    for style, curve in lines:
        actions = curve["actions"]
        position = np.array([x["action"] for x in actions])
        status = np.array([x["status"] for x in actions])
        cost, u1, bound = (np.array([x[key] for x in actions], dtype=float) for key in ("cost", "u1", "upper_bound"))
        size, taken = 4.5 if len(actions) <= 32 else 2.0, position == curve["chosen"]
        for panel, values in ((costs, cost), (profits, u1)):
            panel.plot(position, values, **style | {"linewidth": 0.7}, marker="o", markersize=size)
            panel.plot(position[taken], values[taken], "o", color=style["color"], markersize=11, fillstyle="none")
            _mark_below(panel, position[status == "impossible"], style["color"])
        if (status == "impossible").any():
            notes.append("Cross: no contract implements it.")
        if (ruled_out := (status == "ruled_out") & np.isfinite(bound)).any():
            profits.plot(position[ruled_out], bound[ruled_out], "v", color=style["color"], markersize=size, alpha=0.3)
            notes.append("Triangle: a bound that rules it out.")
    for panel, label in ((costs, "least expected pay"), (profits, "principal's utility $u_1$")):
        panel.set(xlabel="action", ylabel=label)
        _name_actions(panel, lines[0][1]["actions"])
    footnote(figure, notes)
    return figure


def _mark_below(panel: Axes, positions: np.ndarray, colour: Any) -> None:
    panel.plot(positions, np.full(len(positions), 0.04), "x", color=colour, transform=panel.get_xaxis_transform())


def _name_actions(panel: Axes, actions: list[dict[str, Any]]) -> None:
    positions = [x["action"] for x in actions]
    if len(actions) > NAMED:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    name_ticks(panel, positions, [x["name"].removeprefix("a = ") for x in actions])
