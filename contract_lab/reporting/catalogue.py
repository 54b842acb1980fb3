"""The kinds of figure that a study can have. A new kind is a function and a line in `KINDS`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from contract_lab.reporting.convergence import convergence_figure
from contract_lab.reporting.economics import curve_figure, optimum_figure
from contract_lab.reporting.files import write_atomically
from contract_lab.reporting.game_figures import deviations_figure, profiles_figure
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.heat_maps import final_errors, heat_map_figure, slices
from contract_lab.reporting.main_figure import answer_figure
from contract_lab.reporting.quantities import optimum_quantities
from contract_lab.reporting.repeated_figures import careers_figure, policy_figure
from contract_lab.reporting.stored import Run
from contract_lab.reporting.style import STYLE, position_label, render, spread_indices
from contract_lab.reporting.tables import has_convergence
from contract_lab.reporting.variant_figures import scenarios_figure, tariff_figure, types_figure

Named = Iterator[tuple[str, Figure]]  # each under its path in figures/, with no suffix
RUNS_DRAWN = 3  # of a sweep, for the figures that hold one run


def draw(study: Study, kind: str, folder: Path) -> list[Path]:
    """Write the study's figures of one kind as PDF and PNG, and return the PNGs: none if it does not apply."""
    paths = []
    with matplotlib.rc_context(STYLE):
        for name, figure in KINDS[kind](study):
            write_atomically(folder / f"{name}.pdf", render(figure, "pdf"))
            paths.append(folder / f"{name}.png")
            write_atomically(paths[-1], render(figure, "png"))
    return paths


def _slice_name(study: Study, number: int) -> str:
    return study.slug if number == 1 else f"{study.slug}.{number}"


def _convergence(study: Study) -> Named:
    if len(study.axes) < 2:
        yield study.slug, convergence_figure(study) if has_convergence(study) else answer_figure(study)
        return
    for number, (title, cells) in enumerate(slices(study), 1):
        yield _slice_name(study, number), heat_map_figure(study, title, cells, final_errors(study), errors=True)


def _optimum(study: Study) -> Named:
    if not study.axes or all(run.record["status"] != "converged" for run in study.runs):
        return
    if len(study.axes) == 1:
        yield f"economics/{study.slug}.optimum", optimum_figure(study)
        return
    for number, (title, cells) in enumerate(slices(study), 1):
        figure = heat_map_figure(study, title, cells, optimum_quantities(study), errors=False)
        yield f"economics/{_slice_name(study, number)}.optimum", figure


def _along_one_axis(kind: str, make: Callable[[Study], Figure | None]) -> Callable[[Study], Named]:
    def figures(study: Study) -> Named:
        if len(study.axes) < 2 and (figure := make(study)):
            yield f"economics/{study.slug}.{kind}", figure

    return figures


def _of_some_runs(
    kind: str, make: Callable[[str, Any], Figure | None], read: Callable[[Run, str], Any]
) -> Callable[[Study], Named]:
    """One figure each for the first, middle and last of a study's runs in which `read` finds something."""

    def figures(study: Study) -> Named:
        found = [(position, part) for (_, position), runs in study.cells().items() if (part := read(runs[0], kind))]
        names = ", ".join(name for axis in study.axes for name in axis)
        for number, index in enumerate(spread_indices(len(found), RUNS_DRAWN) if found else ()):
            position, part = found[index]
            if figure := make(f"{study.name}: {names} = {position_label(position)}" if names else study.name, part):
                yield f"economics/{study.slug}.{kind}{f'.{number + 1}' * bool(number)}", figure

    return figures


def _curve(run: Run, kind: str) -> Any:
    return run.history.get("curves", {}).get(kind)


def _converged_record(run: Run, kind: str) -> Any:
    return run.record if run.record["status"] == "converged" else None


KINDS: dict[str, Callable[[Study], Named]] = {
    "convergence": _convergence,
    "optimum": _optimum,
    "wage": _along_one_axis("wage", functools.partial(curve_figure, kind="wage")),
    "agent": _along_one_axis("agent", functools.partial(curve_figure, kind="agent")),
    "actions": _along_one_axis("actions", functools.partial(curve_figure, kind="actions")),
    "agents": _along_one_axis("agents", profiles_figure),
    "deviations": _along_one_axis("deviations", deviations_figure),
    "principals": _along_one_axis("principals", functools.partial(curve_figure, kind="principals")),
    "value": _along_one_axis("value", functools.partial(curve_figure, kind="value")),
    "policy": _of_some_runs("policy", policy_figure, _curve),
    "careers": _of_some_runs("careers", careers_figure, _curve),
    "types": _of_some_runs("types", types_figure, _converged_record),
    "tariff": _of_some_runs("tariff", tariff_figure, _converged_record),
    "scenarios": _of_some_runs("scenarios", scenarios_figure, _converged_record),
}
