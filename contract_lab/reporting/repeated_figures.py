"""The figures of a long-term contract: its value, its policy, and a fan of careers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from contract_lab.reporting.style import (
    COLOURS,
    LEGEND_WIDTH,
    footnote,
    literal,
    panel_row,
    spread_indices,
)

Curve = dict[str, Any]
NAMED_ACTIONS = 8
_PROMISE = "promised utility $v$"


def value_figure(title: str, lines: Sequence[tuple[dict[str, Any], Curve]], legend: bool = False) -> Figure:
    figure, (panel,) = panel_row(title, 1, width=5.2, legend=legend)
    notes = ["Dot: the first promise."]
    for style, curve in lines:
        panel.plot(curve["promise"], curve["value"], **style)
        panel.plot(*curve["at"], "o", color=style["color"], markersize=4.5, zorder=3)
        if part := curve.get("sustainable"):
            panel.plot(part["promise"], part["value"], color=style["color"], lw=6, alpha=0.3, solid_capstyle="butt")
            notes.append("Band: sustainable promises.")
        if part := curve.get("committed"):
            panel.plot(part["promise"], part["value"], color="0.35", linewidth=0.8, dashes=(5, 3), zorder=1.9)
            notes.append("Dashed: full commitment.")
    panel.set(xlabel=_PROMISE, ylabel="principal's value $V(v)$")
    footnote(figure, notes)
    return figure


def policy_figure(title: str, curve: Curve) -> Figure:
    """The action, the wages and the next promises of the first date."""
    figure, (actions, wages, following) = panel_row(title, 3)
    promise, action = np.array(curve["promise"]), np.array(curve["action"], dtype=float)
    actions.plot(promise, action, "s", color=COLOURS(0.3), markersize=1.5)
    taken = np.unique(action[~np.isnan(action)]).astype(int)
    ticks = taken[spread_indices(len(taken), NAMED_ACTIONS)] if len(taken) else taken
    names = curve.get("actions")  # older results stored none
    actions.set_yticks(ticks, [literal(names[tick], 7) if names else str(tick) for tick in ticks])
    for index, outcome in enumerate(curve.get("labels") or [f"{x:g}" for x in curve["outcomes"]]):
        colour = COLOURS(index / max(1, len(curve["outcomes"]) - 1))
        wages.plot(promise, np.array(curve["wage"][index], dtype=float), color=colour, label=literal(outcome, 14))
        following.plot(promise, np.array(curve["next_promise"][index], dtype=float) - promise, color=colour)
    for panel, label in ((actions, "action"), (wages, "wage"), (following, "change in the promise")):
        panel.axvline(curve["at"], color="black", linewidth=0.9, linestyle=(0, (1, 3)))
        shade = {"color": "0.5", "alpha": 0.2, "linewidth": 0, "transform": panel.get_xaxis_transform()}
        half = (promise[1] - promise[0]) / 2
        panel.fill_between((promise[:, None] + [-half, half]).ravel(), 0, 1, np.isnan(action).repeat(2), **shade)
        panel.set(xlabel=_PROMISE, ylabel=label)
    left = 1 - (LEGEND_WIDTH - 0.05) / figure.get_figwidth()
    figure.legend(title="outcome $x$", loc="center left", bbox_to_anchor=(left, 0.53))
    footnote(
        figure, ["Dotted: the first promise."] + ["Grey: a lottery between actions."] * bool(np.isnan(action).any())
    )
    return figure


def careers_figure(title: str, curve: Curve) -> Figure:
    figure, panels = panel_row(title, 2, width=3.8, legend=False)
    for panel, name, label in zip(panels, ("wage", "promise"), ("wage", _PROMISE), strict=True):
        lowest, low, middle, high, highest = curve[name]
        dates = np.arange(len(middle))
        for band in ((lowest, highest), (low, high)):
            panel.fill_between(dates, *band, color=COLOURS(0.3), alpha=0.2, linewidth=0)
        for career in curve["examples"][name]:
            panel.plot(dates, career, color="0.35", linewidth=0.5)
        panel.plot(dates, middle, color=COLOURS(0.3), linewidth=1.8, marker="o" if len(dates) < 6 else None)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.set(xlabel="date", ylabel=label)
    footnote(figure, [f"{curve['careers']:,} careers: the median, the middle 50% and 90%, and three examples."])
    return figure
