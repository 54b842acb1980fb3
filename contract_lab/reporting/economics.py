"""The figures that economists read: the wage, the agent's choice, and the optimum against a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.reporting.action_figures import actions_figure
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.heat_maps import Quantity
from contract_lab.reporting.repeated_figures import value_figure
from contract_lab.reporting.style import (
    COLOURS,
    Palette,
    axis_title,
    footnote,
    panel_row,
    position_label,
    spread_indices,
    symbol,
)
from contract_lab.reporting.tables import contract_names, typical_wages

Line = tuple[dict[str, Any], dict[str, Any]]  # a style, and one stored curve
_WIDTH = 5.2
_BARS = 12  # outcomes up to which each has a bar of its own


def wage_figure(title: str, lines: Sequence[Line], legend: bool = False) -> Figure:
    """Each wage schedule over the density of the outcome under the action that it induces."""
    figure, (panel,) = panel_row(title, 1, width=_WIDTH, legend=legend)
    behind = panel.twinx()
    for style, curve in lines:
        x, wage, density = (np.array(curve[key], dtype=float) for key in ("x", "wage", "density"))
        shade = {"color": style["color"], "alpha": 0.22 / len(lines) ** 0.5, "linewidth": 0}
        if curve["discrete"] and len(x) <= _BARS:
            behind.bar(x, density, **shade)
        else:
            behind.fill_between(x, density, step="mid" if curve["discrete"] else None, **shade)
        panel.plot(x, wage, **style, marker="o" if curve["discrete"] and len(x) < 60 else None, markersize=2.5)
    if all(curve["discrete"] for _, curve in lines):
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    behind.set(yticks=[], ylim=(0, behind.get_ylim()[1] * 1.6))
    behind.grid(False)
    panel.grid(False)
    panel.set(xlabel="outcome $x$", ylabel="wage $w(x)$", zorder=1, facecolor="none")
    footnote(figure, ["Shaded: the distribution of the outcome under the agent's action."])
    return figure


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


def curve_figure(study: Study, kind: str) -> Figure | None:
    """The `wage`, `agent`, `actions` or `value` figure of a study, from each position's first seed."""
    palette = Palette(study)
    lines = [(style, curve) for style, runs in palette.lines if (curve := runs[0].history.get("curves", {}).get(kind))]
    if not lines:
        return None
    figure = {"wage": wage_figure, "agent": agent_figure, "actions": actions_figure, "value": value_figure}[kind](
        study.name, lines, bool(study.axes)
    )
    palette.add_legend(figure)
    return figure


def optimum_quantities(study: Study) -> list[Quantity]:
    """The entries of a short contract, the action and u1. A long vector is shown by its mean."""
    record = next((run.record for run in study.runs if run.record["t"]), study.runs[0].record)
    same_length = all(len(run.record["t"]) in (0, len(record["t"])) for run in study.runs)

    def entry(key: str, index: int) -> Any:
        return lambda run: run.record[key][index]

    def wage(share: float) -> Any:
        return lambda run: typical_wages(run.record).get(share, np.nan)

    quantities: list[Quantity] = []
    if wages := typical_wages(record):
        quantities += [(f"wage at the {share:.0%} quantile of $x$", wage(share)) for share in wages]
    elif len(record["t"]) <= 4 and same_length:
        quantities += [(symbol(name), entry("t", index)) for index, name in enumerate(contract_names(record))]
    elif "outcomes" not in record:
        quantities.append(("mean of $t$", lambda run: np.mean(run.record["t"])))
    label = "action $a$" if all(len(run.record["a"]) <= 1 for run in study.runs) else "mean action"
    return [
        *quantities,
        (label, lambda run: np.mean(run.record["a"])),
        ("principal's utility $u_1$", lambda run: run.record["u1"]),
    ]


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


def optimum_figure(study: Study) -> Figure:
    """The optimum along a study's one axis. Runs that did not converge are left out, and counted."""
    quantities, palette, cells = optimum_quantities(study), Palette(study), study.cells()
    figure, panels = panel_row(study.name, len(quantities), legend=False)
    positions = list(dict.fromkeys(position for _, position in cells))
    numeric = len(study.axes[0]) == 1 and all(isinstance(x[0][0], int | float) for x in positions)
    place = {position: position[0][0] if numeric else index for index, position in enumerate(positions)}
    errors = [_largest_error(study, name) for name in [*["err_t"] * (len(quantities) - 2), "err_a", "delta_u1"]]
    for panel, (label, value_of), error in zip(panels, quantities, errors, strict=True):
        for variant, dash in palette.dashes.items():
            own = {
                place[x]: [value_of(run) for run in runs if run.record["status"] == "converged"] or [np.nan]
                for (name, x), runs in cells.items()
                if name == variant
            }
            low, middle, high = np.array([(min(seeds), np.median(seeds), max(seeds)) for seeds in own.values()]).T
            panel.plot(
                list(own),
                middle,
                color=COLOURS(0.3),
                linestyle=dash,
                marker="o" if len(own) <= 40 else None,
                markersize=3,
            )
            panel.fill_between(list(own), low, high, color=COLOURS(0.3), alpha=0.2, linewidth=0)
        _keep_flat(panel, error)
        if not numeric:
            ticks = spread_indices(len(positions), 4)
            panel.set_xticks(ticks, [position_label(positions[k]) for k in ticks], fontsize=9)
        elif min(place.values()) > 0 and np.median(list(place.values())) < max(place.values()) / 5:
            panel.set_xscale("log")
        panel.set(xlabel=axis_title(study.axes[0]), ylabel=label)
    palette.add_variants(figure)
    failed = sum(run.record["status"] != "converged" for run in study.runs)
    notes = [f"{failed} run(s) that did not converge are left out."] * bool(failed)
    footnote(
        figure, notes + ["Line: median over seeds; band: their range."] * any(len(runs) > 1 for runs in cells.values())
    )
    return figure
