"""Solve random draws of the nonlinear models and check each by brute force."""

from contract_lab.evaluation.audit import main

if __name__ == "__main__":
    raise SystemExit(main())
