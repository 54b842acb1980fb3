"""Comparative statics: differentiate the optimality conditions of the binding problem."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.forms.dense.expansion import Expansion
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.batched import take
from contract_lab.numerics.sensitivity import solve_conditions
from contract_lab.verify.statics import as_statics, bound_slopes, target_slopes
from contract_lab.verify.stationarity import Stationarity


@dataclass(frozen=True)
class Sensitivity:
    """The statics of row `row` of an expansion, worked out when asked for."""

    oracle: Oracle
    at: Expansion
    found: Stationarity
    row: int

    @torch.enable_grad()
    def __call__(self, name: str) -> Statics:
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
        shape = batch.params[name][lane].shape
        theta = batch.params[name][lane].flatten().clone().requires_grad_()
        params = {key: value[lane] for key, value in batch.params.items()} | {name: theta.reshape(shape)}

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

        # A variable on a binding bound moves with that bound.
        presses = found.active[:count]
        held_a, moves_a = bound_slopes(problem, "action", name, point.z[:n], presses[:n] | (point.piece != 0))
        if batch.target is not None:
            held_a, moves_a = torch.ones_like(held_a), target_slopes(problem, name).to(moves_a)
        parts = [(held_a, moves_a), bound_slopes(problem, "contract", name, point.z[n:], presses[n:])]
        parts += [bound_slopes(problem, "action", name, x, torch.ones_like(held_a)) for x in deviations]
        parts.append((torch.zeros_like(multipliers).bool(), theta.new_zeros(len(multipliers), len(theta))))
        held, moves = (torch.cat(column) for column in zip(*parts, strict=True))
        moves = solve_conditions(slope(lagrangian, unknowns, create_graph=True), unknowns, theta, held, moves)
        reported = torch.cat([model.settle_one(a, t, params), a, outputs[:1]])
        return as_statics(reported, unknowns, theta, moves, problem.contract_box.shape, problem.action_box.shape, shape)
