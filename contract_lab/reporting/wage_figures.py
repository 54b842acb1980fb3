"""The wage beside the distribution of the outcome, and beside the evidence that it is the best."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.core.pay_table import NAMED_OUTCOMES
from contract_lab.reporting.convergence import RESOLUTION, scale_errors
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.style import Line, Palette, footnote, name_ticks, panel_row
from contract_lab.reporting.tables import proved_gap
from contract_lab.reporting.variant_figures import draw_leading_columns, leading_columns

WAGE_WIDTH = 3.3  # inches, of a panel
MARKED_OUTCOMES = 60  # counts up to which each has a dot


def wage_figure(title: str, lines: Sequence[Line], legend: bool = False) -> Figure:
    figure, (wages, chances) = panel_row(title, 2, width=WAGE_WIDTH, legend=legend)
    footnote(figure, _draw_wages(wages, chances, lines))
    return figure


def answer_figure(study: Study) -> Figure:
    """The main figure of a study that has no convergence to show."""
    palette = Palette(study)
    lines = palette.curves("wage")
    tabled = [(style, runs[0].record) for style, runs in palette.lines if leading_columns(runs[0].record)]
    leading = 2 if lines else len(leading_columns(tabled[0][1])) if tabled else 0
    figure, panels = panel_row(study.name, leading + 1, width=WAGE_WIDTH if leading else 5.2, legend=bool(study.axes))
    notes = _draw_wages(panels[0], panels[1], lines) if lines else []
    if not lines:
        draw_leading_columns(panels[:-1], tabled)
    footnote(figure, notes + _draw_evidence(panels[-1], palette))
    palette.add_legend(figure)
    return figure


def _draw_wages(wages: Axes, chances: Axes, lines: Sequence[Line]) -> list[str]:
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


def _draw_evidence(panel: Axes, palette: Palette) -> list[str]:
    """The most that each side could still gain, as a dot for each run."""
    measures = {
        "gap between the\nbounds on $u_1$": [proved_gap(runs[0].record) for _, runs in palette.lines],
        "agent's gain\nfrom deviating": [runs[0].record["abs_delta_u2"] for _, runs in palette.lines],
    }
    known = {name: np.array(row, dtype=float) for name, row in measures.items() if set(row) != {None}}
    if not known:
        panel.set_axis_off()
        return ["No run has an answer to show."]
    values = np.concatenate(list(known.values()))
    floor = scale_errors(panel, values[np.isfinite(values)])
    offsets = np.linspace(-0.35, 0.35, len(palette.lines) + 2)[1:-1]
    for column, row in enumerate(known.values()):
        for (style, runs), offset, value in zip(palette.lines, offsets, row, strict=True):
            mark = "o" if runs[0].record["status"] == "converged" else "x"
            panel.plot(column + offset, floor if value < RESOLUTION else value, mark, color=style["color"], ms=4.5)
    panel.set_xticks(range(len(known)), list(known))
    panel.set(xlim=(-0.5, len(known) - 0.5), ylabel="utility")
    return ["×: did not converge."] * any(runs[0].record["status"] != "converged" for _, runs in palette.lines)
