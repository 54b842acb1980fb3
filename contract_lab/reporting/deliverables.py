"""Write everything that is made from stored results: the table, the figures and the report."""

from __future__ import annotations

from pathlib import Path

from contract_lab.reporting.files import write_atomically
from contract_lab.reporting.grouping import studies
from contract_lab.reporting.painter import Painter
from contract_lab.reporting.report import report_page
from contract_lab.reporting.stored import Stored
from contract_lab.reporting.tables import spreadsheets


def write_outputs(stored: Stored, folder: Path, painter: Painter) -> int:
    """Returns the number of figures drawn."""
    found = studies(stored)
    for study in found:
        painter.start(study)
    for name, text in spreadsheets(stored).items():
        write_atomically(folder / name, text)
    drawn = painter.finish(found)
    write_atomically(folder / "report.html", report_page(stored, found, drawn))
    return sum(len(paths) for kinds in drawn.values() for paths in kinds.values())
