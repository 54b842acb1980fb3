"""Solve random models whose answer is known, and count those that are wrong yet converged."""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

import contract_lab as cl
from audits.games import draw_game, largest_gain
from audits.models import draw_model
from audits.paper_draws import audit as audit_paper_draws

DRAWS = {"models": 2000, "games": 300, "paper": 500}
EXACT, SAMPLED = 1e-6, 2e-3  # relative error allowed in u1, and ten times that in the action
TEMPTING = 1e-7  # gain to an agent whose utilities are of order 1
LEAST_CONVERGED = 0.99


class Finding(NamedTuple):
    draw: int
    name: str
    outcome: str  # a status, or WRONG
    detail: str = ""


def check_model(draw: int, seed: int = 0) -> Finding:
    known = draw_model(np.random.default_rng([seed, draw]))
    try:
        solution = cl.solve(known.problem, raise_on_failure=False)
    except cl.InputError as error:
        return Finding(draw, known.name, "refused", str(error))
    in_a = np.abs(solution.a.numpy().ravel() - known.a).max() / max(np.abs(known.a).max(), 0.1)
    error = max(abs(solution.u1 - known.u1) / known.stakes, in_a / 10)
    wrong = solution.converged and not error <= (SAMPLED if solution.certificate.integration == "sampling" else EXACT)
    return Finding(draw, known.name, "WRONG" if wrong else str(solution.status), f"off by {error:.0e}")


def check_game(draw: int, seed: int = 0) -> Finding:
    drawn = draw_game(np.random.default_rng([seed, draw]))
    solution = cl.solve(drawn.game, raise_on_failure=False)
    gain = largest_gain(drawn, solution.a.numpy(), solution.t.numpy())
    wrong = solution.converged and not gain <= TEMPTING
    return Finding(draw, drawn.name, "WRONG" if wrong else str(solution.status), f"an agent gains {gain:.0e}")


def _timed(job: tuple[str, int, int]) -> tuple[Finding, float]:
    kind, draw, seed = job
    torch.set_num_threads(1)
    logging.getLogger("contract_lab").setLevel(logging.ERROR)
    started = time.perf_counter()
    return (check_model if kind == "models" else check_game)(draw, seed), time.perf_counter() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=DRAWS, default="models", help="paper: the paper's models, by brute force")
    parser.add_argument("--draws", type=int, help=f"default: {DRAWS}")
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="default: one for each core")
    parser.add_argument("--verbose", action="store_true", help="list the draws that converge too")
    options = parser.parse_args()
    count, outcomes = options.draws or DRAWS[options.kind], Counter[str]()
    if options.kind == "paper":
        outcomes.update(finding.partition(":")[0] for _, _, finding in audit_paper_draws(count, options.seed))
    else:
        jobs = [(options.kind, options.first + draw, options.seed) for draw in range(count)]
        with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
            for finding, seconds in pool.imap_unordered(_timed, jobs):
                outcomes[finding.outcome] += 1
                if options.verbose or finding.outcome != "converged":
                    print(*finding, f"{seconds:.1f} s", sep=" | ", flush=True)
    print(dict(outcomes))
    too_few = outcomes["converged"] < LEAST_CONVERGED * count and options.kind != "games"  # some have no equilibrium
    return int(too_few or outcomes["WRONG"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
