"""The conditions for comparative statics of a small problem."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.forms.dense.expansion import Expansion
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.batched import take
from contract_lab.verify.statics import Conditions, dense_statics, held_by_bounds, held_by_target
from contract_lab.verify.stationarity import Stationarity


@dataclass(frozen=True)
class Sensitivity:
    """The statics of row `row` of an expansion, worked out when asked for."""

    oracle: Oracle
    at: Expansion
    found: Stationarity
    row: int

    def __call__(self, name: str) -> Statics:
        value = self.oracle.batch.params[name][int(self.at.point.lanes[self.row])]
        return dense_statics(value, functools.partial(self._conditions, name))

    def _conditions(self, name: str, value: Tensor) -> Conditions:
        oracle, model, batch = self.oracle, self.oracle.model, self.oracle.batch
        at, found = take(self.at, self.row), take(self.found, self.row)
        point, n, count = at.point, batch.n, batch.n + batch.m
        lane = int(point.lanes)
        problem = batch.problems[lane]
        nodes = oracle.nodes[batch.seed_index[lane] if len(oracle.nodes) > 1 else 0]
        binding = (at.lower == at.upper) | found.active[count:]
        own = slice(n + 1 + len(point.deviations), len(binding) - len(point.walls))
        if binding[own.stop :].any() or at.on_crest:
            cure = "the optimum sits on a kink in the utilities, whose own move is unknown; re-solve at nearby values."
            raise InputError("statics", name, cure)
        deviations = point.deviations[binding[n + 1 : n + 1 + len(point.deviations)]]
        params = {key: values[lane] for key, values in batch.params.items()} | {name: value}

        # The unknowns: z, the binding deviations' actions, and the binding rows' multipliers.
        unknowns = torch.cat([point.z, deviations.flatten(), found.of_rows[binding]]).requires_grad_()
        a, t, others, multipliers = unknowns.split([n, batch.m, deviations.numel(), int(binding.sum())])
        outputs = model.expectations(a, t, params, nodes)
        incentive = slope(outputs[AGENT], a, create_graph=True)
        rows = [incentive[binding[:n]]]
        if binding[n]:
            hessian = torch.stack([slope(entry, a, create_graph=True) for entry in incentive])
            rows.append(torch.linalg.eigvalsh(hessian[point.piece == 0][:, point.piece == 0])[-1:])
        rows += [outputs[AGENT] - model.expectations(x, t, params, nodes, AGENT) for x in others.reshape(-1, n)]
        rows.append(outputs[FIRST_CONSTRAINT:][binding[own]])
        lagrangian = outputs[PRINCIPAL] + multipliers @ torch.cat(rows)

        active = found.active[:count]
        held = [
            held_by_bounds(problem, "action", name, point.z[:n], active[:n] | (point.piece != 0))
            if batch.target is None
            else held_by_target(problem, name, point.z[:n]),
            held_by_bounds(problem, "contract", name, point.z[n:], active[n:]),
            *(held_by_bounds(problem, "action", name, x) for x in deviations),
        ]
        contract = model.settle_one(a, t, params).reshape(problem.contract_box.shape)
        reported = contract, a.reshape(problem.action_box.shape), outputs[PRINCIPAL]
        return Conditions(unknowns, lagrangian, held, reported)
