"""Solve a model or a sweep. Installed as contract-lab."""

from contract_lab.runner.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
