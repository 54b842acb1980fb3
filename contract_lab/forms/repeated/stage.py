"""Read a stage's tables off the user's functions, and refuse one that the recursion does not cover."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.promises import Stage
from contract_lab.forms.finite.menu import ScheduleMenu
from contract_lab.forms.premises import Premise
from contract_lab.forms.separability import FORM_AGREEMENT, is_affine
from contract_lab.model.expectations import Model
from contract_lab.model.free_wage import FreeWage
from contract_lab.model.outcome_grids import Fineness, cover
from contract_lab.numerics.autograd import slope

NEAREST_WAGE, FARTHEST_WAGE = 1e-100, 1e14  # scales from the floor between which wages are scanned
SCAN_STEP = 0.25  # in the log of that distance
AFFORDABLE = 10.0  # times the range of revenue, and the utility that it buys, beyond which a cost is no guide to scale
PROBED_ENTRIES = 2**21  # wages times actions times outcomes at which the form is tested


def stage_menu(model: Model, lane: int) -> ScheduleMenu:
    wage = FreeWage(model, lane)
    law = wage.some_law
    if getattr(law, "has_enumerate_support", True) or law.support.is_discrete:
        values = wage.tensor(wage.problem.action_box.values.copy())  # type: ignore[attr-defined]
        outcomes = cover(wage, values.reshape(len(values), -1), Fineness())
        if outcomes.complete:
            return ScheduleMenu(wage, outcomes)
    cure = "a repeated problem needs finitely many outcomes; put them in bins, and give a Categorical."
    raise InputError("stage.noise", type(law).__name__, cure)


def scanned_wages(menu: ScheduleMenu) -> np.ndarray:
    """Geometric steps away from the floor, and both ways from a typical wage, with the bounds that are finite."""
    wage = menu.wage
    steps = min(wage.scale, wage.cap - wage.floor) * np.exp(
        np.arange(math.log(NEAREST_WAGE), math.log(FARTHEST_WAGE), SCAN_STEP)
    )
    wide = steps[steps > wage.scale * SCAN_STEP]
    near_floor = (wage.floor + steps)[steps > 1e-12 * abs(wage.floor)]  # nearer ones are the floor, to rounding
    around = np.concatenate([[wage.floor, wage.some_wage, wage.cap], wage.some_wage - wide, wage.some_wage + wide])
    wages = np.concatenate([near_floor, around])
    return np.unique(wages[np.isfinite(wages) & (wage.floor <= wages) & (wages <= wage.cap)])


def utility_of(menu: ScheduleMenu, wages: Tensor) -> Tensor:
    """The agent's utility of flat wages, under the first action and outcome."""
    x = menu.outcomes.x[:1]
    return menu.wage.agent(menu.actions[:1], wages, x.expand(len(wages), *x.shape[1:]))[0]


@torch.enable_grad()
def marginal_utility(menu: ScheduleMenu, wages: np.ndarray) -> np.ndarray:
    point = menu.wage.tensor(wages).requires_grad_()
    return slope(utility_of(menu, point), point).cpu().numpy()


