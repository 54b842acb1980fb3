"""What the terminal shows: a progress bar and a closing table. Users' text is never read as markup."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from contract_lab.core.pay_table import number
from contract_lab.core.progress import showing_progress
from contract_lab.core.variant_text import LISTED_VARIANTS
from contract_lab.reporting.answer_kinds import answer_of
from contract_lab.reporting.grouping import Study, studies
from contract_lab.reporting.stored import Stored
from contract_lab.reporting.tables import (
    SHORT_OF_BUDGET,
    answer_columns,
    described_runs,
    distinct_tables,
    failure_reason,
    is_short_of_budget,
    model_line,
    result_rows,
    table_caption,
    table_rows,
)

LISTED_RUNS, LISTED_MODELS = 12, 3
_FILES = {
    "results.jsonl": "Results",
    "summary.csv": "Table",
    "scenarios.csv": "Rows",
    "types.csv": "Rows",
    "figures": "Figures",
    "report.html": "Report",
}


def _text(value: Any, style: str = "") -> Text:
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(value)), style)


class Progress:
    def __init__(self, folder: Path, total: int, done: int) -> None:
        console = Console(stderr=True)
        console.print(
            _text(f"{'Resuming' if done else 'Writing to'} {folder}: {total - done} of {total} run(s) to solve."),
            soft_wrap=True,
        )
        columns = (progress.TextColumn("{task.description}"), progress.BarColumn(), progress.MofNCompleteColumn())
        self.bar = progress.Progress(
            *columns,
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=console,
            speed_estimate_period=300,
        )
        self.solving = self.bar.add_task("Solving", total=total, completed=done)
        self.drawing = self.bar.add_task("Drawing", visible=False, start=False)
        self.noted: set[str] = set()
        self.total, self.done, self.open = total, float(done), contextlib.ExitStack()

    def __enter__(self) -> Progress:
        self.open.enter_context(self.bar)
        self.open.enter_context(showing_progress(self._describe))
        return self

    def __exit__(self, *details: object) -> None:
        self.open.close()

    def _describe(self) -> str | None:
        """A plain line for a log or a pipe, where the bar is drawn only at the end."""
        if self.bar.console.is_interactive:
            return None
        share = f" ({self.done / self.total:.0%} of the work)" if self.done else ""
        return f"Working: {int(self.done)} of {self.total} run(s) done{share}"

    def solved(self, runs: float) -> None:
        self.done = runs
        self.bar.update(self.solving, completed=runs)

    def drew_one(self, total: int) -> None:
        self.bar.start_task(self.drawing)
        self.bar.update(self.drawing, advance=1, total=total, visible=True)

    def logging(self) -> None:
        if self.bar.console.is_terminal:
            self.bar.add_task("Finishing W&B", total=None)

    def note(self, text: str) -> None:
        if text not in self.noted:
            self.noted.add(text)
            self.bar.console.print(_text(f"Note: {text}", "yellow"), soft_wrap=True)


def closing_table(stored: Stored, folder: Path, tracked: str | None) -> None:
    console = Console()
    console = console if console.is_terminal else Console(width=160)
    records, found = [run.record for run in stored.runs], studies(stored)
    for study in found if len(found) <= LISTED_MODELS else []:
        for solved in distinct_tables(study):
            header, *rows = table_rows(solved)
            console.print(_text(table_caption(solved)), _table(tuple(header), rows))
    if len(records) == 1:
        console.print(_table(None, result_rows(records[0])))
        if own := answer_of(records[0]).own_table(LISTED_VARIANTS):
            caption, (header, *rows) = own
            console.print(_text(caption), _table(tuple(header), rows))
    else:
        _list_runs(console, found)
    edges = sum(bool((record.get("certificate") or {}).get("on_search_edge")) for record in records)
    counts = ", ".join(f"{count} {status}" for status, count in Counter(x["status"] for x in records).most_common())
    places = [("Runs", counts + (f"; {edges} on the edge of a search box" if edges else "")), ("Folder", folder)]
    places += [(label, folder / name) for name, label in _FILES.items() if (folder / name).exists()]
    for label, place in places + ([("W&B", tracked)] if tracked else []):
        console.print(
            _text(f"{label:<8} ", "bold") + _text(place), soft_wrap=True
        )  # unbroken, so that paths can be copied


def _list_runs(console: Console, found: list[Study]) -> None:
    """A few runs in full, and every failure."""
    runs = described_runs(found)
    if len(runs) <= LISTED_RUNS:
        records = [record for _, record in runs]
        columns = {"Status": [x["status"] for x in records]} | answer_columns(records)
        console.print(_table(("Run", *columns), list(zip((name for name, _ in runs), *columns.values(), strict=True))))
    for study in found if len(found) <= LISTED_MODELS else []:
        console.print(_text(model_line(study)), soft_wrap=True)
    if short := [(name, x) for name, x in runs if is_short_of_budget(x)]:
        errors = [(name, number(x["err_t"], 2), number(x["delta_u1"], 2)) for name, x in short]
        console.print(_table(("Left short by the paper's budget", "err_t", "delta_u1"), errors))
        console.print(_text(SHORT_OF_BUDGET), soft_wrap=True)
    if failed := [(name, x) for name, x in runs if x["status"] != "converged" and not is_short_of_budget(x)]:
        traced = any("traceback" in x for _, x in failed)
        listed = [(name, x["status"], *[x.get("traceback", "")] * traced) for name, x in failed]
        console.print(_table(("Failed run", "Status", *["Traceback"] * traced), listed))
        for reason in dict.fromkeys(f"{x['status']}: {failure_reason(x)}" for _, x in failed):
            console.print(_text(reason, "red"), soft_wrap=True)


def line(text: str) -> None:
    Console().print(_text(text), soft_wrap=True)


def _table(header: tuple[str, ...] | None, rows: list[Any]) -> Table:
    table = Table(show_header=header is not None)
    for title in header or ("", ""):
        table.add_column(_text(title), overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    return table
