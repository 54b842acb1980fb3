"""Stored runs as rows: for the spreadsheet, the terminal and the report."""

from __future__ import annotations

from typing import Any

from contract_lab.core.certificate import Certificate, vector
from contract_lab.core.pay_table import contract_rows
from contract_lab.core.status import Status
from contract_lab.core.stored_format import METRICS, Record
from contract_lab.reporting.grouping import flattened
from contract_lab.reporting.stored import Stored

MAX_COLUMNS = 64  # of t or of a; a longer vector is left to results.jsonl
_CERTIFIED = ("first_order_approach_holds", "identified", "deviation_gain", "principal_stationarity")


def shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value[:4]))}{', ...' if len(value) > 4 else ''}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def describe(record: Record) -> str:
    """Which run this is, in a few words."""
    where = [f"{name}={shown(value)}" for axis in record["axes"] for name, value in axis.items()]
    return " ".join([record["sweep"] or record["environment"], *where, f"seed={record['seed']}"])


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
    ]
    if "certificate" not in record:
        return [*rows, ("Traceback", record.get("traceback", ""))]
    rows += contract_rows(record["t"], record.get("t_names"), record.get("wage_quantiles", []))
    rows += [("Action a", vector(record["a"])), ("Utilities u1, u2", vector([record["u1"], record["u2"]]))]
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
    params = flattened(record["params"], "params.")
    row |= {name: shown(value) if isinstance(value, list) else value for name, value in params.items()}
    if len(record["t"]) <= MAX_COLUMNS:
        row |= {f"t.{name}": value for name, value in zip(contract_names(record), record["t"], strict=True)}
    if len(record["a"]) <= MAX_COLUMNS:
        row |= {f"a.{index}": value for index, value in enumerate(record["a"])}
    row |= {name: record.get(name) for name in ("u1", "u2", "agency_cost", *METRICS, *(f"abs_{x}" for x in METRICS))}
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
