"""Stored runs as rows: for the spreadsheet, the terminal and the report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from contract_lab.core.certificate import Certificate, vector
from contract_lab.core.pay_table import contract_rows
from contract_lab.core.status import Status
from contract_lab.core.stored_format import METRICS, Record
from contract_lab.reporting.grouping import Study, flattened
from contract_lab.reporting.stored import Stored

MAX_COLUMNS = 64  # of t or of a; a longer vector is left to results.jsonl
_CERTIFIED = ("first_order_approach_holds", "identified", "deviation_gain", "principal_stationarity", "upper_bound")
AGAINST_REFERENCE = ("err_a", "err_t", "delta_u1")  # delta_u2 is measured against the agent's best response
NO_REFERENCE = "no independent reference"
_SHOWN_QUANTILES = (0.1, 0.5, 0.9)  # of the outcome, where a free wage has one cell or a few panels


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


def listed_parameters(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name.removesuffix('.name')}={'null' if value is None else shown(value)}" for name, value in values.items()
    )


def model_line(study: Study) -> str:
    """The model, what moves, and every parameter that is held."""
    first = study.runs[0]
    name, values = first.record["environment"], [parameters(run.record) for run in study.runs]
    held = {key: value for key, value in values[0].items() if all(other.get(key) == value for other in values)}
    moving = [key for key in values[0] if key not in held]
    summary = first.job.manifest.get("models", {}).get(name)
    parts = [f"{name}: {summary.rstrip('.')}." if summary else f"{name}."]
    parts += [f"Varied: {', '.join(moving)}."] * bool(moving) + [f"Parameters: {listed_parameters(held)}."] * bool(held)
    return " ".join(parts)


def is_own_reference(record: Record) -> bool:
    """Such a run's errors are distances to its own final answer, and are 0 at the end whatever the truth."""
    return record["solver"] != "paper" and (record.get("reference") or {}).get("kind") == "certificate"


def typical_wages(record: Record) -> dict[float, float]:
    """A free wage at a low, a middle and a high outcome, by probability; empty for any other contract."""
    return {share: wage for share, _, wage in record.get("wage_quantiles", []) if share in _SHOWN_QUANTILES}


def contract_heading(records: list[Record]) -> str:
    solved = [record for record in records if record["t"]]
    if solved and all(map(typical_wages, solved)):
        return f"Wage at the {', '.join(f'{share:.0%}' for share in _SHOWN_QUANTILES)} quantiles of x"
    names = {tuple(record.get("t_names") or ()) for record in solved}
    shared = names.pop() if len(names) == 1 else ()
    return f"Contract t ({', '.join(shared)})" if 0 < len(shared) < 5 else "Contract t"


def contract_cell(record: Record) -> str:
    if wages := typical_wages(record):
        return vector(list(wages.values()))
    return f"a free wage at {len(record['t'])} outcomes" if "outcomes" in record else vector(record["t"])


def failure_reason(record: Record) -> str:
    return record.get("error") or (record.get("certificate") or {}).get("remedy") or Status(record["status"]).remedy


def contract_names(record: Record) -> list[str]:
    return record.get("t_names") or [f"t{index}" for index in range(len(record["t"]))]


def result_rows(record: Record) -> list[tuple[str, str]]:
    """One run's answer and certificate as (label, text)."""
    status = record["status"]
    rows = [
        ("Run", describe(record)),
        ("Status", status if status == "converged" else f"{status}. {failure_reason(record)}"),
        ("Parameters", listed_parameters(parameters(record)) or "none"),
    ]
    if "certificate" not in record:
        return [*rows, ("Traceback", record.get("traceback", ""))]
    rows += contract_rows(record["t"], record.get("t_names"), record.get("wage_quantiles", []))
    u2 = record["u2"] if isinstance(record["u2"], list) else [record["u2"]]
    rows += [("Action a", vector(record["a"])), ("Utilities u1, u2", vector([record["u1"], *u2]))]
    if "agency_cost" in record:
        rows.append(("First-best u1, agency cost", vector([record["first_best"]["u1"], record["agency_cost"]])))
    for name, slopes in record.get("statics", {}).items():
        rows.append((f"Derivatives in {name}", "; ".join(f"{key}: {shown(value)}" for key, value in slopes.items())))
    rows += [
        ("Other local optimum", f"u1 = {shown(x['u1'])} at t = {vector(x.get('t', []))}")
        for x in record["local_optima"][1:4]
    ]
    return rows + Certificate.from_dict(record["certificate"]).rows() + [("Note", note) for note in record["notes"]]


def flat_row(record: Record) -> dict[str, Any]:
    row = {name: record[name] for name in ("run", "sweep", "environment", "solver", "seed", "status")}
    row |= {f"params.{name}": shown(x) if isinstance(x, list) else x for name, x in parameters(record).items()}
    if len(record["t"]) <= MAX_COLUMNS:
        row |= {f"t.{name}": value for name, value in zip(contract_names(record), record["t"], strict=True)}
    if len(record["a"]) <= MAX_COLUMNS:
        row |= {f"a.{index}": value for index, value in enumerate(record["a"])}
    row |= {name: record.get(name) for name in ("u1", "u2", "agency_cost", *METRICS, *(f"abs_{x}" for x in METRICS))}
    if isinstance(record["u2"], list):
        row |= {"u2": None} | {f"u2.{agent}": x for agent, x in enumerate(record["u2"][:MAX_COLUMNS])}
        row["worst_u1"] = record["certificate"].get("worst_u1")
    row["zero_reference"] = " ".join(record.get("zero_reference", []))
    row["reference"] = (record.get("reference") or {}).get("kind")
    certificate = record.get("certificate", {})
    row |= {name: certificate.get(name) for name in _CERTIFIED}
    return row | {"on_search_edge": "; ".join(certificate.get("on_search_edge", [])), "error": record.get("error")}


def summary_csv(stored: Stored) -> str:
    import pandas

    rows = [flat_row(run.record) for run in stored.runs]
    frame = pandas.DataFrame([{_as_text(key): _as_text(value) for key, value in row.items()} for row in rows])
    leading = {"params": 1, "t": 2, "a": 3}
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
