"""The optimality conditions of one action's program, for Newton's step and for comparative statics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.kernels.oracle import slope
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.model.menu import Menu, Requirements, ScheduleMenu
from contract_lab.solvers.sensitivity import as_statics, bound_slopes, jacobian, solve_conditions
from contract_lab.solvers.tensors import ROUNDING, TINY

FLAT = 1e-9  # curvature, relative to the slopes, below which the value counts as flat along a direction
OFF_THE_BOUND = 1e-30  # sizes inside a bound at which slopes are taken, since a root has none on it
MAX_STATICS = 2000  # entries of a contract whose Hessian is still formed


class Step(NamedTuple):
    """Newton's step on the rows that bind."""

    move: np.ndarray  # [m]
    y: np.ndarray  # [rows]
    pressure: np.ndarray  # [m] on the bounds
    distance: float  # from stationarity, relative to the contract's size
    stakes: float  # how much u1 and the rows' worth change over one size
    peak: bool  # no direction that keeps those rows curves upwards
    flat: np.ndarray  # [directions, m] along which u1 does not change


def inside(menu: Menu, t: Tensor) -> Tensor:
    bounds = menu.bounds
    return bounds.clamp(
        t + OFF_THE_BOUND * bounds.scale * ((t <= bounds.lower).double() - (t >= bounds.upper).double())
    )


def lagrangian(menu: Menu, rows: Requirements, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """With u1."""
    values = menu.table(t[None])[0]
    return values[rows.action, PRINCIPAL] + y @ rows.spare(values), values[rows.action, PRINCIPAL]


@torch.enable_grad()
def lagrangian_slope(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> np.ndarray:
    point = inside(menu, t).requires_grad_()
    return slope(lagrangian(menu, rows.only(y != 0), point, t.new_tensor(y[y != 0]))[0], point).cpu().numpy()


def newton_step(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> Step:
    """Rows bind where they have a multiplier, and a bound binds where the Lagrangian presses on it."""
    size, tight = menu.bounds.size_at(t).cpu().numpy(), rows.equal | (y > 0)
    values, slopes = menu.slopes(inside(menu, t))
    gradient, normals = slopes[rows.action, PRINCIPAL].cpu().numpy(), rows.differences(slopes.cpu().numpy())[tight]
    pressure = np.nan_to_num(gradient + y[tight] @ normals)
    low, high = (t <= menu.bounds.lower).cpu().numpy(), (t >= menu.bounds.upper).cpu().numpy()
    free = ~((low & (pressure <= 0)) | (high & (pressure >= 0)))
    terms = (np.abs(gradient) + np.abs(y[tight]) @ np.abs(normals)) * size
    hessian = _hessian(menu, rows.only(tight), t, y[tight])[free][:, free] * size[free] * size[free, None]
    stakes = max(
        terms[free].max(initial=0.0),
        np.abs(hessian).max(initial=0.0),
        ROUNDING * abs(float(values[rows.action, 0])),
        TINY,
    )
    normals = normals[:, free] * size[free]
    lengths = np.linalg.norm(normals, axis=1) + TINY
    spare = rows.spare(values).cpu().numpy()[tight]
    program = (
        np.nan_to_num(hessian / stakes),
        (pressure * size)[free] / stakes,
        np.nan_to_num(normals / lengths[:, None]),
    )
    step, change, left, curvatures, directions = _stationary_point(
        *program, np.where(lengths > TINY, spare / lengths, 0.0)
    )
    move, moved_y, flat = np.zeros_like(size), y.copy(), np.zeros((len(directions), len(size)))
    move[free], flat[:, free] = step * size[free], directions * size[free]
    moved_y[tight] += np.where(lengths > TINY, change * stakes / lengths, 0.0)
    wrong_sign = (-moved_y[tight] * ~rows.equal[tight] * lengths / stakes).max(initial=0.0)
    distance = max(np.abs(step).max(initial=0.0), left, wrong_sign)
    return Step(move, moved_y, pressure * ~free, distance, stakes, not (curvatures > 1e3 * FLAT).any(), flat)


@torch.enable_grad()
def _hessian(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> np.ndarray:
    point = inside(menu, t).requires_grad_()
    gradient = slope(lagrangian(menu, rows, point, t.new_tensor(y))[0], point, create_graph=True)
    return jacobian(gradient, point).cpu().numpy()


def _stationary_point(
    hessian: np.ndarray, gradient: np.ndarray, normals: np.ndarray, spare: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray]:
    """By the null-space method: the step, the multipliers' change, the slope left along flat directions, the
    curvatures along the rows, and those flat directions."""
    inverse = np.linalg.pinv(normals, rcond=FLAT)
    _, sizes, basis = np.linalg.svd(normals)
    along = basis[np.count_nonzero(sizes > FLAT * sizes.max(initial=0.0)) :]
    curvatures, turned = np.linalg.eigh(along @ hessian @ along.T)
    along, onto_rows, flat = turned.T @ along, -inverse @ spare, np.abs(curvatures) <= FLAT
    slopes = along @ (gradient + hessian @ onto_rows)
    step = onto_rows + (slopes[~flat] / np.abs(curvatures[~flat])) @ along[~flat]
    change = -inverse.T @ (gradient + hessian @ step)
    return step, change, float(np.abs(slopes[flat]).max(initial=0.0)), curvatures, along[flat]


@dataclass(frozen=True)
class Sensitivity:
    """Statics by the implicit function theorem. The action stays put, as it does for any small change."""

    menu: Menu
    action: int
    t: Tensor
    y: np.ndarray
    binding: np.ndarray  # [rows]

    @torch.enable_grad()
    def __call__(self, name: str) -> Statics:
        old, shape, size = self.menu, self.menu.params[name].shape, len(self.t)
        if size > MAX_STATICS:
            raise InputError("statics", name, f"this contract has more than {MAX_STATICS} entries; use cl.sweep.")
        theta = old.params[name].flatten().clone().requires_grad_()
        menu = old.at({**old.params, name: theta.reshape(shape)})
        rows = menu.requirements(self.action).only(self.binding)
        unknowns = torch.cat([inside(old, self.t), self.t.new_tensor(self.y[self.binding])]).requires_grad_()
        value, u1 = lagrangian(menu, rows, unknowns[:size], unknowns[size:])
        held, moves = self._bound_moves(name)
        held = torch.cat([held, held.new_zeros(len(rows.column))])
        moves = torch.cat([moves, moves.new_zeros(len(rows.column), len(theta))])
        moves = solve_conditions(slope(value, unknowns, create_graph=True), unknowns, theta, held, moves)
        t = menu.contracts(unknowns[None, :size])[0]
        if not isinstance(menu, ScheduleMenu):
            t = menu.model.settle_one(menu.actions[self.action], t.flatten(), menu.params).reshape(t.shape)
        reported = torch.cat([t.flatten(), 0 * menu.actions[self.action], u1[None]])
        return as_statics(reported, unknowns, theta, moves, t.shape, menu.choices.shape, shape)

    def _bound_moves(self, name: str) -> tuple[Tensor, Tensor]:
        problem, always = self.menu.problem, torch.ones_like(self.t, dtype=torch.bool)
        if not isinstance(self.menu, ScheduleMenu):
            return bound_slopes(problem, "contract", name, self.t, always)
        low, high = self.t <= self.menu.bounds.lower, self.t >= self.menu.bounds.upper
        floor, cap = (bound_slopes(problem, "contract", name, x[None], always[:1])[1] for x in self.t.aminmax())
        return low | high, low[:, None] * floor + high[:, None] * cap
