"""Run the paper's own algorithm on all its sweeps, and draw its figures. This is `make paper`."""

from contract_lab.runner.cli import paper

if __name__ == "__main__":
    raise SystemExit(paper())
