"""The local test of a contract that a search found for one of finitely many actions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.breaks import ON_A_BREAK, OneSidedMenu, breaks_near
from contract_lab.forms.finite.epigraph import epigraph_near, maxima_of
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.batched import finite
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.verify.stationarity import LocalProgram, measure_curvatures, measure_stationarity

STEEP = 1e3  # Times the slopes in the other entries, beyond which one on a bound would drown them.


class LocalTest(NamedTuple):
    distance: float  # From a stationary point, in sizes.
    peak: bool  # No direction that keeps the active set curves upwards.
    flat: Tensor  # [directions, m] along which u1 does not change.
    y: np.ndarray  # [rows] the judge's own multipliers.
    beyond: float = -math.inf  # The best u1 just across a jump, where the rows still hold.


def examine_locally(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray, tolerance: float) -> LocalTest:
    """On the rows that the solver's multipliers `y` say are active. Whether the others hold is measured apart."""
    active = rows.equal | (y > 0)
    program = _program(menu, rows.only(active), t)
    on_bounds = (t <= menu.bounds.lower).double() - (t >= menu.bounds.upper).double()
    found = measure_stationarity(program, torch.cat([on_bounds, t.new_tensor(y[active])])[None], tolerance)
    directions, flat, upward = (x[0] for x in measure_curvatures(program, found))
    own = np.zeros_like(y)
    own[active] = found.of_rows[0].cpu().numpy()
    return LocalTest(float(found.distance), not upward.any(), directions[flat] * program.size, own)


def examine_on_kinks(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray, tolerance: float) -> LocalTest:
    """The same for any menu, with each maximum whose pieces tie as a variable."""
    smooth, x, hints = smooth_near(menu, rows, t, y)
    local = examine_locally(smooth, smooth.requirements(rows.action), x, hints, tolerance)
    return local._replace(flat=local.flat[:, : len(t)])


def smooth_near(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> tuple[Menu, Tensor, np.ndarray]:
    """The epigraph at the kinks that t lies on, t in its variables, and y with a 1 for each new row that binds."""
    maxima = maxima_of(menu)
    if maxima is None or (relaxed := epigraph_near(maxima, rows, t, y, ON_A_BREAK)) is None:
        return menu, t, y
    x = relaxed.lifted(rows.action, t, ON_A_BREAK)
    slack = relaxed.requirements(rows.action).slack(relaxed.table(x[None])[0])[: relaxed.new_rows]
    return relaxed, x, np.append((slack <= 2 * ON_A_BREAK * relaxed.row_scales).cpu().numpy(), y)


def examine_across_breaks(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray, tolerance: float) -> LocalTest:
    """The same for a sum over the contract's entries, with both slopes at each kink and a look across each jump."""
    breaks = breaks_near(menu, t)
    sided = OneSidedMenu(menu, t, breaks)
    local = examine_locally(sided, rows, sided.start, y, tolerance)
    flat = local.flat[:, : len(t)].index_add(1, sided.kinked, local.flat[:, len(t) :])
    other_side = torch.where(t < sided.above, sided.above, sided.below)
    table = menu.table(torch.cat([t[None], torch.where(torch.eye(len(t)).to(t).bool(), other_side, t)[breaks.is_jump]]))
    slack = rows.slack(table)
    misses = torch.where(torch.as_tensor(rows.equal), slack.abs(), (-slack).clamp_min(0))
    holds = (misses <= misses[0] + ROUNDING * table[0, rows.action, rows.column].abs()).all(1)
    return local._replace(flat=flat, beyond=float(table[holds, rows.action, PRINCIPAL].nan_to_num(-math.inf).max()))


def _program(menu: Menu, rows: Requirements, t: Tensor) -> LocalProgram:
    point, bounds = menu.inside(t), menu.bounds
    values, slopes = menu.slopes(point)
    gradient, normals = slopes[rows.action, PRINCIPAL], t.new_tensor(rows.differences(slopes.cpu().numpy()))
    u1, never = values[rows.action, PRINCIPAL], t.new_full((len(rows.column),), torch.inf)
    parts = {
        "value": u1,
        "rounding": ROUNDING * (u1.abs() + finite(gradient * t).abs().sum()),
        "gradient": gradient,
        "hessian": menu.hessian(rows, point, torch.zeros_like(never)),
        "rows": rows.slack(values),
        "row_rounding": ROUNDING * (values[rows.action, rows.column].abs() + finite(normals * t).abs().sum(1)),
        "row_gradients": normals,
        "lower": torch.zeros_like(never),
        "upper": never.masked_fill(torch.as_tensor(rows.equal), 0.0),
        "to_lower": bounds.lower - t,
        "to_upper": bounds.upper - t,
        "size": _sizes(
            bounds.size_at(t), (t <= bounds.lower) | (t >= bounds.upper), torch.cat([gradient[None], normals])
        ),
    }
    return LocalProgram(
        **{name: part[None] for name, part in parts.items()},
        row_hessians=lambda y: menu.hessian(rows, point, y[0], of_u1=0.0)[None, None],
    )


def _sizes(size: Tensor, on_bound: Tensor, slopes: Tensor) -> Tensor:
    """Shorter for an entry on a bound whose slopes [functions, m] are all but infinite there, as a root's are."""
    changes = finite(slopes * size).abs()
    usual = (changes * ~on_bound).amax(1, keepdim=True)
    steepness = (changes / usual).masked_fill(usual == 0, 0.0).amax(0)
    return torch.where(on_bound & (steepness > STEEP), size / steepness, size)
