"""Redraw figures, the table and the report from stored results, without solving. Several folders are overlaid."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="contract-lab-plot", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="of a job or a multirun")
    parser.add_argument("-o", "--out", type=Path, help="default: the folder itself, or outputs/comparison for several")
    parser.add_argument(
        "--economics", action=argparse.BooleanOptionalAction, help="default: all, less the agent's for over 8 sweeps"
    )
    args = parser.parse_args(argv)

    from contract_lab.reporting.deliverables import write_outputs
    from contract_lab.reporting.grouping import studies
    from contract_lab.reporting.painter import Painter, kinds_wanted
    from contract_lab.reporting.stored import StoredError, load

    folders = [folder.parent if folder.is_file() else folder for folder in args.folders]
    out = args.out or (folders[0] if len(folders) == 1 else Path("outputs/comparison"))
    try:
        stored = load(folders)
        with Painter(out / "figures", kinds_wanted(args.economics, len(studies(stored)) > 8)) as painter:
            count = write_outputs(stored, out, painter)
    except (StoredError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    print(
        f"Drew {count} figure(s) of {len(stored.runs)} run(s) in {out / 'figures'}; the report is {out / 'report.html'}"
    )
    return 0
