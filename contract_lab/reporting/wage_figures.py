"""The wage beside the distribution of the outcome."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.core.pay_table import NAMED_OUTCOMES
from contract_lab.reporting.style import Line, footnote, name_ticks, panel_row

WAGE_WIDTH = 3.3  # inches, of a panel
MARKED_OUTCOMES = 60  # counts up to which each has a dot


def wage_figure(title: str, lines: Sequence[Line], legend: bool = False) -> Figure:
    figure, (wages, chances) = panel_row(title, 2, width=WAGE_WIDTH, legend=legend)
    footnote(figure, draw_wages(wages, chances, lines))
    return figure


def draw_wages(wages: Axes, chances: Axes, lines: Sequence[Line]) -> list[str]:
    """A few outcomes that all the lines share get a group of bars each. Returns the notes."""
    first = lines[0][1]
    discrete = all(curve["discrete"] for _, curve in lines)
    grouped = discrete and len(first["x"]) <= NAMED_OUTCOMES and all(curve["x"] == first["x"] for _, curve in lines)
    for place, (style, curve) in enumerate(lines):
        x, wage, density = (np.array(curve[key], dtype=float) for key in ("x", "wage", "density"))
        if grouped:
            x, width = np.arange(len(x)), 0.7 / len(lines)
            chances.bar(x + (place - (len(lines) - 1) / 2) * width, density, width, color=style["color"])
        else:
            chances.plot(x, density, **style, drawstyle="steps-mid" if curve["discrete"] else "default")
        dotted = curve["discrete"] and len(x) < MARKED_OUTCOMES
        wages.plot(x, wage, **style, marker="o" if dotted else None, markersize=4.5 if grouped else 2.5)
    wages.set(xlabel="outcome $x$", ylabel="first period's wage" if first.get("first_period") else "wage $w(x)$")
    chances.set(xlabel="outcome $x$", ylabel="chance" if discrete else "density", ylim=(0, None))
    for panel in (wages, chances):
        if grouped:
            name_ticks(panel, range(len(first["x"])), first.get("labels") or [f"{x:g}" for x in first["x"]])
        else:
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=discrete, steps=[1, 2, 5, 10]))
    where = f" in the worst {first['of_worst']}" if "of_worst" in first else ""
    return [f"The outcome's distribution is under the action taken{where}."]
