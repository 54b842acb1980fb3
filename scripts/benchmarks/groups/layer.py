"""The optimum as a layer: beside a sweep with the statics of each lane, and in a fit beside JAXopt."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import torch

from benchmarks.harness import Bench, Result, Row, beside, timed
from contract_lab.api import sweep
from contract_lab.core.settings import Newton
from contract_lab.environments import HolmstromMilgrom
from contract_lab.layer import Optimum

LANES = 200
AVERSIONS = (1.0, 1.1, 1.2, 1.3, 1.4, 1.5)  # One for each call, so that no warm start is at its answer already.
TRUE_AVERSION = 2.5
Loss = Callable[[float], tuple[float, float]]  # From the logarithm of r to the misfit and its slope.


def rows(bench: Bench) -> Iterator[Row]:
    lanes = 5 if bench.quick else LANES
    for search, how in ((True, "global search"), (False, "one start")):
        ours, swept = bench.measure(in_a_layer, lanes, search), bench.measure(in_a_sweep, lanes, search)
        apart = f"{abs(ours['answers'] / swept['answers'] - 1):.0e} apart"
        yield beside(f"{lanes} optima and their gradient, {how}", ours, {"a sweep with statics": swept}, apart)
    ours, theirs = bench.measure(fit_by_layer, lanes), bench.measure(fit_by_jaxopt, lanes)
    own, peer = (abs(side["answers"] / TRUE_AVERSION - 1) for side in (ours, theirs))
    yield beside(
        f"a fit to {lanes} contracts, one start", ours, {"JAXopt": theirs}, f"error {own:.0e}; JAXopt {peer:.0e}"
    )


def in_a_layer(lanes: int, search: bool) -> Result:
    optimum, aversions = Optimum(HolmstromMilgrom(), Newton(global_search=search)), itertools.cycle(AVERSIONS)

    def gradient() -> float:
        r = torch.tensor(next(aversions), dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(optimum(r=r, sigma=_noise(lanes)).a.sum(), r)[0].item()

    return timed(gradient, len(AVERSIONS) - 1)


def in_a_sweep(lanes: int, search: bool) -> Result:
    solver, aversions = Newton(global_search=search), itertools.cycle(AVERSIONS)

    def gradient() -> float:
        solutions = sweep(HolmstromMilgrom(r=next(aversions)), {"sigma": _noise(lanes).tolist()}, solver)
        return sum(x.statics("r").a.sum().item() for x in solutions)

    return timed(gradient, len(AVERSIONS) - 1)


def fit_by_layer(lanes: int) -> Result:
    optimum, sigma = Optimum(HolmstromMilgrom(), Newton(global_search=False)), _noise(lanes)

    def loss(x: float) -> tuple[float, float]:
        log_r = torch.tensor(x, dtype=torch.float64, requires_grad=True)
        contracts = optimum(r=log_r.exp(), sigma=sigma).t
        assert contracts is not None
        misfit = (contracts[:, 1] - torch.from_numpy(_shares(sigma))).square().sum()
        return misfit.item(), torch.autograd.grad(misfit, log_r)[0].item()

    return timed(lambda: _fitted(loss), 3)


def fit_by_jaxopt(lanes: int) -> Result:
    from benchmarks.peer_jax import jaxopt_misfit

    loss = jaxopt_misfit(_noise(lanes).numpy(), _shares(_noise(lanes)))
    return timed(lambda: _fitted(loss), 3)


def _fitted(loss: Loss) -> float:
    """Both sides are driven by the same L-BFGS, from r = 1."""
    found = scipy.optimize.minimize(lambda x: loss(float(x[0])), [0.0], jac=True, method="L-BFGS-B", tol=1e-10)
    return float(np.exp(found.x[0]))


def _noise(lanes: int) -> torch.Tensor:
    return torch.linspace(0.2, 2.0, lanes, dtype=torch.float64)


def _shares(sigma: torch.Tensor) -> np.ndarray:
    """Of the output, in the contracts that are observed."""
    return 1 / (1 + TRUE_AVERSION * sigma.numpy() ** 2)
