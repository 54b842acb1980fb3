"""Build a W&B workspace for stored results. Installed as contract-lab-workspace."""

from contract_lab.runner.workspace import main

if __name__ == "__main__":
    raise SystemExit(main())
