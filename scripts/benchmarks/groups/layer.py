"""The optimum as a layer, beside a sweep with the statics of each lane."""

from collections.abc import Iterator

import torch

from benchmarks.harness import Bench, Result, Row, beside, timed
from contract_lab.api import sweep
from contract_lab.core.settings import Newton
from contract_lab.environments import HolmstromMilgrom
from contract_lab.layer import Optimum

LANES = 200


def rows(bench: Bench) -> Iterator[Row]:
    lanes = 5 if bench.quick else LANES
    for search, how in ((True, "global search"), (False, "one start")):
        ours, swept = bench.measure(in_a_layer, lanes, search), bench.measure(in_a_sweep, lanes, search)
        apart = f"{abs(ours['answers'] / swept['answers'] - 1):.0e} apart"
        yield beside(f"{lanes} optima and their gradient, {how}", ours, {"a sweep with statics": swept}, apart)


def in_a_layer(lanes: int, search: bool) -> Result:
    optimum = Optimum(HolmstromMilgrom(), Newton(global_search=search))
    r = torch.ones((), dtype=torch.float64, requires_grad=True)
    return timed(lambda: torch.autograd.grad(optimum(r=r, sigma=_noise(lanes)).a.sum(), r)[0].item(), 3)


def in_a_sweep(lanes: int, search: bool) -> Result:
    grid, solver = {"sigma": _noise(lanes).tolist()}, Newton(global_search=search)
    return timed(lambda: sum(x.statics("r").a.sum().item() for x in sweep(HolmstromMilgrom(), grid, solver)), 3)


def _noise(lanes: int) -> torch.Tensor:
    return torch.linspace(0.2, 2.0, lanes, dtype=torch.float64)
