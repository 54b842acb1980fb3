"""Time Contract Lab beside its peers, print the table and draw the scaling plot."""

from __future__ import annotations

import argparse
import importlib
import os
import pkgutil
import platform
import sys
from pathlib import Path

from benchmarks import groups
from benchmarks.harness import Bench, PeerMissingError

HEADER = ["| work | Contract Lab | strongest peer | ratio | accuracy |", "|---|---|---|---|---|"]


def main(data: Path) -> int:
    names = [module.name for module in pkgutil.iter_modules(groups.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--quick", action="store_true", help="fewer steps, points and tasks, to see that it works")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(str(data), options.out, options.quick)
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    lines = [f"{machine}. Times are warm, with cold in brackets.", "", *HEADER]
    print("\n".join(lines), flush=True)
    for name in options.only:
        try:
            for row in importlib.import_module(f"{groups.__name__}.{name}").rows(bench):
                lines.append(f"| {' | '.join(row)} |")
                print(lines[-1], flush=True)
                (options.out / "table.md").write_text("\n".join(lines) + "\n")
        except PeerMissingError as error:
            cause, cure = error.args
            print(f"Skipped {name} ({cause}); in the clone, {cure}.", file=sys.stderr)
    print(f"\nThe table and the scaling plot are in {options.out}")
    return 0
