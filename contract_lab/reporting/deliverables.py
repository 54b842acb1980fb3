"""Write everything that is made from stored results: the table, the figures and the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from contract_lab.reporting.files import write_atomically
from contract_lab.reporting.grouping import Study, studies
from contract_lab.reporting.report import report_page
from contract_lab.reporting.stored import Stored
from contract_lab.reporting.tables import summary_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_outputs(
    stored: Stored,
    folder: Path,
    *,
    figures: bool,
    economics: bool,
    on_progress: Callable[[int, int], None] | None = None,
) -> int:
    """Returns the number of figures drawn."""
    write_atomically(folder / "summary.csv", summary_csv(stored))
    found, images = studies(stored), {}
    for done, study in enumerate(found if figures else [], 1):
        images[study.name] = _draw(study, folder / "figures", economics)
        if on_progress is not None:
            on_progress(done, len(found))
    write_atomically(folder / "report.html", report_page(stored, found, images))
    return sum(map(len, images.values()))


def _draw(study: Study, folder: Path, economics: bool) -> list[bytes]:
    import matplotlib

    from contract_lab.reporting.style import STYLE, render

    images = []
    with matplotlib.rc_context(STYLE):
        for name, figure in _figures(study, economics):
            write_atomically(folder / f"{name}.pdf", render(figure, "pdf"))
            images.append(render(figure, "png"))
            write_atomically(folder / f"{name}.png", images[-1])
    return images


def _figures(study: Study, economics: bool) -> Iterator[tuple[str, Figure]]:
    from contract_lab.reporting.convergence import convergence_figure
    from contract_lab.reporting.economics import curve_figure, optimum_figure, optimum_quantities
    from contract_lab.reporting.heat_maps import final_errors, heat_map_figure, slices

    solved = any(run.record["status"] == "converged" for run in study.runs)
    if len(study.axes) < 2:
        yield study.slug, convergence_figure(study)
        if economics and solved and study.axes:
            yield f"economics/{study.slug}.optimum", optimum_figure(study)
        for kind in ("wage", "agent") if economics else ():
            if figure := curve_figure(study, kind):
                yield f"economics/{study.slug}.{kind}", figure
        return
    for number, (title, cells) in enumerate(slices(study), 1):
        name = study.slug if number == 1 else f"{study.slug}.{number}"
        yield name, heat_map_figure(study, title, cells, final_errors(study), errors=True)
        if economics and solved:
            yield (
                f"economics/{name}.optimum",
                heat_map_figure(study, title, cells, optimum_quantities(study), errors=False),
            )
