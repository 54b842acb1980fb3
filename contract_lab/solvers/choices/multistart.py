"""Any other contract: sequential quadratic programming from many starts, which is evidence and not proof."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from contract_lab.core.clock import in_time, out_of_time
from contract_lab.core.settings import Newton
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.numerics.tolerances import FAR, ROUNDING, TINY
from contract_lab.solvers.choices.kkt import newton_step
from contract_lab.solvers.choices.programs import Programs

NEARLY = 1e-6  # of a row's spread or a bound's size, within which it counts as met, and as binding
INSET = 1e-9  # sizes inside the bounds that the steps keep to, since a root's slope is infinite on one
RUNAWAY = 1e9  # scales
STEADY = 1e-11  # change of u1, in its spread, at which Newton's method takes over
ASTRAY = 1e-3  # the same, by which the last step may trail the best, which could gain by nearly meeting a row
UNDEFINED = -1e30  # stands for a value that is not a number
POLISH_STEPS, SPARE_TRIALS = 12, 24
REPEATED_NORMAL = 1e-10  # share of its length that is left of an equality's normal when others repeat it
FEASIBILITY_STEPS = 60
LINE_ROUNDS = 3  # each can move one more entry into a band
LINE_POINTS = 256  # on the line along one entry
LINE_VALUES = {True: 2**17, False: 2**11}  # actions times points on all such lines, by whether vmap can run the model
PROBE_SEED = 2**61  # far from any seed that a run is given
SURE_STARTS = 3  # for every action
CONTENDS = 0.1  # share of the spread of u1 by which an action may trail after those, and still get the rest


class _Scaled:
    """u1 and then the rows, each in its own unit, as functions of the contract in sizes. Points come as bytes."""

    def __init__(self, menu: Menu, rows: Requirements, start: Tensor, units: np.ndarray) -> None:
        self.menu, self.rows, self.start, self.units = menu, rows, start, units
        self.size = menu.bounds.size_at(start).cpu().numpy()
        self.best: tuple[float, np.ndarray | None] = -math.inf, None  # of the points tried that meet the rows
        self.values, self.slopes = functools.lru_cache(2)(self._values), functools.lru_cache(2)(self._slopes)

    def _contract(self, point: bytes) -> Tensor:
        return self.start.new_tensor(np.frombuffer(point) * self.size)

    def _values(self, point: bytes) -> np.ndarray:
        table = self.menu.table(self._contract(point)[None])[0]
        found = np.append(float(table[self.rows.action, PRINCIPAL]), self.rows.spare(table).cpu())
        found = np.nan_to_num(found / self.units, nan=UNDEFINED, neginf=UNDEFINED)
        if self.meets_rows(found) and found[0] > self.best[0]:
            self.best = found[0], np.frombuffer(point)
        return found

    def meets_rows(self, values: np.ndarray) -> bool:
        spare = np.where(self.rows.equal, -np.abs(values[1:]), values[1:])
        return bool((spare >= -NEARLY).all() and values[0] > UNDEFINED)

    def _slopes(self, point: bytes) -> np.ndarray:
        slopes = self.menu.slopes(self._contract(point))[1].cpu().numpy()
        both = np.vstack([slopes[self.rows.action, PRINCIPAL], self.rows.differences(slopes)])
        return np.nan_to_num(both * self.size / self.units[:, None])

    def least_violation(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, bool]:
        """The point at which the rows are broken least, by least squares, and whether that search converged."""

        def broken(x: np.ndarray) -> np.ndarray:
            return self.rows.equal | (self.values(x.tobytes())[1:] < 0)

        limits = lower / self.size, np.maximum(upper / self.size, np.nextafter(lower / self.size, np.inf))
        found = scipy.optimize.least_squares(
            lambda x: self.values(x.tobytes())[1:] * broken(x),
            (self.start.cpu().numpy() / self.size).clip(*limits),
            lambda x: self.slopes(x.tobytes())[1:] * broken(x)[:, None],
            limits,
            ftol=NEARLY,
            gtol=NEARLY**2,
            max_nfev=FEASIBILITY_STEPS,
        )
        return found.x, found.success and self.values(found.x.tobytes()).min() > UNDEFINED

    def maximise(self, lower: np.ndarray, upper: np.ndarray, steps: int) -> np.ndarray:
        """By SLSQP, which is stopped once its line searches keep failing, as they do where no contract will serve."""
        taken, last = 0, self.start.cpu().numpy() / self.size

        def part(function: Callable[[bytes], np.ndarray], chosen: np.ndarray | int, sign: int = 1) -> Callable:
            return lambda x: sign * function(x.tobytes())[chosen]

        def watch(x: np.ndarray) -> None:
            nonlocal taken, last
            taken, last = taken + 1, x
            if self.values.cache_info().misses > 2 * taken + SPARE_TRIALS or out_of_time():
                raise StopIteration

        equal = np.append(False, self.rows.equal)
        if equal.any():  # SLSQP fails on equalities that repeat each other
            equal[equal] = _independent(self.slopes(last.tobytes())[equal])
        kinds = {"eq": equal, "ineq": np.append(False, ~self.rows.equal)}
        rows = [
            {"type": k, "fun": part(self.values, v), "jac": part(self.slopes, v)} for k, v in kinds.items() if v.any()
        ]
        limits, options = np.column_stack([lower, upper]) / self.size[:, None], {"maxiter": steps, "ftol": STEADY}
        with contextlib.suppress(StopIteration):  # an older SciPy lets it through
            last = scipy.optimize.minimize(
                part(self.values, 0, -1), last, jac=part(self.slopes, 0, -1), method="SLSQP",
                bounds=limits, constraints=rows, callback=watch, options=options,
            ).x  # fmt: skip
        return last


class Searches(Programs):
    method = "search"

    def __init__(self, menu: Menu, settings: Newton, landmarks: np.ndarray) -> None:
        """`landmarks` are values of an entry near which a utility is known to jump or turn."""
        super().__init__(menu)
        self.settings, self.landmarks, seed = settings, landmarks, menu.model.batch.seeds[menu.lane]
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
        for tried, t in enumerate(in_time(starts)):
            if tried >= SURE_STARTS and best.bound < rival - CONTENDS * float(units[0]):
                break
            best = self._better(best, rows, t, units)
        if best.outcome == Outcome.INFEASIBLE:
            best = self._from_least_violation(best, rows, starts[0], units)
        for _ in range(LINE_ROUNDS if self.settings.global_search and best.outcome != Outcome.UNBOUNDED else 0):
            before = best
            for entry, t in in_time(self._starts_on_lines(rows, before, units)):
                # The entry is held at first, since the steps would leave a narrow band before the rows are met.
                if (held := self._descend(rows, t, units.cpu().numpy(), entry)) is not None:
                    t, best = t.new_tensor(held.t), held if held.bound > best.bound else best
                best = self._better(best, rows, t, units)
            if not best.bound > before.bound + ASTRAY * float(units[0]):
                break
        return self._polish(rows, best) if best.outcome == Outcome.SOLVED else best

    def best_probe(self, found: np.ndarray) -> float:
        """The most that fresh contracts, far away and near this one, give the principal under the agent's own reply."""
        if not self.settings.global_search:
            return -math.inf
        menu, t, count = self.menu, self.contracts.new_tensor(found), self.settings.contract_scan
        far = scattered_contracts(menu, count, PROBE_SEED)
        near = torch.lerp(t, far.flip(0), torch.logspace(-4, -0.3, count).to(t)[:, None])
        table, best = menu.table(torch.cat([far, near])), -math.inf
        for action in menu.asked:
            rows = menu.requirements(action)
            met = _broken(rows, rows.spare(table)) == 0
            best = max(best, float(table[:, action, PRINCIPAL].where(met, -math.inf).nan_to_num(-math.inf).max()))
        return best

    def _better(self, best: Attempt, rows: Requirements, start: Tensor, units: Tensor) -> Attempt:
        found = self._descend(rows, start, units.cpu().numpy())
        return found if found is not None and found.bound > best.bound else best

    def _from_least_violation(self, best: Attempt, rows: Requirements, start: Tensor, units: Tensor) -> Attempt:
        """SLSQP's failure shows nothing, so the action counts as infeasible only if this search converges too."""
        scaled = _Scaled(self.menu, rows, start, units.cpu().numpy())
        x, converged = scaled.least_violation(*self._inner_bounds()[:2])
        t = x * scaled.size
        infeasible = converged and not scaled.meets_rows(scaled.values(x.tobytes()))
        best = best._replace(outcome=Outcome.INFEASIBLE if infeasible else Outcome.FAILED, t=t)
        return best if infeasible else self._better(best, rows, start.new_tensor(t), units)

    def _starts_on_lines(self, rows: Requirements, best: Attempt, units: Tensor) -> list[tuple[int, Tensor]]:
        """The entries along which the Lagrangian has a higher peak, as a band of wages makes, each with that peak."""
        t = units.new_tensor(best.t)
        lines = lines_through(self.menu, t, self.landmarks)  # [m, points, m]
        table = self.menu.table(lines.flatten(0, 1))
        spare = rows.spare(table)
        if best.outcome == Outcome.SOLVED:
            merit = table[:, rows.action, PRINCIPAL] + spare @ t.new_tensor(best.y) - best.bound
        else:
            merit = -_broken(rows, spare / units[1:])
        highest, place = merit.nan_to_num(-math.inf).view(lines.shape[:2]).max(1)
        gains = highest > NEARLY * units[0] if best.outcome == Outcome.SOLVED else highest >= 0
        entries = [entry for entry in highest.argsort(descending=True).tolist() if gains[entry]]
        return [(entry, lines[entry, place[entry]]) for entry in entries[:SURE_STARTS]]

    def _inner_bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that the steps keep to, and how far inside the contract's own they lie."""
        bounds = self.menu.bounds
        lower, upper, scale = (x.cpu().numpy() for x in (bounds.lower, bounds.upper, bounds.scale))
        inset = INSET * np.minimum(scale, upper - lower)
        return lower + inset, upper - inset, inset

    def _ranked(self, rows: Requirements, worth: Tensor, spare: Tensor) -> Tensor:
        """The scanned contracts that do best under a light, a firm and a harsh fine for breaking the rows, in turn."""
        merits = torch.stack([worth - fine * _broken(rows, spare) for fine in (30.0, 1e4, 1.0)], 1).nan_to_num(
            -math.inf
        )
        order = list(dict.fromkeys(merits.argsort(0, descending=True).flatten().tolist()))
        count = self.settings.starts if self.settings.global_search else 1
        return torch.tensor(order[: count - count // 4] + order[len(order) // 8 :: 7][: count // 4])

    def _descend(self, rows: Requirements, start: Tensor, units: np.ndarray, held: int | None = None) -> Attempt | None:
        """None if it finds no contract that meets the rows. The entry `held` stays where it starts."""
        bounds, scaled = self.menu.bounds, _Scaled(self.menu, rows, start, units)
        lower, upper, scale = (x.cpu().numpy() for x in (bounds.lower, bounds.upper, bounds.scale))
        lowest, highest, inset = self._inner_bounds()
        if held is not None:
            lowest[held] = highest[held] = float(start[held])
        x = scaled.maximise(lowest, highest, self.settings.outer_steps // 2 + 1)
        last = scaled.values(x.tobytes())
        if not scaled.meets_rows(last) or last[0] < scaled.best[0] - ASTRAY:  # as beside a kink or a jump
            if scaled.best[1] is None:
                return None
            x = scaled.best[1]
        values, t = scaled.values(x.tobytes()), x * scaled.size
        low, high = t <= lower + 100 * inset, t >= upper - 100 * inset
        y = _multipliers(scaled.slopes(x.tobytes()), values[1:] <= NEARLY, rows.equal, low, high) * units[0] / units[1:]
        outcome = Outcome.UNBOUNDED if (np.abs(t) > RUNAWAY * scale).any() else Outcome.SOLVED
        return Attempt(outcome, np.where(low, lower, np.where(high, upper, t)), y, values[0] * units[0])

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
    spread = torch.where((reach > 0.5) & (bounds.upper - bounds.lower < FAR * bounds.scale), math.inf, spread)
    lowest, highest = torch.maximum(bounds.lower, centre - spread), torch.minimum(bounds.upper, centre + spread)
    return menu.inside(torch.lerp(lowest, highest, u))


def lines_through(menu: Menu, t: Tensor, landmarks: np.ndarray) -> Tensor:
    """[m, points, m] contracts that differ from t in one entry each, which rises along its line."""
    bounds = menu.bounds
    count = max(8, min(LINE_POINTS, LINE_VALUES[bool(menu.model.maps_points)] // (len(t) * len(menu.actions))))
    # Steps grow with the distance from t, out to the bounds or to a hundred sizes.
    size = bounds.size_at(t)
    reach = [(end - t) / size for end in (bounds.lower, bounds.upper)]
    first, last = (torch.where(x.abs() < FAR, x, 100 * x.sign()).asinh() for x in reach)
    even = t + size * torch.lerp(first, last, torch.linspace(0, 1, count).to(t)[:, None]).sinh()
    marked = t.new_tensor(landmarks[:: len(landmarks) // (4 * count) + 1])[:, None].expand(-1, len(t))
    values = bounds.clamp(torch.cat([even, marked])).sort(0).values.T
    return menu.inside(torch.where(torch.eye(len(t)).to(t).bool()[:, None], values[..., None], t))


def _broken(rows: Requirements, spare: Tensor) -> Tensor:
    """[contracts] the sum of the misses of the rows."""
    return torch.where(torch.as_tensor(rows.equal), spare.abs(), (-spare).clamp_min(0)).sum(1)


def _independent(normals: np.ndarray) -> np.ndarray:
    """[rows] marks as many as span them all."""
    lengths = np.linalg.norm(normals, axis=1, keepdims=True) + TINY
    triangle, order = scipy.linalg.qr((normals / lengths).T, mode="r", pivoting=True)
    return np.isin(np.arange(len(normals)), order[: np.count_nonzero(np.abs(triangle.diagonal()) > REPEATED_NORMAL)])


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
        weights = scipy.optimize.nnls(normals.T, -slopes[0], maxiter=100 * len(normals))[0]
        y[binding] = weights[: binding.sum()]
        y[equal] -= weights[binding.sum() :][: equal.sum()]
    return y
