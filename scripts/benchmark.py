"""Time Contract Lab beside its peers, print the table and draw the scaling plot."""

from pathlib import Path

from benchmarks.table import main

if __name__ == "__main__":
    raise SystemExit(main(Path(__file__).resolve().parents[1] / "tests/data"))
