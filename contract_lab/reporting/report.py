"""One self-contained HTML page of a job's figures, optima, certificates and failures."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Sequence
from html import escape

from contract_lab.core.certificate import html_table, vector
from contract_lab.core.stored_format import METRICS, Record
from contract_lab.reporting.grouping import Study
from contract_lab.reporting.stored import Stored
from contract_lab.reporting.tables import describe, failure_reason, result_rows

MAX_ROWS = 300  # of each sweep; summary.csv has them all
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Contract Lab report</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1250px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; overflow-wrap: anywhere }
img { max-width: 100%; max-height: 290px } nav a { margin-right: 1em; display: inline-block }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em .7em; border-bottom: 1px solid #e6e6e6 }
td, th { white-space: nowrap } details td, .wrap td { white-space: normal } details td { min-width: 16em }
summary { cursor: pointer } .failed { color: #b3261e } .aside { color: #555; font-size: 13px }
</style>"""


def report_page(stored: Stored, studies: Sequence[Study], images: dict[str, list[bytes]]) -> str:
    counts = Counter(run.record["status"] for run in stored.runs)
    parts = [_HEAD, "<h1>Contract Lab report</h1>"]
    parts.append(
        f"<p>{len(stored.runs)} run(s): {escape(', '.join(f'{n} {status}' for status, n in counts.most_common()))}.</p>"
    )
    if len(studies) > 1:
        parts.append(f"<nav>{''.join(f'<a href=#s{k}>{escape(x.name)}</a>' for k, x in enumerate(studies))}</nav>")
    if stored.failures:
        rows = [
            _cells([describe(x), x["status"], failure_reason(x), x.get("traceback", "")])
            for x in (run.record for run in stored.failures)
        ]
        table = _table(["Run", "Status", "What to do", "Traceback"], rows)
        parts.append(f'<h2 class="failed">Failures</h2><div class="wrap">{table}</div>')
    for number, study in enumerate(studies):
        parts.append(f'<h2 id="s{number}">{escape(study.name)}</h2>')
        for image in images.get(study.name, []):
            parts.append(
                f'<img alt="{escape(study.name)}" src="data:image/png;base64,{base64.b64encode(image).decode()}">'
            )
        rows = [
            _run_row(run.record, variant) for run, variant in zip(study.runs[:MAX_ROWS], study.variants, strict=False)
        ]
        parts.append(
            _table(["Run (open for its certificate)", "Status", "Contract t", "Action a", "u1", *METRICS], rows)
        )
        if len(study.runs) > MAX_ROWS:
            parts.append(
                f'<p class="aside">The first {MAX_ROWS} of {len(study.runs)} runs; summary.csv has them all.</p>'
            )
    versions = stored.runs[0].job.manifest["versions"] if stored.runs else {}
    parts.append('<p class="aside">An error marked abs is absolute, because its reference is 0.</p>')
    parts.append(
        f'<p class="aside">{escape(", ".join(f"{name} {version}" for name, version in versions.items()))}</p></html>'
    )
    return "\n".join(parts)


def _run_row(record: Record, variant: str) -> str:
    title = escape(f"{describe(record)} {variant}")
    details = f"<details><summary>{title}</summary>{html_table(result_rows(record)[1:])}</details>"
    edge = " (on the search box's edge)" if (record.get("certificate") or {}).get("on_search_edge") else ""
    status = f'<td class="{"" if record["status"] == "converged" else "failed"}">{escape(record["status"] + edge)}</td>'
    answer = [vector(record["t"]), vector(record["a"]), vector([record["u1"]])[1:-1]]
    return f"<td>{details}</td>{status}{_cells(answer + [_error(record, name) for name in METRICS])}"


def _error(record: Record, metric: str) -> str:
    absolute = metric in record.get("zero_reference", [])
    value = record[f"abs_{metric}" if absolute else metric]
    return "n/a" if value is None else f"{value:.1e}" + "\N{NO-BREAK SPACE}abs" * absolute


def _cells(texts: Sequence[str], tag: str = "td") -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(header: Sequence[str], rows: Sequence[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in [_cells(header, "th"), *rows])
    return f'<div class="scroll"><table>{body}</table></div>'
