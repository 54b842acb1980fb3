"""Stored runs as rows: for the spreadsheet, the terminal and the report."""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import chain
from typing import Any

from contract_lab.core.pay_table import SOLVED_TO, number, other_optimum_row, zeroed
from contract_lab.core.status import Status
from contract_lab.core.stored_format import METRICS, Record
from contract_lab.reporting.answer_kinds import answer_of
from contract_lab.reporting.grouping import Study, flattened
from contract_lab.reporting.stored import Stored

MAX_TABLES = 3
_CERTIFIED = ("first_order_approach_holds", "identified", "deviation_gain", "principal_stationarity", "upper_bound")
AGAINST_REFERENCE = ("err_a", "err_t", "delta_u1")  # delta_u2 is measured against the agent's best response
NO_REFERENCE = "no independent reference"
SHORT_OF_BUDGET = (
    "The paper's algorithm takes a fixed number of steps, and these runs had not reached an optimum by the last "
    "(budget_spent). Raise solver.outer_steps, or use solver=newton."
)
_IN_THE_TABLE = ("probabilities", "rewards", "costs", "labels", "outcome_labels")
_OF_THE_FILE = ("file", "decimal", "header", "encoding")


def shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value[:4]))}{', ...' if len(value) > 4 else ''}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def describe(record: Record) -> str:
    """Which run this is, in a few words."""
    where = [f"{name}={shown(value)}" for axis in record["axes"] for name, value in axis.items()]
    return " ".join([record["sweep"] or record["environment"], *where, f"seed={record['seed']}"])


def described_runs(found: Sequence[Study]) -> list[tuple[str, Record]]:
    """Each run under a description that also has what differs between the jobs of a multirun."""
    runs = []
    for study in found:
        for run, variant in zip(study.runs, study.variants, strict=True):
            own, values = {name for axis in run.record["axes"] for name in axis}, parameters(run.record)
            more = [f"{name}={shown(values.get(name))}" for axis in study.axes for name in axis if name not in own]
            runs.append((" ".join(filter(None, [describe(run.record), *more, variant])), run.record))
    return runs


def parameters(record: Record) -> dict[str, Any]:
    """Every parameter that the run used, by dotted name: those of its config, then defaults that it left unsaid."""
    return flattened(record["params"]) | record.get("defaults", {})


def listed_parameters(values: dict[str, Any], record: Record) -> str:
    """Where the record has a table, that stands for the keys from which it was made."""
    values = answer_of(record).stated_parameters(values)
    if "table" in record:
        unused = [name for name in _OF_THE_FILE if values.get(name) is None]
        values = {name: value for name, value in values.items() if name not in (*_IN_THE_TABLE, *unused)}
    return ", ".join(f"{name.removesuffix('.name')}={_as_in_yaml(value)}" for name, value in values.items())


def _as_in_yaml(value: Any) -> str:
    return json.dumps(value) if value is None or isinstance(value, bool) else shown(value)


def table_rows(table: dict[str, Any]) -> list[list[str]]:
    """A finite model's table as text, headings first."""
    chances, costs, rewards = table["probabilities"], table["costs"], table["rewards"]
    actions = table["labels"] or [str(row) for row in range(len(costs))]
    outcomes = table["outcome_labels"] or [f"x = {column}" for column in range(len(rewards))]
    rows = [["Action", "Cost", *(f"Chance of {name}" for name in outcomes)]]
    rows += [[name, number(cost), *map(number, row)] for name, cost, row in zip(actions, costs, chances, strict=True)]
    return [*rows, ["Reward", "", *map(number, rewards)]]


def table_caption(table: dict[str, Any]) -> str:
    kept = [len(table["costs"]), len(table["rewards"])]
    part = ": the first {} of {} actions, and {} of {} outcomes".format(*chain(*zip(kept, table["shape"], strict=True)))
    title = "The table, before a scenario or a type changes it" if "varied" in table else "The table that was solved"
    return title + part * (kept != table["shape"])


def distinct_tables(study: Study) -> list[dict[str, Any]]:
    """The first few, where a sweep varies the table."""
    tables = {repr(run.record["table"]): run.record["table"] for run in study.runs if "table" in run.record}
    return list(tables.values())[:MAX_TABLES]


def model_line(study: Study) -> str:
    """The model, what moves, and every parameter that is held."""
    first = study.runs[0]
    name, values = first.record["environment"], [parameters(run.record) for run in study.runs]
    held = {key: value for key, value in values[0].items() if all(other.get(key) == value for other in values)}
    moving = [key for key in values[0] if key not in held]
    summary = first.job.manifest.get("models", {}).get(name)
    parts = [f"{name}: {summary.rstrip('.')}." if summary else f"{name}."]
    parts += [f"Varied: {', '.join(moving)}."] * bool(moving)
    parts += [f"Parameters: {listed_parameters(held, first.record)}."] * bool(held)
    return " ".join(parts)


def is_own_reference(record: Record) -> bool:
    """Such a run's errors are distances to its own final answer, and are 0 at the end whatever the truth."""
    return record["solver"] != "paper" and (record.get("reference") or {}).get("kind") == "certificate"


