"""Any other contract: sequential quadratic programming from many starts, which is evidence and not proof."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from scipy.optimize import minimize, nnls
from torch import Tensor

from contract_lab.core.settings import Newton
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.model.menu import Menu, Requirements
from contract_lab.solvers.choices.kkt import inside, newton_step
from contract_lab.solvers.choices.programs import Attempt, Programs
from contract_lab.solvers.convex.linear import Outcome
from contract_lab.solvers.tensors import ROUNDING, TINY

NEARLY = 1e-6  # of a row's spread or a bound's size, within which it counts as met, and as binding
INSET = 1e-9  # sizes inside the bounds that the steps keep to, since a root's slope is infinite on one
RUNAWAY = 1e9  # scales
POLISH_STEPS = 12
CONTENDS = 0.1  # share of the spread of u1 by which an action may trail after two starts, and still get the rest


class Searches(Programs):
    method = "search"

    def __init__(self, menu: Menu, settings: Newton) -> None:
        super().__init__(menu)
        self.settings, seed = settings, menu.model.batch.seeds[menu.lane]
        self.contracts = scattered_contracts(menu, settings.contract_scan if settings.global_search else 8, seed)
        self.scanned = menu.table(self.contracts)  # [contracts, actions, columns]

    def first_best(self, action: int) -> Attempt:
        y = np.zeros(len(self.menu.requirements(action).column))
        return Attempt(Outcome.BEATEN, self.menu.some_contract.cpu().numpy(), y, math.inf)

    def solve(self, action: int, start: Attempt, near: tuple[int, Attempt] | None, rival: float) -> Attempt:
        rows = self.menu.requirements(action)
        worth, spare = self.scanned[:, action, PRINCIPAL], rows.spare(self.scanned)
        units = _spread(torch.cat([worth[:, None], spare], 1))
        starts = list(self.contracts[self._ranked(rows, worth / units[0], spare / units[1:])])
        if near is not None and self.settings.global_search:
            starts.insert(1, worth.new_tensor(near[1].t))
        best = start._replace(outcome=Outcome.INFEASIBLE, bound=-math.inf)
        for tried, t in enumerate(starts):
            if tried >= 3 and -math.inf < best.bound < rival - CONTENDS * float(units[0]):
                break
            found = self._descend(rows, t, units.cpu().numpy())
            best = found if found is not None and found.bound > best.bound else best
        return self._polish(rows, best) if best.outcome == Outcome.SOLVED else best

    def _ranked(self, rows: Requirements, worth: Tensor, spare: Tensor) -> Tensor:
        """The scanned contracts that do best under a light, a firm and a harsh fine for breaking the rows, in turn."""
        broken = torch.where(torch.as_tensor(rows.equal), spare.abs(), (-spare).clamp_min(0)).sum(1)
        merits = torch.stack([worth - fine * broken for fine in (30.0, 1e4, 1.0)], 1).nan_to_num(-math.inf)
        order = list(dict.fromkeys(merits.argsort(0, descending=True).flatten().tolist()))
        count = self.settings.starts if self.settings.global_search else 1
        return torch.tensor(order[: count - count // 4] + order[len(order) // 8 :: 7][: count // 4])

    def _descend(self, rows: Requirements, start: Tensor, units: np.ndarray) -> Attempt | None:
        menu, bounds = self.menu, self.menu.bounds
        size = bounds.size_at(start).cpu().numpy()
        lower, upper = bounds.lower.cpu().numpy(), bounds.upper.cpu().numpy()
        inset = INSET * np.minimum(bounds.scale.cpu().numpy(), upper - lower)

        @functools.lru_cache(maxsize=2)
        def at(key: bytes) -> tuple[np.ndarray, np.ndarray]:
            """u1 and the rows in their units, with their slopes in sizes."""
            values, slopes = menu.slopes(start.new_tensor(np.frombuffer(key) * size))
            both = np.vstack([slopes[rows.action, PRINCIPAL].cpu(), rows.differences(slopes.cpu().numpy())])
            found = np.append(float(values[rows.action, PRINCIPAL]), rows.spare(values).cpu())
            return np.nan_to_num(found / units, nan=-1e30), np.nan_to_num(both * size / units[:, None])

        def part(chosen: np.ndarray | int, order: int, sign: int = 1) -> object:
            return lambda x: sign * at(x.tobytes())[order][chosen]

        kinds = {"eq": np.append(False, rows.equal), "ineq": np.append(False, ~rows.equal)}
        x = minimize(
            part(0, 0, -1),
            start.cpu().numpy() / size,
            jac=part(0, 1, -1),
            method="SLSQP",
            bounds=np.column_stack([lower + inset, upper - inset]) / size[:, None],
            constraints=[{"type": k, "fun": part(v, 0), "jac": part(v, 1)} for k, v in kinds.items() if v.any()],
            options={"maxiter": self.settings.outer_steps // 2 + 1, "ftol": 1e-13},
        ).x
        (values, slopes), t = at(x.tobytes()), x * size
        if not (np.where(rows.equal, -np.abs(values[1:]), values[1:]) >= -NEARLY).all() or values[0] <= -1e30:
            return None
        low, high = t <= lower + 100 * inset, t >= upper - 100 * inset
        y = _multipliers(slopes, values[1:] <= NEARLY, rows.equal, low, high) * units[0] / units[1:]
        ran_away = (np.abs(t) > RUNAWAY * bounds.scale.cpu().numpy()).any()
        t = np.where(low, lower, np.where(high, upper, t))
        return Attempt(Outcome.UNBOUNDED if ran_away else Outcome.SOLVED, t, y, values[0] * units[0])

    def _polish(self, rows: Requirements, attempt: Attempt) -> Attempt:
        """Newton's method on the rows that bind, for as long as it comes closer."""
        menu, y, closest = self.menu, attempt.y, math.inf
        t = menu.actions.new_tensor(attempt.t)
        for _ in range(POLISH_STEPS):
            step = newton_step(menu, rows, t, y)
            if not step.distance < closest:
                break
            attempt, closest = attempt._replace(t=t.cpu().numpy(), y=y), step.distance
            if closest <= 100 * ROUNDING or np.abs(step.move / menu.bounds.size_at(t).cpu().numpy()).max() > 0.01:
                break
            t, y = menu.bounds.clamp(t + t.new_tensor(step.move)), np.where(rows.equal, step.y, step.y.clip(0))
        u1 = menu.values(menu.everyone[[rows.action]], t.new_tensor(attempt.t)[None])[0, PRINCIPAL]
        return attempt._replace(bound=float(u1))


