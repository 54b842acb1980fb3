"""The optimality conditions of one action's program, and Newton's step on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.tolerances import ROUNDING, TINY

FLAT_VALUE = 1e-9  # curvature, relative to the slopes, below which the value counts as flat along a direction


class Step(NamedTuple):
    """Newton's step on the rows that bind."""

    move: np.ndarray  # [m]
    y: np.ndarray  # [rows]
    distance: float  # from stationarity, relative to the contract's size


def newton_step(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> Step:
    """Rows bind where they have a multiplier, and a bound binds where the Lagrangian presses on it."""
    size, tight = menu.bounds.size_at(t).cpu().numpy(), rows.equal | (y > 0)
    values, slopes = menu.slopes(menu.inside(t))
    gradient, normals = slopes[rows.action, PRINCIPAL].cpu().numpy(), rows.differences(slopes.cpu().numpy())[tight]
    pressure = np.nan_to_num(gradient + y[tight] @ normals)
    low, high = (t <= menu.bounds.lower).cpu().numpy(), (t >= menu.bounds.upper).cpu().numpy()
    free = ~((low & (pressure <= 0)) | (high & (pressure >= 0)))
    terms = (np.abs(gradient) + np.abs(y[tight]) @ np.abs(normals)) * size
    hessian = menu.hessian(rows.only(tight), menu.inside(t), t.new_tensor(y[tight])).cpu().numpy()
    hessian = hessian[free][:, free] * size[free] * size[free, None]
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
    step, change, left = _stationary_point(*program, np.where(lengths > TINY, spare / lengths, 0.0))
    move, moved_y = np.zeros_like(size), y.copy()
    move[free] = step * size[free]
    moved_y[tight] += np.where(lengths > TINY, change * stakes / lengths, 0.0)
    wrong_sign = (-moved_y[tight] * ~rows.equal[tight] * lengths / stakes).max(initial=0.0)
    distance = max(np.abs(step).max(initial=0.0), left, wrong_sign)
    return Step(move, moved_y, distance)


def _stationary_point(
    hessian: np.ndarray, gradient: np.ndarray, normals: np.ndarray, spare: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """By the null-space method: the step, the multipliers' change, and the slope left along flat directions."""
    inverse = np.linalg.pinv(normals, rcond=FLAT_VALUE)
    _, sizes, basis = np.linalg.svd(normals)
    along = basis[np.count_nonzero(sizes > FLAT_VALUE * sizes.max(initial=0.0)) :]
    curvatures, turned = np.linalg.eigh(along @ hessian @ along.T)
    along, onto_rows, flat = turned.T @ along, -inverse @ spare, np.abs(curvatures) <= FLAT_VALUE
    slopes = along @ (gradient + hessian @ onto_rows)
    step = onto_rows + (slopes[~flat] / np.abs(curvatures[~flat])) @ along[~flat]
    change = -inverse.T @ (gradient + hessian @ step)
    return step, change, float(np.abs(slopes[flat]).max(initial=0.0))
