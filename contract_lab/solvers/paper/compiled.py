"""The paper's loop in C++, around the model's generated derivatives."""

from __future__ import annotations

import functools
import math
from pathlib import Path

import torch
from torch import Tensor

from contract_lab.core.settings import Paper
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.native import Native, in_threads, traceable
from contract_lab.kernels.trace import Trace
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.solvers.paper.payloads import Payloads

MAX_SECOND_DERIVATIVES = 6000
MAX_CUBIC_NODES = 1000  # beyond this, one pass for the cubic costs as much as the calls that it saves
_SETTINGS = ("inner_steps", "inner_step_size", "inner_tolerance", "cg_steps", "cg_tolerance", "damping")


def _cubic(trace: Trace, incentive: int) -> list[int]:
    """The incentive and its first three derivatives in a scalar action, or nothing if those would not pay."""
    series = [incentive]
    try:
        for _ in range(3):
            series.append(trace.derivative(series[-1], trace.action[0]))
    except UntraceableError:
        return []
    return series if len(trace.graph.reachable(series)) <= MAX_CUBIC_NODES else []


class CompiledLoop:
    def __init__(self, model: Model, settings: Paper) -> None:
        batch, problem = model.batch, model.problem
        if any(box.projection for box in (problem.action_box, problem.contract_box)):
            raise UntraceableError("it has a custom projection")
        if batch.n * (batch.n + batch.m) > MAX_SECOND_DERIVATIVES:
            raise UntraceableError("it is too large")
        trace = traceable(model)
        derivative, z = trace.derivative, trace.action + trace.contract
        gradients = [[derivative(trace.outputs[utility], x) for x in z] for utility in (PRINCIPAL, AGENT)]
        incentive = gradients[AGENT][: batch.n]
        second = [derivative(entry, x) for part in (trace.action, trace.contract) for entry in incentive for x in part]
        kernels = {
            "incentive": incentive,
            "slopes": incentive + gradients[PRINCIPAL] + second,
            "gradients": gradients[PRINCIPAL] + gradients[AGENT],
        }
        self.columns = model.nodes().mT.contiguous()
        self.payloads = Payloads(model, settings)
        driver = Path(__file__).with_name("loop.h").read_text()
        repeats_a_sum = self.payloads.slots == 1 and self.columns.shape[2] > 1
        if batch.n == 1 and repeats_a_sum and (cubic := _cubic(trace, incentive[0])):
            kernels["incentive_cubic"], driver = cubic, f"#define HAS_CUBIC\n{driver}"
        self.native = Native(model, trace, kernels, driver)
        values = [getattr(settings, name) for name in _SETTINGS]
        self.settings = batch.tensor([*values, settings.clip or math.inf, settings.outer_step_size])
        self.lower = torch.cat([batch.action.lower, batch.contract.lower], 1)
        self.upper = torch.cat([batch.action.upper, batch.contract.upper], 1)

    def first_order(self, lanes: Tensor, a: Tensor, t: Tensor) -> tuple[None, Tensor]:
        """The gradients of u1 and u2, [points, 2, n + m]. The loop works out no values."""
        return None, self.native.evaluate("gradients", lanes, a, t, self.columns).unflatten(1, (2, -1))

    def advance(self, a: Tensor, t: Tensor, begin: int, end: int) -> tuple[Tensor, Tensor]:
        native, state = self.native, torch.cat([a, t], 1)
        draws = self.payloads.between(begin, end).mT.contiguous()
        table = native.shared if len(draws) == 1 else native.seed_index
        run = functools.partial(
            native.call,
            "run_lanes",
            *(torch.zeros(1, dtype=torch.int64), len(state), self.settings, begin, end, state, self.lower, self.upper),
            *(native.params, draws, table, draws[0].numel(), draws.shape[-1]),
            *(self.payloads.refresh, self.payloads.slots, native.constants),
        )
        in_threads([run] * min(torch.get_num_threads(), len(state)))
        return state[:, : a.shape[1]], state[:, a.shape[1] :]
