"""A ring of agents, each paid on its own signal and moved by three neighbours."""

from collections.abc import Iterator
from math import inf

import numpy as np

from benchmarks.harness import Bench, Result, Row, beside, timed

PULLS = {1: 0.15, -1: 0.1, 50: -0.05}  # of the agent this far ahead


def rows(bench: Bench) -> Iterator[Row]:
    size = 500 if bench.quick else 20_000
    ours, ipopt = bench.measure(in_contract_lab, size), bench.measure(in_ipopt, size)
    accuracy = f"u1 {abs(ours['answers'] / ipopt['answers'] - 1):.0e} apart"
    yield beside(f"a network game of {size:,} agents, one start", ours, {"IPOPT": ipopt}, accuracy)


def _costs_and_risks(size: int) -> tuple[np.ndarray, np.ndarray]:
    return 1.5 + 0.5 * np.sin(np.arange(size)), 2 + np.cos(3 * np.arange(size))


def in_contract_lab(size: int) -> Result:
    import torch

    import contract_lab as cl

    cost, risk = map(torch.from_numpy, _costs_and_risks(size))

    def unpaid(a: torch.Tensor, t: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
        peers = sum(pull * a.roll(-ahead) for ahead, pull in PULLS.items())
        return own * peers - cost * own**2 / 2 - risk * t**2 / 8

    line, solve = cl.Box(-inf, inf, shape=(size,)), cl.solve
    game = cl.Game(lambda a, t: (a + unpaid(a, t, a)).sum(), lambda a, t, own: t * own + unpaid(a, t, own), line, line)
    return timed(lambda: solve(game, cl.Newton(global_search=False)).u1, 3)


def in_ipopt(size: int) -> Result:
    from benchmarks.peer_casadi import ring_game

    return timed(ring_game(*_costs_and_risks(size), PULLS), 3)
