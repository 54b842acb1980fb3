"""Peers in plain PyTorch: the paper's pseudocode run by run, and TorchOpt's implicit CG."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.formulas import FORMULAS, contract_box, payloads
from contract_lab.core.settings import Paper


def seconds_per_step(name: str, params: dict[str, float], a: Any, t: Any, steps: int) -> float:
    """Of Algorithms 1 to 5, from the iterate (a, t)."""
    formula, paper = FORMULAS[name], Paper()
    z = torch.from_numpy(payloads(formula.noise, 1)[0])
    lower, upper = map(torch.from_numpy, contract_box(name, params))
    a, t = (torch.tensor(x, dtype=torch.float64) for x in (a, t))

    def utility(which: int) -> Tensor:
        return formula.utilities(torch, a.requires_grad_(), t.requires_grad_(), params, z)[which].mean()

    started = time.perf_counter()
    for _ in range(steps):
        for _ in range(paper.inner_steps):
            (gradient,) = torch.autograd.grad(utility(1), a)
            if gradient.norm() <= paper.inner_tolerance:
                break
            a = a.detach() + paper.inner_step_size * gradient
        in_a, in_t = torch.autograd.grad(utility(0), (a, t))
        (incentive,) = torch.autograd.grad(utility(1), a, create_graph=True)
        v, residual, direction = torch.zeros_like(in_a), -in_a, -in_a
        for _ in range(paper.cg_steps):
            rho = residual @ residual
            if rho.sqrt() <= paper.cg_tolerance:
                break
            product = paper.damping * direction - torch.autograd.grad(incentive, a, direction, retain_graph=True)[0]
            alpha = rho / (direction @ product)
            v, residual = v + alpha * direction, residual - alpha * product
            direction = residual + residual @ residual / rho * direction
        (mixed,) = torch.autograd.grad(incentive, t, v)
        t = (t.detach() + paper.outer_step_size * (in_t - mixed)).clamp(lower, upper)
    return (time.perf_counter() - started) / steps


def torchopt_hypergradient(
    value: np.ndarray, a: np.ndarray, b: np.ndarray, tolerance: float
) -> Callable[[], np.ndarray]:
    import torchopt

    worth, start = torch.from_numpy(value), torch.from_numpy(a)

    def form(x: Tensor, band: float) -> Tensor:
        return x @ x + 2 * band * (x[1:] @ x[:-1])

    stationarity = torch.func.grad(lambda a, b: 0.5 * form(a, 0.4) - b @ a)
    solve = torchopt.linear_solve.solve_cg(rtol=tolerance, atol=0.0)

    @torchopt.diff.implicit.custom_root(stationarity, argnums=1, solve=solve)
    def response(start: Tensor, b: Tensor) -> Tensor:
        return start.clone()

    def hypergradient() -> np.ndarray:
        slopes = torch.from_numpy(b).requires_grad_()
        action = response(start, slopes)
        return torch.autograd.grad(worth @ action - 0.5 * form(slopes, 0.2) - 0.5 * form(action, 0.4), slopes)[
            0
        ].numpy()

    return hypergradient