def scattered_contracts(menu: Menu, count: int, seed: int) -> Tensor:
    """[count, m] even over a bounded entry, and out to hundreds of scales along an open side."""
    bounds, generator = menu.bounds, torch.Generator().manual_seed(seed % 2**63)
    u, reach = (
        torch.rand(count, k, generator=generator, dtype=torch.float64).to(bounds.lower) for k in (len(bounds.lower), 1)
    )
    spread = bounds.scale * 10 ** (4 * reach - 1.5)
    centre = bounds.clamp(bounds.centre)
    spread = torch.where((reach > 0.5) & (bounds.upper - bounds.lower).isfinite(), math.inf, spread)
    lowest, highest = torch.maximum(bounds.lower, centre - spread), torch.minimum(bounds.upper, centre + spread)
    return inside(menu, torch.lerp(lowest, highest, u))


def _spread(values: Tensor) -> Tensor:
    """[columns] a typical difference between the scanned contracts."""
    values = values.where(values.isfinite(), math.nan)
    middle = values.nanmedian(0).values
    spread = (values - middle).abs().nanmedian(0).values.nan_to_num(1.0)
    return torch.where(spread > ROUNDING * middle.abs() + TINY, spread, middle.abs().nan_to_num(0.0) + 1.0)


def _multipliers(
    slopes: np.ndarray, binding: np.ndarray, equal: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Those of the binding rows that, with the bounds', come closest to cancelling the slope of u1."""
    unit, y = np.eye(slopes.shape[1]), np.zeros(len(binding))
    normals = np.vstack([slopes[1:][binding], -slopes[1:][equal], unit[low], -unit[high]])
    if len(normals):
        weights = nnls(normals.T, -slopes[0], maxiter=100 * len(normals))[0]
        y[binding] = weights[: binding.sum()]
        y[equal] -= weights[binding.sum() :][: equal.sum()]
    return y