def has_convergence(study: Study) -> bool:
    """Whether any run has a reference to be measured against, or else a path to its own final answer."""
    return any(
        len(run.history.get("metrics", {}).get("step", ())) > 1 or known_error(run.record, "err_t") is not None
        for run in study.runs
    )


def known_error(record: Record, metric: str) -> float | None:
    """A metric or its absolute form, or None where there is nothing to measure it against."""
    return None if metric.removeprefix("abs_") in AGAINST_REFERENCE and is_own_reference(record) else record.get(metric)


def proved_gap(record: Record) -> float | None:
    """By how much u1 can at most fall short of the best, where an upper bound is proved."""
    certificate = record.get("certificate") or {}
    lower, upper = certificate.get("lower_bound"), certificate.get("upper_bound")
    if lower is None and record["status"] == "converged":
        lower = record["u1"]
    return None if lower is None or upper is None else max(upper - lower, 0.0)


def answer_columns(records: Sequence[Record]) -> dict[str, list[str]]:
    """The answers of several runs as a column of text under each heading. One that no run fills is left out."""
    answers = [answer_of(record) for record in records]
    headings = {answer.contract_heading() for answer in answers if answer.record["t"]}
    contract = headings.pop() if len(headings) == 1 else "Contract t"
    rows = [{contract: x.contract_cell(), "Action a": x.action_cell()} | x.utility_cells() for x in answers]
    columns = {title: [row.get(title, "n/a") for row in rows] for title in dict.fromkeys(chain(*rows))}
    return {title: cells for title, cells in columns.items() if set(cells) != {"n/a"}}


def agency_cost(record: Record) -> float | None:
    return zeroed([record.get("agency_cost")], [record["u1"]], SOLVED_TO)[0]


def is_short_of_budget(record: Record) -> bool:
    """The paper's solver takes a fixed number of steps, so a run that needs more is a finding about the method."""
    return record["solver"] == "paper" and record["status"] == Status.BUDGET_SPENT


def failure_reason(record: Record) -> str:
    return record.get("error") or (record.get("certificate") or {}).get("remedy") or Status(record["status"]).remedy


def result_rows(record: Record) -> list[tuple[str, str]]:
    """One run's answer and certificate as (label, text)."""
    status = record["status"]
    rows = [
        ("Run", describe(record)),
        ("Status", status if status == "converged" else f"{status}. {failure_reason(record)}"),
        ("Parameters", listed_parameters(parameters(record), record) or "none"),
    ]
    if "certificate" not in record:
        return [*rows, ("Traceback", record.get("traceback", ""))]
    answer = answer_of(record)
    rows += answer.rows()
    if "agency_cost" in record:
        rows += [("First-best u1", number(record["first_best"]["u1"])), ("Agency cost", number(agency_cost(record)))]
    for name, slopes in record.get("statics", {}).items():
        rows.append((f"Derivatives in {name}", "; ".join(f"{key}: {shown(value)}" for key, value in slopes.items())))
    rows += [other_optimum_row(x["u1"], x.get("t", []), record["u1"], record["t"]) for x in record["local_optima"][1:4]]
    return rows + answer.certificate_rows() + [("Note", note) for note in record["notes"]]


def flat_row(record: Record) -> dict[str, Any]:
    row = {name: record[name] for name in ("run", "sweep", "environment", "solver", "seed", "status")}
    row |= {f"params.{name}": shown(x) if isinstance(x, list) else x for name, x in parameters(record).items()}
    row |= answer_of(record).columns() | {"agency_cost": record.get("agency_cost")}
    row |= {prefix + name: known_error(record, prefix + name) for prefix in ("", "abs_") for name in METRICS}
    row["zero_reference"] = " ".join(record.get("zero_reference", []))
    row["reference"] = (record.get("reference") or {}).get("kind")
    certificate = record.get("certificate", {})
    row |= {name: certificate.get(name) for name in _CERTIFIED} | {"gap": proved_gap(record)}
    return row | {"on_search_edge": "; ".join(certificate.get("on_search_edge", [])), "error": record.get("error")}


def spreadsheets(stored: Stored) -> dict[str, str]:
    """By file name: the summary, and those that a kind of answer adds."""
    long: dict[str, list[dict[str, Any]]] = {}
    for run in stored.runs:
        for name, rows in answer_of(run.record).own_sheets().items():
            long.setdefault(name, []).extend(rows)
    return {"summary.csv": summary_csv(stored)} | {name: _frame(x).to_csv(index=False) for name, x in long.items()}


def _frame(rows: list[dict[str, Any]]) -> Any:
    import pandas

    return pandas.DataFrame([{_as_text(key): _as_text(value) for key, value in row.items()} for row in rows])


def summary_csv(stored: Stored) -> str:
    frame = _frame([flat_row(run.record) for run in stored.runs])
    leading = {"params": 1, "t": 2, "wage": 2, "a": 3, "action": 3}
    start = list(frame.columns[:6])
    return frame[start + sorted(frame.columns[6:], key=lambda name: leading.get(name.partition(".")[0], 4))].to_csv(
        index=False
    )


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if is_formula else value
