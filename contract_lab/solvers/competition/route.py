"""From a competition to an equilibrium: meet every principal's conditions at once, and then look for a deviation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.core.monitor import Monitor
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History
from contract_lab.forms.claims import Assignment, Candidate, End
from contract_lab.forms.competition.claim import CompetitionProposal
from contract_lab.forms.competition.deviations import Temptations, temptations
from contract_lab.forms.competition.market import SHARPEST, Market
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics import clouds
from contract_lab.numerics.batched import largest, where_true
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.complementarity import solve_complementarity
from contract_lab.numerics.points import sobol_points

MAX_RIVAL_ENTRIES = 128  # every scanned contract takes a dense Jacobian of the agents' conditions
BLUNTEST = 3e-2  # sizes by which the agents' bounds are first rounded, where a sharp one stops Newton's method
FIRST_SHARPENING, MOST_SHARPENING = 3.0, 30.0  # factors by which that width falls from one solution to the next
SETBACKS = 3  # sharpenings that may fail, and be tried again by a smaller factor
STEPS_AT_A_WIDTH, STEPS_AFTER_A_SETBACK = 20, 60
CONDITIONS_MET = 1e-9  # sizes, of the last step under the sharpest width
RESTARTS = 4  # rounds of new starts, from the deviations that the last round's points allowed
EXAMINED_IN_A_ROUND = 4
SAME_OUTCOME = 1e-5  # relative difference in actions and utilities, within which two points are one


class _Point(NamedTuple):
    a: Tensor  # [n]
    x: Tensor  # the contract, and then the multipliers
    u1: Tensor  # [principals]
    stationary: bool
    tempted: Temptations

    @property
    def is_equilibrium(self) -> bool:
        return self.stationary and self.tempted.strength <= 1


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[CompetitionProposal]:
    model = assignment.model
    model.announce(monitor)
    for lane in range(len(model.batch)):
        search = _Search(Market(model, lane), assignment.settings)
        yield _proposal(assignment, search, search.run())
        monitor.progress((lane + 1) / len(model.batch))


class _Search:
    def __init__(self, market: Market, settings: Newton) -> None:
        self.market, self.settings, self.size = market, settings, market.contract.lower.shape[1]
        self.typical = typical_point(market.action)
        self.box = market.joint_box(self.typical, typical_point(market.contract))
        self.points: list[_Point] = []
        self.starts = 0

    def run(self) -> list[_Point]:
        """The equilibria with the highest sum of utilities first, and then the other points, least tempting first."""
        market, seed = self.market, self.market.model.batch.seeds[int(self.market.lane)]
        unit = sobol_points(self.settings.starts, self.size, seed).to(self.typical)
        starts = torch.cat([typical_point(market.contract), clouds.evenly(market.contract, unit)[0, 1:]])
        for _ in in_time(range(RESTARTS + 1)):
            fresh = self._examined(*self._stationary(starts))
            if not fresh or any(point.is_equilibrium for point in self.points):
                break
            starts = torch.cat([self._deviations(point) for point in fresh])
        return sorted(self.points, key=lambda x: (0, -x.u1.sum()) if x.is_equilibrium else (1, x.tempted.strength))

    def _deviations(self, point: _Point) -> Tensor:
        """[2, m] the contracts if the most tempted principal takes her best, and if all do."""
        alone, best = point.x[: self.size].view_as(point.tempted.contract).clone(), point.tempted.contract
        alone[point.tempted.worst] = best[point.tempted.worst]
        return torch.stack([alone, best]).flatten(1)

    def _stationary(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Newton's method at once, and where that fails, as it does on a kink, through ever sharper bounds."""
        self.starts += len(t)
        start = torch.cat([t, self.box.lower[:, self.size :].expand(len(t), -1)], 1)
        first = self._response(t, self.typical.expand(len(t), -1))
        a, x, met = self._newton(first, start, SHARPEST)
        if len(rows := where_true(~met)):
            arrived, answers, points = self._sharpened(first[rows], start[rows])
            a[rows[arrived]], x[rows[arrived]], met[rows[arrived]] = answers, points, True
        return a, x, met

    def _sharpened(self, a: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The starts that reach the sharpest width, and where. Near a kink the path is about linear in the width."""
        a, x, met = self._newton(a, x, BLUNTEST)
        rows, a, x, drift = where_true(met), a[met], x[met], 0 * x[met]
        width, factor, setbacks, steps = BLUNTEST, FIRST_SHARPENING, 0, STEPS_AT_A_WIDTH
        while len(rows) and width > SHARPEST:
            sharper = max(SHARPEST, width / factor)
            answers, points, met = self._newton(a, self.box.clamp(x + drift * (sharper - width)), sharper, steps)
            if met.any() or setbacks == SETBACKS:
                drift = ((points - x) / (sharper - width))[met]
                rows, a, x, width = rows[met], answers[met], points[met], sharper
                factor, steps = min(MOST_SHARPENING, factor**1.5), STEPS_AT_A_WIDTH
            else:
                factor, setbacks, steps, drift = factor**0.5, setbacks + 1, STEPS_AFTER_A_SETBACK, 0 * drift
        return rows, a, x

    def _newton(
        self, a: Tensor, x: Tensor, width: float, steps: int = STEPS_AT_A_WIDTH
    ) -> tuple[Tensor, Tensor, Tensor]:
        a = a.clone()

        def field(rows: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            found = self.market.nearest_response(x[:, : self.size], a[rows], width)
            a[rows] = torch.where(found.isnan(), a[rows], found)
            slopes, jacobian = self.market.principals_field(x, a[rows], width)
            return slopes + 0 * found[:, :1], jacobian

        steps = min(steps, self.settings.outer_steps)
        x, met = solve_complementarity(field, self.box, x, 0.0, steps, max(CONDITIONS_MET, width / 10), unique=False)
        return a, x, met

    def _response(self, t: Tensor, start: Tensor) -> Tensor:
        a = self.market.response(t, start)
        return torch.where(a.isnan(), start, a)

    def _examined(self, near: Tensor, x: Tensor, met: Tensor) -> list[_Point]:
        """The new points among these, with their deviations. One that is not stationary serves if no other does."""
        market, t, known = self.market, x[:, : self.size], len(self.points)
        a = self._response(t, near)
        met = met & (largest((a - near) / market.action.size_at(a)) <= SAME_OUTCOME)
        u1 = market.payoffs(a, t).u1
        order = sorted(range(len(x)), key=lambda row: (not met[row], -float(u1[row].sum().nan_to_num(-torch.inf))))
        for row in in_time(order):
            new = len(self.points) - known
            if new >= (EXAMINED_IN_A_ROUND if met[row] else 1):
                break
            if not any(self._is_same(point, a[row], u1[row], bool(met[row])) for point in self.points):
                tempted = temptations(market, a[row], t[row], self.settings.contract_scan)
                self.points.append(_Point(a[row], x[row], u1[row], bool(met[row]), tempted))
        return self.points[known:]

    def _is_same(self, point: _Point, a: Tensor, u1: Tensor, met: bool) -> bool:
        """Contracts are left out, since that of a principal whose agent is idle is arbitrary."""
        apart = largest((point.a - a) / self.market.action.size_at(a))
        alike = apart <= SAME_OUTCOME and largest(point.u1 - u1) <= SAME_OUTCOME * largest(u1)
        return bool(alike) and point.stationary >= met


def _proposal(assignment: Assignment, search: _Search, points: list[_Point]) -> CompetitionProposal:
    model, lane, best = assignment.model, search.market.lane, points[0]
    a, (t, multipliers) = best.a[None], best.x[None].tensor_split([search.size], 1)
    outputs = model.evaluate(lane, a, t, model.nodes())[0]
    candidate = Candidate(
        t=t.reshape(model.problem.contract_box.shape),
        a=a.reshape(model.problem.action_box.shape),
        u1=float(outputs[PRINCIPAL]),
        u2=float(outputs[AGENT]),
        end=End.STATIONARY if best.stationary else End.STALLED,
        history=History(torch.tensor([search.starts], device=a.device), a, t),
        steps=search.starts,
    )
    return CompetitionProposal(
        assignment=assignment,
        lanes=lane,
        a=a,
        t=t,
        candidates=[candidate],
        multipliers=multipliers,
        others=[(point.a, point.x[: search.size]) for point in points[1:] if point.is_equilibrium],
        none_found=best.tempted.strength > 1,
        searched=f"the principals' conditions from {search.starts} starts",
    )
