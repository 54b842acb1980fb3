"""Redraw figures from stored results. Installed as contract-lab-plot."""

from contract_lab.runner.plot import main

if __name__ == "__main__":
    raise SystemExit(main())