def both_utilities(menu: ScheduleMenu, wages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal's and the agent's utilities [actions, rows, outcomes], of wages [rows, outcomes]."""
    x, flat = menu.outcomes.x, menu.wage.tensor(wages.ravel().copy())
    outcomes = x.repeat(len(wages), *[1] * (x.ndim - 1))
    u1, u2 = (f(menu.actions, flat, outcomes).cpu().numpy() for f in (menu.wage.principal, menu.wage.agent))
    return u1.reshape(-1, *wages.shape), u2.reshape(-1, *wages.shape)


@np.errstate(all="ignore")
def read_stage(menu: ScheduleMenu, premise: Premise) -> Stage:
    """The stage as tables and one utility of the wage. What the premise leaves open is tested on a scan of wages."""
    wage, chances = menu.wage, menu.mass.cpu().numpy()
    if not wage.floor < wage.cap:
        raise InputError("stage.contract", [wage.floor, wage.cap], "give a wage floor that lies below the cap.")
    if not np.isfinite(chances).all():
        raise InputError("stage.noise", wage.problem.noise, "under some action the chances are not finite.")
    utility, wages = functools.partial(_utility, menu), np.union1d(scanned_wages(menu), premise.landmarks)
    utilities = utility(wages)
    _check_concave(wages, utilities, marginal_utility(menu, wages), wage.some_wage)
    # Each table is read where the wage's own term is smallest, and so adds the least rounding.
    cheap, neutral = wages[np.abs(wages).argmin()], np.abs(utilities).argmin()
    u1, u2 = both_utilities(menu, np.outer([cheap, wages[neutral]], np.ones(chances.shape[1])))
    price = _price(menu)
    revenue, cost = u1[:, 0] + price * cheap, utilities[neutral] - u2[:, 1]
    stage = Stage(chances, revenue, cost, price, utility, wage.floor, wage.cap, effort=math.nan)
    _check_form(menu, stage, wages)
    if premise.irregular:
        cure = f"a repeated problem needs concave utilities, and {premise.missing}; change it, or bound the wage there."
        raise InputError("stage", menu.problem.agent, cure)
    return stage._replace(effort=_effort(stage, wage.some_wage, wage.scale))


def _effort(stage: Stage, typical: float, scale: float) -> float:
    """The range of the costs, leaving out an action that a huge one prices out, which would blunt every tolerance."""
    money = AFFORDABLE * max(np.ptp(stage.revenue) / stage.price, scale)
    bought = np.ptp(stage.utility(np.array([typical, min(typical + money, stage.cap)])))
    extra = stage.mean_cost - stage.mean_cost.min()
    return float(np.minimum(extra, AFFORDABLE * bought).max())


@torch.no_grad()
def _utility(menu: ScheduleMenu, wages: np.ndarray) -> np.ndarray:
    if not wages.size:
        return wages.copy()
    return utility_of(menu, menu.wage.tensor(wages.ravel().copy())).cpu().numpy().reshape(wages.shape)


@torch.enable_grad()
def _price(menu: ScheduleMenu) -> float:
    point = menu.wage.tensor([menu.wage.some_wage]).requires_grad_()
    return -float(slope(menu.wage.principal(menu.actions[:1], point, menu.outcomes.x[:1]), point))


def _check_concave(wages: np.ndarray, utility: np.ndarray, marginal: np.ndarray, typical: float) -> None:
    """Each rise must lie between what the slopes at its two ends give, which a jump or a convex stretch breaks."""
    if np.isnan(utility).any():
        cure = (
            f"the agent's utility is undefined at a wage of {wages[np.isnan(utility)][-1]:.6g}; set a floor above it."
        )
        raise InputError("stage.contract", [float(wages[0]), float(wages[-1])], cure)
    usable = np.isfinite(utility + marginal)
    usable[[0, -1]] = False  # a slope on a bound may be one-sided the wrong way
    wages, utility, marginal = wages[usable], utility[usable], marginal[usable]
    rise, width = np.diff(utility), np.diff(wages)
    # Near 0, a utility such as log(1 + c) carries the rounding of terms that are as large as at a typical wage.
    terms = np.abs(utility) + np.abs(marginal * wages)
    terms += np.interp(typical, wages, terms)
    blur = FORM_AGREEMENT * (terms[1:] + terms[:-1])
    bent = (rise > marginal[:-1] * width + blur) | (rise < marginal[1:] * width - blur)
    for broken, fault in ((rise < -blur, "falls as the wage rises"), (bent, "is not concave in the wage")):
        if broken.any():
            cure = f"the agent's utility {fault} near {wages[1:][broken][0]:.4g}; change it, or bound the wage there."
            raise InputError("stage.agent", _utility, cure)
    if not (marginal > 0).any():
        raise InputError("stage.agent", _utility, "the agent's utility must rise with the wage.")


def _check_form(menu: ScheduleMenu, stage: Stage, wages: np.ndarray) -> None:
    wages = wages[(wages == stage.floor) | (wages - stage.floor > menu.wage.scale / FARTHEST_WAGE)]
    count = min(len(wages), max(16, PROBED_ENTRIES // stage.chances.size))
    wages = wages[np.linspace(0, len(wages) - 1, count).astype(int)]
    wages = wages[np.isfinite(stage.utility(wages)), None].repeat(stage.chances.shape[1], 1)
    u1, u2 = both_utilities(menu, wages)
    if not (stage.price > 0 and _is_sum(u1, stage.revenue, -stage.price * wages)):
        cure = "a repeated problem needs a risk-neutral principal: a revenue less the wage, or a fixed multiple of it."
        raise InputError("stage.principal", menu.problem.principal, cure)
    if not _is_sum(u2, -stage.cost, stage.utility(wages)):
        cure = (
            "a repeated problem needs a separable utility: one function of the wage, less a cost that does not depend "
            "on the wage. Write u(t[0]) - cost[a]."
        )
        raise InputError("stage.agent", menu.problem.agent, cure)


def _is_sum(found: np.ndarray, table: np.ndarray, of_wage: np.ndarray) -> bool:
    """Whether found [actions, wages, outcomes] is table [actions, outcomes] + of_wage [wages, outcomes]."""
    read_from = np.abs(table).max(1)[:, None, None] + np.median(np.abs(table)) + np.abs(of_wage).mean(1).min()
    return bool(is_affine(found, table[:, None], 1.0, of_wage[..., None], read_from).all())
