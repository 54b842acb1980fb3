"""The agents' response to many contracts at once, and the principals' conditions with that response inside them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.competition import Competition
from contract_lab.core.problem import Params
from contract_lab.forms.dense.agent import ACTION_REACH
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, Model
from contract_lab.model.games import GameModel
from contract_lab.model.precision import model_context
from contract_lab.model.rewrites import rewrites_for
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.batched import finite, largest, solve, where_true
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.complementarity import linearised, projected, solve_complementarity
from contract_lab.numerics.peak_scan import cover
from contract_lab.numerics.tolerances import SLACK, TINY

SHARPEST = 1e-9  # sizes by which an agent's bound is rounded in the end; an equilibrium on a kink is off by about this
ANSWER_STEPS = 30
ANSWERED = 1e-7  # sizes; Newton's step is still taken, which leaves the square of this
WITHIN_THE_CORNER = 1e-3  # of a width, since a step must be short beside it for that to hold
ANSWER_SCAN, SCAN_ROUNDS = 48, 3  # actions of each agent's own for each entry, and times that they may draw him away
NUMBERS_AT_ONCE = 2**22


class Payoffs(NamedTuple):
    u1: Tensor  # [k, principals]
    spare: Tensor  # [k, principals, constraints] each of which must not be negative


class Market:
    """One lane of a competition, in eager torch: its derivatives run to the third order."""

    def __init__(self, model: Model, lane: int) -> None:
        problem, batch = model.batch.problems[lane], model.batch
        assert isinstance(problem, Competition)
        self.model, self.lane, self.principals = model, batch.lanes[lane, None], problem.principals
        self.action, self.contract = batch.action[self.lane], batch.contract[self.lane]
        self.players = model.problem.players if isinstance(model, GameModel) else 1
        self.constraints = len(model.constraint_names) // self.principals - 1  # of each principal
        nodes = model.nodes()
        self.nodes = nodes[batch.seed_index[lane] if len(nodes) > 1 else 0]

    def payoffs(self, a: Tensor, t: Tensor) -> Payoffs:
        outputs = self.model.evaluate(self.lane.expand(len(a)), a, t, self.nodes[None])
        each = outputs[:, FIRST_CONSTRAINT:].unflatten(1, (-1, self.principals))
        return Payoffs(each[:, 0], each[:, 1:].mT)

    def utilities(self, own: Tensor, a: Tensor, t: Tensor) -> Tensor:
        """[k, agents] of each one on taking its part of `own` alone."""
        model, lanes = self.model, self.lane.expand(len(a))
        if not isinstance(model, GameModel):
            return model.evaluate(lanes, own, t, self.nodes[None], AGENT)

        def deviated(own: Tensor, a: Tensor, t: Tensor, params: Params) -> Tensor:
            with model_context(a.device), rewrites_for(model.maps_points):
                return model.deviated(own, a, t, params, self.nodes)

        return model.over_lanes(deviated, lanes, own, a, t)

    def _slopes(self, a: Tensor, t: Tensor) -> Tensor:
        """[k, n] of each agent's utility in its own action."""
        move = torch.zeros_like(a).requires_grad_()
        return slope(self.utilities(a + move, a, t), move, create_graph=True)

    @torch.enable_grad()
    def agents_field(self, a: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The agents' slopes and their Jacobian."""
        a = a.detach().requires_grad_()
        slopes = self._slopes(a, t.detach())
        jacobian = torch.stack([slope(column, a, retain_graph=True) for column in slopes.unbind(1)], 1)
        return slopes.detach(), jacobian

    def nearest_response(self, t: Tensor, start: Tensor, width: float = 0.0) -> Tensor:
        """[k, n] where the agents' conditions hold, from `start`; NaN where they were not met."""
        tolerance = min(ANSWERED, WITHIN_THE_CORNER * width or ANSWERED)
        a, solved = solve_complementarity(
            lambda rows, a: self.agents_field(a, t[rows]), self.action, start, width, ANSWER_STEPS, tolerance
        )
        return a.masked_fill(~solved[:, None], torch.nan)

    def response(self, t: Tensor, start: Tensor) -> Tensor:
        """The same, from which no scanned action draws an agent away."""
        a, rows = self.nearest_response(t, start), torch.arange(len(t), device=t.device)
        for left in reversed(range(SCAN_ROUNDS + 1)):
            lost = a[rows].isnan().any(1)
            drawn, tempted = self._best_scanned(torch.where(lost[:, None], start[rows], a[rows]), t[rows])
            again = where_true(tempted | lost)
            if not len(rows := rows[again]):
                break
            a[rows] = self.nearest_response(t[rows], drawn[again]) if left else torch.nan
        return a

    @functools.cached_property
    def _scan(self) -> Tensor:
        """[points, n] in which each agent's part covers its own domain."""
        boxes = split(self.action, self.players)
        return cover(boxes, ANSWER_SCAN * boxes.lower.shape[1], ACTION_REACH).points.transpose(0, 1).flatten(1)

    def _best_scanned(self, a: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """Each agent's best among its action and the scan [k, n], and whether any of them moved [k]."""
        options = torch.cat([a[:, None], self._scan.expand(len(a), -1, -1)], 1)
        count, calls = options.shape[1], 1 if getattr(self.model, "deviates_at_once", True) else self.players
        rows = max(1, NUMBERS_AT_ONCE // (count * calls * a.shape[1] * len(self.nodes)))
        pieces = zip(options.split(rows), a.split(rows), t.split(rows), strict=True)
        found = [self.utilities(x.flatten(0, 1), *(y.repeat_interleave(count, 0) for y in rest)) for x, *rest in pieces]
        values = torch.cat(found).view(len(a), count, -1).nan_to_num(-torch.inf)
        values[:, 0] += SLACK * values[:, 0].abs().nan_to_num(posinf=0.0)
        best = values.argmax(1)
        return options.gather(1, best.repeat_interleave(a.shape[1] // self.players, 1)[:, None])[:, 0], best.any(1)

    @torch.enable_grad()
    def principals_field(self, x: Tensor, a: Tensor, width: float) -> tuple[Tensor, Tensor]:
        """The slopes [k, D] of their Lagrangians, and the Jacobian. x holds the contract and then the multipliers.

        `a` is the response under this width. Each principal gets a copy of the point, so that one backward pass
        serves them all. A multiplier's slope is minus its constraint, which raises it where that is broken.
        """
        m, count = self.contract.lower.shape[1], self.principals
        copies = x.detach().repeat_interleave(count, 0).requires_grad_()
        t, multipliers = copies[:, :m], copies[:, m:].view(len(copies), count, self.constraints)
        u1, spare = self.payoffs(self._following(a, x[:, :m], t, width), t)
        lagrangians = (u1 + (multipliers * spare).sum(2)).view(-1, count, count).diagonal(dim1=1, dim2=2)
        slopes = slope(lagrangians, copies, create_graph=True).view(len(x), count, -1)
        fields, jacobians = [], []
        for part, sign in zip(slopes.tensor_split([m], 2), (1, -1), strict=True):
            if part.numel():
                own = sign * part.unflatten(2, (count, -1)).diagonal(dim1=1, dim2=2)  # [k, own entries, principals]
                rows = [slope(entry, copies, retain_graph=True).view(len(x), count, -1) for entry in own.unbind(1)]
                fields.append(own.detach().mT.flatten(1))
                jacobians.append(torch.stack(rows, 2).flatten(1, 2))
        return torch.cat(fields, 1), torch.cat(jacobians, 1)

    def _following(self, a: Tensor, at: Tensor, t: Tensor, width: float) -> Tensor:
        """The response as a function of the copies t. Each of Newton's steps makes one more derivative of it exact."""
        found = linearised(self.action, a, *self.agents_field(a, at), width)
        inverse = solve(finite(found.matrix), torch.eye(a.shape[1]).to(a).expand_as(found.matrix))
        a, size, stiffness, inverse = (
            x.repeat_interleave(self.principals, 0) for x in (a, found.size, found.stiffness, inverse)
        )
        for _ in range(2):
            residual = (a - projected(self.action, a + self._slopes(a, t) / stiffness, width * size)) / size
            step = size * (inverse @ residual[..., None])[..., 0]
            a = a - (step - step.detach())  # the value stays put, and so inside the bounds
        return a

    def joint_box(self, a: Tensor, t: Tensor) -> Bounds:
        """That of the contract and then the multipliers, whose scale is read at the point a [1, n], t [1, m]."""
        with torch.enable_grad():
            z = torch.cat([a, t], 1).requires_grad_()
            sizes = torch.cat([self.action.size_at(a), self.contract.size_at(t)], 1)
            u1, spare = self.payoffs(*z.tensor_split([a.shape[1]], 1))
            scales = [largest(finite(slope(x, z, retain_graph=True)) * sizes) for x in (u1, *spare.unbind(2))]
        scale = torch.cat([scales[0][:0], *((scales[0] + TINY) / (x + TINY) for x in scales[1:])])
        scale = scale.repeat(self.principals)[None]
        return self.contract.beside(Bounds(0 * scale, torch.full_like(scale, torch.inf), scale, 0 * scale))


def split(box: Bounds, owners: int) -> Bounds:
    """A box [1, size] as one for each of its owners."""
    return Bounds(*(x.view(owners, -1) for x in (box.lower, box.upper, box.scale, box.centre)))
