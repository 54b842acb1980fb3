"""One local solve of an action's program, by SciPy: for the best contract, or for one that meets the rows."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.numerics.tolerances import TINY

NEARLY = 1e-6  # of a row's spread or a bound's size, within which it counts as met, and as binding
PENALTY = 30.0  # for breaking a row, where u1 and the rows have unit spread; above their usual multipliers
INSET = 1e-9  # sizes inside the bounds that the steps keep to, since a root's slope is infinite on one
RUNAWAY = 1e9  # scales from 0 at which an entry counts as unbounded
STEADY = 1e-11  # change of u1, in its spread, at which Newton's method takes over
UNDEFINED = -1e30  # stands for a value that is not a number
EXTRA_TRIALS = 24  # evaluations beyond two for each step, after which SLSQP is stopped
REPEATED_NORMAL = 1e-10  # share of its length that is left of an equality's normal when others repeat it
FEASIBILITY_STEPS = 60


def local_optimum(menu: Menu, rows: Requirements, start: Tensor, units: Tensor, steps: int) -> Attempt | None:
    """The optimum reached from `start`, or None if no contract on the way meets the rows.

    `units` are those of u1 and then of the rows. The value is net of a penalty, or a run that stopped just outside a
    row would seem to beat one that finished.
    """
    scaled = _Scaled(menu, rows, start, units.cpu().numpy())
    lower, upper, scale = (x.cpu().numpy() for x in (menu.bounds.lower, menu.bounds.upper, menu.bounds.scale))
    lowest, highest, inset = _inner_bounds(menu)
    x = scaled.maximise(lowest, highest, steps)
    if not scaled.meets_rows(scaled.values(x.tobytes())):  # This happens beside a kink or a jump.
        if scaled.best[1] is None:
            return None
        x = scaled.best[1]
    values, t = scaled.values(x.tobytes()), x * scaled.size
    low, high = t <= lower + 100 * inset, t >= upper - 100 * inset
    y = _multipliers(scaled.slopes(x.tobytes()), values[1:] <= NEARLY, rows.equal, low, high)
    outcome = Outcome.UNBOUNDED if (np.abs(t) > RUNAWAY * scale).any() else Outcome.SOLVED
    t, of_u1, of_rows = np.where(low, lower, np.where(high, upper, t)), scaled.units[0], scaled.units[1:]
    return Attempt(outcome, t, y * of_u1 / of_rows, (values[0] - PENALTY * scaled.shortfalls(values).sum()) * of_u1)


def least_violation(menu: Menu, rows: Requirements, start: Tensor, units: Tensor) -> tuple[np.ndarray, bool]:
    """The contract that breaks the rows least, and whether the search converged there without meeting them."""
    scaled = _Scaled(menu, rows, start, units.cpu().numpy())
    x, converged = scaled.least_violation(*_inner_bounds(menu)[:2])
    return x * scaled.size, converged and not scaled.meets_rows(scaled.values(x.tobytes()))


class _Scaled:
    """u1 and then the rows, each in its own unit, as functions of the contract measured in its sizes.

    SciPy asks for each function apart at one point, so `values` and `slopes` are cached, and take the point as bytes.
    """

    def __init__(self, menu: Menu, rows: Requirements, start: Tensor, units: np.ndarray) -> None:
        self.menu, self.rows, self.start, self.units = menu, rows, start, units
        self.size = menu.bounds.size_at(start).cpu().numpy()
        self.best: tuple[float, np.ndarray | None] = -math.inf, None  # of the points tried that meet the rows
        self.values, self.slopes = functools.lru_cache(2)(self._values), functools.lru_cache(2)(self._slopes)

    def _contract(self, point: bytes) -> Tensor:
        return self.start.new_tensor(np.frombuffer(point) * self.size)

    def _values(self, point: bytes) -> np.ndarray:
        table = self.menu.table(self._contract(point)[None])[0]
        found = np.append(float(table[self.rows.action, PRINCIPAL]), self.rows.slack(table).cpu())
        found = np.nan_to_num(found / self.units, nan=UNDEFINED, neginf=UNDEFINED)
        if self.meets_rows(found) and found[0] > self.best[0]:
            self.best = found[0], np.frombuffer(point)
        return found

    def shortfalls(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.rows.equal, np.abs(values[1:]), np.maximum(-values[1:], 0.0))

    def meets_rows(self, values: np.ndarray) -> bool:
        return bool((self.shortfalls(values) <= NEARLY).all() and values[0] > UNDEFINED)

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
        """Run SLSQP, and stop it once its line searches keep failing, as they do where the rows cannot be met."""
        taken, last = 0, self.start.cpu().numpy() / self.size

        def part(function: Callable[[bytes], np.ndarray], chosen: np.ndarray | int, sign: int = 1) -> Callable:
            return lambda x: sign * function(x.tobytes())[chosen]

        def watch(x: np.ndarray) -> None:
            nonlocal taken, last
            taken, last = taken + 1, x
            if self.values.cache_info().misses > 2 * taken + EXTRA_TRIALS or out_of_time():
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


def _inner_bounds(menu: Menu) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bounds that the steps keep to, and how far inside the contract's own they lie."""
    lower, upper, scale = (x.cpu().numpy() for x in (menu.bounds.lower, menu.bounds.upper, menu.bounds.scale))
    inset = INSET * np.minimum(scale, upper - lower)
    return lower + inset, upper - inset, inset


def _independent(normals: np.ndarray) -> np.ndarray:
    """[rows] marks a largest set of rows whose normals are linearly independent."""
    lengths = np.linalg.norm(normals, axis=1, keepdims=True) + TINY
    triangle, order = scipy.linalg.qr((normals / lengths).T, mode="r", pivoting=True)
    return np.isin(np.arange(len(normals)), order[: np.count_nonzero(np.abs(triangle.diagonal()) > REPEATED_NORMAL)])


def _multipliers(
    slopes: np.ndarray, binding: np.ndarray, equal: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The binding rows' multipliers that, with those of the bounds, come closest to cancelling the slope of u1."""
    unit, y = np.eye(slopes.shape[1]), np.zeros(len(binding))
    normals = np.vstack([slopes[1:][binding], -slopes[1:][equal], unit[low], -unit[high]])
    if len(normals):
        weights = scipy.optimize.nnls(normals.T, -slopes[0], maxiter=100 * len(normals))[0]
        y[binding] = weights[: binding.sum()]
        y[equal] -= weights[binding.sum() :][: equal.sum()]
    return y
