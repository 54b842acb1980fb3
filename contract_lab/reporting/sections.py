"""What the report says of one sweep, in the order in which an economist asks. Each section returns HTML, or nothing."""

from __future__ import annotations

import base64
from collections.abc import Callable, Sequence
from html import escape

from contract_lab.core.certificate import html_table
from contract_lab.core.pay_table import number
from contract_lab.core.stored_format import METRICS, Record
from contract_lab.reporting.answer_kinds import answer_of
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.painter import Drawn
from contract_lab.reporting.stored import Run
from contract_lab.reporting.tables import (
    AGAINST_REFERENCE,
    NO_REFERENCE,
    agency_cost,
    answer_columns,
    describe,
    distinct_tables,
    has_convergence,
    is_own_reference,
    model_line,
    parameters,
    proved_gap,
    result_rows,
    shown,
    table_caption,
    table_rows,
)

MAX_ROWS = 300  # of each sweep; summary.csv has them all
MAX_OWN_TABLES, MAX_OWN_ROWS = 24, 40  # scenarios.csv and types.csv have them all
_FURTHER_COLUMNS = {"Agency cost": (agency_cost, 7), "Proved gap in u1": (proved_gap, 2)}  # with their digits


def cells(texts: Sequence[str], tag: str = "td") -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def table(header: Sequence[str], rows: Sequence[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in [cells(header, "th"), *rows])
    return f'<div class="scroll"><table>{body}</table></div>'


def aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'


def _model(study: Study, drawn: Drawn) -> str:
    return f'<p class="model">{escape(model_line(study))}</p>'


def _tables(study: Study, drawn: Drawn) -> str:
    parts = []
    for solved in distinct_tables(study):
        header, *rows = table_rows(solved)
        parts.append(f"<h3>{table_caption(solved)}</h3>{table(header, [cells(row) for row in rows])}")
    return "".join(parts)


def _answer(study: Study, drawn: Drawn) -> str:
    """A study with no convergence to show has its wages, or each agent's action, in the main figure."""
    in_main_figure = not has_convergence(study) and len(study.axes) < 2
    answer = {"convergence": "the answer"} if in_main_figure else {"wage": "the wage", "agents": "each agent"}
    return _figures(**answer, agent="the agent's choice", actions="each action")(study, drawn)


def _images(study: Study, drawn: Drawn, *kinds: str) -> str:
    encoded = [(kind, base64.b64encode(path.read_bytes()).decode()) for kind in kinds for path in drawn.get(kind, [])]
    return "".join(f'<img alt="{escape(study.name)}: {kind}" src="data:image/png;base64,{x}">' for kind, x in encoded)


def _figures(**titles: str) -> Callable[[Study, Drawn], str]:
    """A section of these kinds of figure, headed by the titles of those that the study has."""

    def section(study: Study, drawn: Drawn) -> str:
        heading = " and ".join(title for kind, title in titles.items() if drawn.get(kind)).capitalize()
        return heading and f"<h3>{heading}</h3>{_images(study, drawn, *titles)}"

    return section


def _results(study: Study, drawn: Drawn) -> str:
    records = [run.record for run in study.runs[:MAX_ROWS]]
    columns = answer_columns(records)
    for title, (read, digits) in _FURTHER_COLUMNS.items():
        if any(read(record) is not None for record in records):
            columns[title] = [number(read(record), digits) for record in records]
    header, places = _places(study)
    rows = [
        place + cells(texts) + _status(record)
        for place, record, *texts in zip(places, records, *columns.values(), strict=True)
    ]
    more = aside(f"The first {MAX_ROWS} of {len(study.runs)} runs; summary.csv has them all.")
    body = table([*header, *columns, "Status (open for the certificate)"], rows)
    return f"<h3>Results</h3>{body}{more * (len(study.runs) > MAX_ROWS)}"


def _own_tables(study: Study, drawn: Drawn) -> str:
    """One for each run whose answer has one. Those of a sweep are folded."""
    runs = study.runs[:MAX_OWN_TABLES]
    parts: list[str] = []
    for run in runs:
        if found := answer_of(run.record).own_table(MAX_OWN_ROWS):
            caption, (header, *rows) = found
            body = table(header, [cells(row) for row in rows])
            folded = f"<details><summary>{escape(describe(run.record))}</summary>{body}</details>"
            parts += [f"<h3>{escape(caption)}</h3>"] * (not parts) + [folded if len(runs) > 1 else body]
    more = aside(f"The first {MAX_OWN_TABLES} of {len(study.runs)} runs.")
    return "".join(parts) + more * (bool(parts) and len(study.runs) > MAX_OWN_TABLES)


def _places(study: Study) -> tuple[list[str], list[str]]:
    """The headings and each row's cells for what tells the runs apart."""
    names = [name for axis in study.axes for name in axis]
    runs = study.runs[:MAX_ROWS]
    columns = {name: [shown(parameters(run.record).get(name)) for run in runs] for name in names}
    if len({run.record["seed"] for run in study.runs}) > 1:
        columns["Seed"] = [str(run.record["seed"]) for run in runs]
    if any(study.variants):
        columns["Method"] = study.variants
    return list(columns), [cells([column[row] for column in columns.values()]) for row in range(len(runs))]


def _status(record: Record) -> str:
    edge = " (on the search box's edge)" if (record.get("certificate") or {}).get("on_search_edge") else ""
    summary = (
        f'<summary class="{"" if record["status"] == "converged" else "failed"}">{escape(record["status"] + edge)}'
    )
    return f"<td><details>{summary}</summary>{html_table(result_rows(record)[1:])}</details></td>"


def _convergence(study: Study, drawn: Drawn) -> str:
    if not has_convergence(study):
        return ""
    header, places = _places(study)
    runs = study.runs[:MAX_ROWS]
    rows = [place + _errors(run) for place, run in zip(places, runs, strict=True)]
    absolute = aside("An error marked abs is absolute, because its reference is 0.")
    errors = table([*header, "Reference", *METRICS], rows) + absolute * any(
        x.record.get("zero_reference") for x in runs
    )
    return f"<h3>Convergence</h3>{_images(study, drawn, 'convergence')}{errors}"


def _errors(run: Run) -> str:
    """A run that is its own reference has only the agent's gain from deviating to show."""
    record = run.record
    if is_own_reference(record):
        others = [_error(record, name) for name in METRICS if name not in AGAINST_REFERENCE]
        return f'<td colspan="{1 + len(AGAINST_REFERENCE)}">{NO_REFERENCE}</td>{cells(others)}'
    kind = (record.get("reference") or {}).get("kind", "none").replace("certificate", "newton solver")
    return cells([kind.replace("_", " "), *(_error(record, name) for name in METRICS)])


def _error(record: Record, metric: str) -> str:
    absolute = metric in record.get("zero_reference", [])
    value = record[f"abs_{metric}" if absolute else metric]
    return "n/a" if value is None else (f"{value:.1e}" if value else "0") + "\N{NO-BREAK SPACE}abs" * absolute


SECTIONS: tuple[Callable[[Study, Drawn], str], ...] = (
    _model,
    _tables,
    _figures(optimum="the optimum"),
    _answer,
    _figures(types="each type", tariff="the tariff", scenarios="each scenario"),
    _figures(deviations="each agent's choice"),
    _figures(principals="each principal's choice"),
    _figures(value="the value of a promise"),
    _figures(policy="the policy", careers="careers"),
    _results,
    _own_tables,
    _convergence,
)
