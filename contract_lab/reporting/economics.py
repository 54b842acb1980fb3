"""The figures that economists read: the agent's choice, and the optimum against a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from contract_lab.core.stored_format import Record
from contract_lab.reporting.action_figures import NAMED, actions_figure
from contract_lab.reporting.competition_figures import principals_figure
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.quantities import Quantity, optimum_quantities
from contract_lab.reporting.repeated_figures import value_figure
from contract_lab.reporting.style import (
    COLOURS,
    Line,
    Palette,
    axis_title,
    footnote,
    literal,
    panel_row,
    position_label,
    spread_indices,
)
from contract_lab.reporting.wage_figures import wage_figure

_WIDTH = 5.2
_MARKERS = "osD^v"  # each smaller than the last, so that lines which coincide can be told apart


def agent_figure(title: str, lines: Sequence[Line], legend: bool = False) -> Figure:
    """The agent's expected utility of each action under the contract."""
    figure, (panel,) = panel_row(title, 1, width=_WIDTH, legend=legend)
    footnote(figure, draw_utilities(panel, lines))
    panel.set(xlabel="action $a$", ylabel="agent's utility $u_2$")
    return figure


def draw_utilities(panel: Any, lines: Sequence[Line]) -> list[str]:
    """Utility against the action, with the choice and its ties marked. Returns the notes that explain the marks."""
    notes, levels, valleys = ["Dot: the action taken."], [], []
    for style, curve in lines:
        a, u2 = np.array(curve["a"]), np.array(curve["u2"], dtype=float)
        level = np.interp(curve["chosen"], a, u2)
        levels.append(level)
        panel.plot(a, u2, **style)
        panel.plot(curve["chosen"], level, "o", color=style["color"], clip_on=False, zorder=3)
        for tied in curve["tied"]:
            panel.plot([tied, curve["chosen"]], [level, level], ":", color=style["color"], linewidth=0.8)
            panel.plot(tied, level, "o", color=style["color"], markerfacecolor="white", clip_on=False, zorder=3)
            notes.append("Ring: a peak that is tied with it.")
            valleys.append(np.nanmin(u2[(a >= min(tied, curve["chosen"])) & (a <= max(tied, curve["chosen"]))]))
    if valleys and (depth := max(levels) - min(*valleys, *levels)) > 0:  # the dip between tied peaks is shallow
        panel.set_ylim(max(panel.get_ylim()[0], max(levels) - 3 * depth), max(levels) + 0.25 * depth)
    return notes


def entries_figure(title: str, vectors: dict[str, list[float]], places: np.ndarray | None, label: str) -> Figure:
    """A panel for each vector, with a dot for each entry, so that a jump is not drawn as a slope."""
    figure, panels = panel_row(title, len(vectors), width=3.3, legend=False)
    for panel, (name, values) in zip(panels, vectors.items(), strict=True):
        x = np.arange(len(values)) if places is None else places
        panel.plot(x, values, "o", color=COLOURS(0.3), markersize=4 if len(values) <= 40 else 1.2)
        panel.set(xlabel=literal(label), ylabel=name)
    return figure


def curve_figure(study: Study, kind: str) -> Figure | None:
    """A study's figure of one kind of stored curve, from each position's first seed."""
    palette = Palette(study)
    lines = palette.curves(kind)
    if not lines:
        return None
    makers = {"wage": wage_figure, "agent": agent_figure, "actions": actions_figure, "value": value_figure}
    figure = (makers | {"principals": principals_figure})[kind](study.name, lines, bool(study.axes))
    palette.add_legend(figure)
    return figure


def _largest_error(study: Study, metric: str) -> float:
    solved = [run.record for run in study.runs if run.record["status"] == "converged"]
    exact = [record for record in solved if (record.get("reference") or {}).get("kind") != "paper_grid"]
    return max((record.get(f"abs_{metric}") or 0.0 for record in exact), default=0.0)


def _keep_flat(panel: Any, error: float) -> None:
    """Do not magnify rounding, or the solver's own error, into a trend."""
    bottom, top = panel.get_ylim()
    if top - bottom < max(1e-6 * max(abs(top), 1e-3), 2 * error):
        reach = max(0.1 * (abs(top) if abs(top) > 1e-9 else 1), 20 * error)
        panel.set_ylim(top - reach, top + reach)


def _draw_quantity(panel: Any, quantity: Quantity, seeds: dict[float, list[Record]], dash: Any) -> None:
    """`seeds` holds the converged runs at each place along the axis."""
    count = len(quantity.series)
    for index, (name, read) in enumerate(quantity.series.items()):
        values = [[read(record) for record in records] or [np.nan] for records in seeds.values()]
        low, middle, high = np.array([(min(x), np.median(x), max(x)) for x in values]).T
        colour = COLOURS(0.3 if count == 1 else 0.1 + 0.75 * index / (count - 1))
        marks = {"marker": _MARKERS[index], "markersize": 9 - 6 * (index + 1) / count} if len(seeds) <= 40 else {}
        steps = "steps-mid" if quantity.levels else "default"
        panel.plot(list(seeds), middle, color=colour, linestyle=dash, drawstyle=steps, label=name, **marks)
        panel.fill_between(list(seeds), low, high, color=colour, alpha=0.2, linewidth=0)


def _scale_quantity(panel: Any, quantity: Quantity, error: float) -> None:
    if quantity.levels:
        levels = sorted(quantity.levels)
        ticks = [levels[k] for k in spread_indices(len(levels), NAMED)]
        panel.set_yticks(ticks, [literal(quantity.levels[tick], 9) for tick in ticks], fontsize=9)
        panel.set_ylim(levels[0] - 0.5, levels[-1] + 0.5)
    else:
        _keep_flat(panel, error)
    if len(quantity.series) > 1:
        lines = panel.get_lines()[: len(quantity.series)]
        panel.legend(lines, list(quantity.series), fontsize=8, labelspacing=0.2, handlelength=1.4)


def optimum_figure(study: Study) -> Figure:
    """The optimum along a study's one axis. Runs that did not converge are left out, and counted."""
    quantities, palette, cells = optimum_quantities(study), Palette(study), study.cells()
    figure, panels = panel_row(study.name, len(quantities), legend=False)
    positions = list(dict.fromkeys(position for _, position in cells))
    numeric = len(study.axes[0]) == 1 and all(isinstance(x[0][0], int | float) for x in positions)
    place = {position: position[0][0] if numeric else index for index, position in enumerate(positions)}
    for panel, quantity in zip(panels, quantities, strict=True):
        for variant, dash in palette.dashes.items():
            own = {
                place[x]: [run.record for run in runs if run.record["status"] == "converged"]
                for (name, x), runs in cells.items()
                if name == variant
            }
            _draw_quantity(panel, quantity, own, dash)
        _scale_quantity(panel, quantity, _largest_error(study, quantity.metric))
        if not numeric:
            ticks = spread_indices(len(positions), 4)
            panel.set_xticks(ticks, [position_label(positions[k]) for k in ticks], fontsize=9)
        elif min(place.values()) > 0 and np.median(list(place.values())) < max(place.values()) / 5:
            panel.set_xscale("log")
        panel.set(xlabel=axis_title(study.axes[0]), ylabel=quantity.label)
    palette.add_variants(figure)
    failed = sum(run.record["status"] != "converged" for run in study.runs)
    notes = [f"{failed} run(s) that did not converge are left out."] * bool(failed)
    footnote(
        figure, notes + ["Line: median over seeds; band: their range."] * any(len(runs) > 1 for runs in cells.values())
    )
    return figure
