"""Two axes of a sweep, as heat maps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from contract_lab.core.stored_format import METRICS
from contract_lab.reporting.convergence import ABSOLUTE, RELATIVE, RESOLUTION, is_absolute
from contract_lab.reporting.grouping import Position, Study, order_key
from contract_lab.reporting.quantities import Quantity
from contract_lab.reporting.stored import Run
from contract_lab.reporting.style import axis_title, footnote, literal, panel_row, position_label, spread_indices
from contract_lab.reporting.tables import NO_REFERENCE, known_error, proved_gap, shown

Slice = dict[tuple[Position, ...], list[Run]]
MAX_SLICES = 12


def slices(study: Study) -> Iterator[tuple[str, Slice]]:
    """The first two axes, for each variant and each position along any further axes."""
    found: dict[str, Slice] = {}
    for (variant, position), runs in study.cells().items():
        rest = [
            f"{name}={shown(x)}"
            for axis, along in zip(study.axes[2:], position[2:], strict=True)
            for name, x in zip(axis, along, strict=True)
        ]
        found.setdefault(" ".join(filter(None, [study.name, variant, *rest])), {})[position[:2]] = runs
    yield from list(found.items())[:MAX_SLICES]


def final_errors(study: Study) -> list[Quantity]:
    """Those that any run knows. A panel is absolute throughout if any of its references is zero."""

    def quantity(metric: str) -> Quantity:
        absolute = any(is_absolute(run, metric) for run in study.runs)
        key = f"abs_{metric}" if absolute else metric
        return Quantity((ABSOLUTE if absolute else RELATIVE)[metric], {"": lambda record: known_error(record, key)})

    every = [*map(quantity, METRICS), Quantity("gap between the bounds on $u_1$", {"": proved_gap})]
    return [x for x in every if any(x.series[""](run.record) is not None for run in study.runs)] or every[:1]


def heat_map_figure(study: Study, title: str, cells: Slice, quantities: list[Quantity], errors: bool) -> Figure:
    along = [sorted({position[k] for position in cells}, key=order_key) for k in range(2)]
    places = [{position: index for index, position in enumerate(axis)} for axis in along]
    maps = [(x, ", ".join(filter(None, [x.label, name])), read) for x in quantities for name, read in x.series.items()]
    figure, panels = panel_row(title, len(maps), width=3.5, legend=False, gap=1.2)
    failed = [key for key, runs in cells.items() if any(run.record["status"] != "converged" for run in runs)]
    for panel, (quantity, label, read) in zip(panels, maps, strict=True):
        grid = np.full((len(along[1]), len(along[0])), np.nan)
        for (x, y), runs in cells.items():
            values = [read(run.record) for run in runs if errors or run.record["status"] == "converged"]
            if values := [value for value in values if value is not None]:
                grid[places[1][y], places[0][x]] = np.median(values)
        norm = None
        if errors:
            grid = np.maximum(grid, RESOLUTION)
            powers = np.log10(grid[np.isfinite(grid)]) if np.isfinite(grid).any() else np.zeros(1)
            norm = LogNorm(10 ** np.floor(powers.min()), 10 ** max(np.ceil(powers.max()), np.floor(powers.min()) + 2))
        image = panel.imshow(grid, origin="lower", aspect="auto", norm=norm, interpolation="nearest")
        if errors and np.isnan(grid).all():
            panel.text(0.5, 0.5, NO_REFERENCE, ha="center", color="0.4", transform=panel.transAxes)
        else:
            bar = figure.colorbar(image, ax=panel, fraction=0.05, pad=0.03)
            bar.ax.tick_params(labelsize=9)
            if quantity.levels:
                bar.set_ticks(list(quantity.levels), labels=[literal(x, 8) for x in quantity.levels.values()])
        panel.plot([places[0][x] for x, _ in failed], [places[1][y] for _, y in failed], "x", color="crimson")
        for axis, positions in zip((panel.xaxis, panel.yaxis), along, strict=True):
            ticks = spread_indices(len(positions), 4)
            axis.set_ticks(ticks, [position_label([positions[k]]) for k in ticks], fontsize=9)
        panel.set(xlabel=axis_title(study.axes[0]), ylabel=axis_title(study.axes[1]))
        panel.set_title(label, pad=4, loc="right")
        panel.grid(False)
    notes = [r"Final errors; those below $10^{-16}$ are drawn at it.", f"Blank: {NO_REFERENCE}."] * errors
    notes += ["×: did not converge."] * bool(failed)
    footnote(figure, notes + ["Median over seeds."] * any(len(runs) > 1 for runs in cells.values()))
    return figure
