"""The main figure of a study that has no convergence to show: the answer, and the evidence that it is the best."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from contract_lab.reporting.convergence import RESOLUTION, scale_errors
from contract_lab.reporting.game_figures import by_agent, draw_profiles, solved_games
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.style import Palette, footnote, panel_row
from contract_lab.reporting.tables import proved_gap
from contract_lab.reporting.variant_figures import draw_leading_columns, leading_columns
from contract_lab.reporting.wage_figures import WAGE_WIDTH, draw_wages


def answer_figure(study: Study) -> Figure:
    palette = Palette(study)
    count, draw = _economics(palette)
    figure, panels = panel_row(study.name, count + 1, width=WAGE_WIDTH if count else 5.2, legend=bool(study.axes))
    footnote(figure, (draw(panels[:-1]) or []) + _draw_evidence(panels[-1], palette))
    palette.add_legend(figure)
    return figure


def _economics(palette: Palette) -> tuple[int, Callable[[Sequence[Axes]], list[str] | None]]:
    """How many panels the answer takes, and what draws them and returns any notes."""
    if wages := palette.curves("wage"):
        return 2, lambda panels: draw_wages(panels[0], panels[1], wages)
    if tabled := [(style, runs[0].record) for style, runs in palette.lines if leading_columns(runs[0].record)]:
        return len(leading_columns(tabled[0][1])), lambda panels: draw_leading_columns(panels, tabled)
    if games := solved_games(palette):
        return len(by_agent(games)), lambda panels: draw_profiles(panels, games)
    return 0, lambda panels: None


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
