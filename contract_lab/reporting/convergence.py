"""The paper's figure: four metrics against the outer step, with a line for each swept value."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from contract_lab.core.stored_format import METRICS
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.stored import Run
from contract_lab.reporting.style import MAX_LINES, Palette, footnote, panel_row
from contract_lab.reporting.tables import AGAINST_REFERENCE, is_own_reference

RELATIVE = dict(zip(METRICS, (r"$\mathrm{err}_a$", r"$\mathrm{err}_t$", r"$\Delta u_1$", r"$\Delta u_2$"), strict=True))
_GAPS = (r"$\Vert a-a^\star\Vert$", r"$\Vert t-t^\star\Vert$", r"$|u_1-u_1^\star|$", r"$|u_2-u_2^\star(t)|$")
ABSOLUTE = {name: f"{gap} (absolute)" for name, gap in zip(METRICS, _GAPS, strict=True)}
_MEASURED = dict(zip(AGAINST_REFERENCE, ("a", "t", "u_1"), strict=True))
RESOLUTION = 1e-16  # anything smaller is rounding


def is_absolute(run: Run, metric: str) -> bool:
    return metric in run.record.get("zero_reference", [])


def is_unmeasured(run: Run, metric: str) -> bool:
    return metric in AGAINST_REFERENCE and is_own_reference(run.record)


def convergence_figure(study: Study) -> Figure:
    palette = Palette(study)
    metrics = [metric for metric in METRICS if len(_finite_values(_lines(palette, metric)))] or METRICS[-1:]
    figure, panels = panel_row(study.name, len(metrics))
    notes: list[str] = []
    for panel, metric in zip(panels, metrics, strict=True):
        notes += _draw_panel(panel, palette, metric)
    if any(len(runs) > 1 for _, runs in palette.lines):
        notes.append("Lines: median over seeds; bands: their range.")
    if palette.total > MAX_LINES:
        notes.append(f"{MAX_LINES} of {palette.total} values drawn.")
    palette.add_legend(figure)
    footnote(figure, notes)
    return figure


def _series(runs: list[Run], metric: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Steps, and values [seeds, steps]. A run that has ended keeps its last value."""
    histories = [(run.history["metrics"], is_absolute(run, metric)) for run in runs if "metrics" in run.history]
    if not histories:
        return None
    steps = np.unique(np.concatenate([history["step"] for history, _ in histories]))
    values = [
        np.array(history[f"abs_{metric}" if absolute else metric], dtype=float)[
            np.maximum(np.searchsorted(history["step"], steps, side="right") - 1, 0)
        ]
        for history, absolute in histories
    ]
    return steps, np.stack(values)


def _lines(palette: Palette, metric: str) -> list[tuple[dict[str, Any], list[Run], tuple[np.ndarray, np.ndarray]]]:
    return [(style, runs, series) for style, runs in palette.lines if (series := _series(runs, metric))]


def _finite_values(lines: list[Any]) -> np.ndarray:
    values = np.concatenate([np.zeros(0), *(series[1].ravel() for _, _, series in lines)])
    return values[np.isfinite(values)]


def _draw_panel(panel: Any, palette: Palette, metric: str) -> list[str]:
    lines = _lines(palette, metric)
    own, values = [is_unmeasured(runs[0], metric) for _, runs, _ in lines], _finite_values(lines)
    if not len(values):
        panel.set_axis_off()
        return ["No run has an error to show."]
    floor = scale_errors(panel, values)
    _scale_steps(panel, max(int(series[0][-1]) for _, _, series in lines))
    absolute = [is_absolute(runs[0], metric) for _, runs, _ in lines]
    notes = []
    for (style, runs, (steps, seeds)), hollow in zip(lines, absolute, strict=True):
        seeds = np.where(seeds < RESOLUTION, floor, seeds)
        middle = np.median(seeds, 0)
        marks = {"marker": "o", "markersize": 2.5} if len(steps) <= 30 else {}
        if hollow and not all(absolute):
            marks = {"marker": "s", "markersize": 4.5, "markerfacecolor": "white", "markevery": max(1, len(steps) // 8)}
            notes.append("Open squares: absolute error, where the reference is 0.")
        if steps.tolist() == [0]:
            notes.append("A lone point: the search's start was already the answer.")
        panel.plot(steps, middle, **style, **marks)
        if len(seeds) > 1:
            panel.fill_between(steps, seeds.min(0), seeds.max(0), color=style["color"], alpha=0.18, linewidth=0)
        if any(run.record["status"] != "converged" for run in runs):
            panel.plot(steps[-1:], middle[-1:], "x", color="black", markersize=6)
            notes.append("×: did not converge.")
    panel.set(xlabel="outer step", ylabel=(ABSOLUTE if all(absolute) else RELATIVE)[metric])
    if all(own):
        panel.set_ylabel(f"${_MEASURED[metric]}$: distance to the final answer", fontsize=10)
    if any(own):
        notes.append("No independent reference." if all(own) else "Some lines: the distance to the final answer.")
    if all(absolute):
        notes.append("Absolute error is shown where the reference is 0.")
    if (values < RESOLUTION).any():
        notes.append(r"The level 0 holds exact zeros and values below $10^{-16}$.")
    return notes


def scale_errors(panel: Any, values: np.ndarray) -> float:
    """A log axis with a level of its own for zero, which is returned."""
    positive = values[values >= RESOLUTION]
    low = math.floor(math.log10(positive.min())) if len(positive) else -16
    high = min(max(math.ceil(math.log10(positive.max())), low + 1, -2), 250) if len(positive) else 0
    stride = max(1, math.ceil((high - low) / 5))
    powers = list(range(high, low - 1, -stride))
    ticks, labels = [10.0**power for power in powers], [f"$10^{{{power}}}$" for power in powers]
    floor, pad = 10.0 ** (low - 0.7 * stride), 10.0 ** (0.2 * stride)
    has_zero = len(positive) < len(values)
    if has_zero:
        panel.axhline(floor * pad**1.6, color="0.6", linewidth=0.6, linestyle=(0, (2, 3)))
    panel.set_yscale("log")
    panel.set_ylim((floor if has_zero else 10.0**low) / pad, 10.0**high * pad)
    panel.set_yticks(ticks + [floor] * has_zero, labels + ["0"] * has_zero)
    panel.yaxis.set_minor_locator(NullLocator())
    return floor


def _scale_steps(panel: Any, last: int) -> None:
    """Logarithmic from step 1, with the start just before it."""
    last = max(last, 2)
    decades = math.log10(last)
    panel.set_xscale("symlog", linthresh=1, linscale=max(0.25, decades / 9))
    if last <= 100:
        ticks = [tick for tick in (0, 1, 2, 5, 10, 20, 50, 100) if tick <= last]
        panel.set_xticks(ticks, [str(tick) for tick in ticks])
    else:
        powers = range(0, int(decades) + 1, 1 if decades < 5.5 else 2)
        panel.set_xticks([0, *(10**power for power in powers)], ["0", *(f"$10^{{{power}}}$" for power in powers)])
    panel.set_xlim(-0.15, last * 10 ** (decades / 25))
    panel.xaxis.set_minor_locator(NullLocator())
