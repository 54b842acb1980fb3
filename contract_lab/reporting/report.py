"""One self-contained HTML page of a job's figures, optima, certificates and failures."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from html import escape

from contract_lab.reporting.grouping import Study
from contract_lab.reporting.painter import Drawn
from contract_lab.reporting.sections import SECTIONS, aside, cells, table
from contract_lab.reporting.stored import Stored
from contract_lab.reporting.tables import SHORT_OF_BUDGET, described_runs, failure_reason, is_short_of_budget

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Contract Lab report</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1250px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; overflow-wrap: anywhere }
h2 a { float: right; font-size: 13px; font-weight: normal } h3 { margin: 1.3em 0 .3em; font-size: 16px; color: #444 }
img { max-width: 100%; max-height: 265px } .model { overflow-wrap: anywhere }
nav ul { columns: 19em; padding: 0; list-style: none } nav li { break-inside: avoid; overflow-wrap: anywhere }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em .7em; border-bottom: 1px solid #e6e6e6 }
td, th { white-space: nowrap } details td, .wrap td { white-space: normal } details td { min-width: 16em }
summary { cursor: pointer } .failed { color: #b3261e } .aside { color: #555; font-size: 13px }
</style>"""


def report_page(stored: Stored, studies: Sequence[Study], drawn: dict[str, Drawn]) -> str:
    counts = Counter(run.record["status"] for run in stored.runs)
    tally = escape(", ".join(f"{count} {status}" for status, count in counts.most_common()))
    parts = [_HEAD, "<h1>Contract Lab report</h1>", f"<p>{len(stored.runs)} run(s): {tally}.</p>"]
    parts += [_contents(studies), _failures(studies), _short_runs(studies)]
    back = '<a href="#contents">contents</a>' * (len(studies) > 1)
    for number, study in enumerate(studies):
        parts.append(f'<h2 id="s{number}">{escape(study.name)}{back}</h2>')
        parts += [section(study, drawn.get(study.name, {})) for section in SECTIONS]
    versions = stored.runs[0].job.manifest["versions"] if stored.runs else {}
    parts.append(aside(", ".join(f"{name} {version}" for name, version in versions.items())) + "</html>")
    return "\n".join(filter(None, parts))


def _contents(studies: Sequence[Study]) -> str:
    entries = []
    for number, study in enumerate(studies):
        failed = sum(run.record["status"] != "converged" for run in study.runs)
        mark = f' <span class="failed">({failed} not converged)</span>' * bool(failed)
        entries.append(f'<li><a href="#s{number}">{escape(study.name)}</a>{mark}</li>')
    return f'<nav><h2 id="contents">Contents</h2><ul>{"".join(entries)}</ul></nav>' if len(studies) > 1 else ""


def _failures(studies: Sequence[Study]) -> str:
    failed = [(name, x) for name, x in described_runs(studies) if x["status"] != "converged"]
    failed = [(name, x) for name, x in failed if not is_short_of_budget(x)]
    traced = any("traceback" in record for _, record in failed)
    rows = [cells([name, x["status"], failure_reason(x), *[x.get("traceback", "")] * traced]) for name, x in failed]
    listed = table(["Run", "Status", "What to do", *["Traceback"] * traced], rows)
    return f'<h2 class="failed">Failures</h2><div class="wrap">{listed}</div>' if failed else ""


def _short_runs(studies: Sequence[Study]) -> str:
    short = "".join(f"<li>{escape(name)}</li>" for name, x in described_runs(studies) if is_short_of_budget(x))
    return short and f"<h2>Left short by the paper's budget</h2><p>{escape(SHORT_OF_BUDGET)}</p><ul>{short}</ul>"
