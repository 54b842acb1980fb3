"""A table of wages under one concave utility: a convex program for each action, in the utilities of the wages."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import NOBODY, Menu, Requirements, ScheduleMenu
from contract_lab.forms.separability import is_affine
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.linear_programs import LinearProgram, Outcome
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.choices.programs import Programs, carried_over, impossibility
from contract_lab.solvers.convex.dual import Dual, Rows, evaluate, flat_start, solve_dual
from contract_lab.solvers.convex.pay import Payer, Payoff, Principal, RiskNeutral
from contract_lab.solvers.convex.wage_curve import NotConcaveError, WageCurve, by_autograd

PROBES = 8  # uneven contracts at which the form is tested
BUDGET_MISS = 1e-10  # of the wage bill: a budget that is missed by less is not shown to be broken
LEAST_SHARE = 1e-130  # stands for an outcome's chance of 0, so that its index is finite


class Form(NamedTuple):
    """values = constants + weights @ u(t) in every column but the principal's."""

    curve: WageCurve
    risk_neutral: bool  # the principal's column is linear in t
    budgets: tuple[int, ...] = ()  # columns that fall in step with it, and so hold at the cheapest contract or at none


class ConvexPrograms(Programs):
    method = "convex"

    def __init__(self, menu: Menu, form: Form) -> None:
        super().__init__(menu)
        self.form, self.curve, self.order = form, form.curve, menu.order_columns
        knots = self.curve.knots
        knot = min(int(np.searchsorted(knots.wage, float(menu.some_contract[0]))), len(knots.wage) - 1)
        wage, utility, marginal = knots.wage[knot], knots.utility[knot], math.exp(-knots.level[knot])
        columns = int(self.order[0]) if isinstance(menu, ScheduleMenu) and len(self.order) else None
        values, slopes = (x.cpu().numpy() for x in menu.slopes(torch.full_like(menu.some_contract, wage), columns))
        self.weights = slopes / marginal  # [actions, columns, m]
        flat = self.weights.sum(2) * utility
        self.constants = np.where(np.abs(values - flat) <= ROUNDING * np.abs(flat), 0.0, values - flat)
        self._set_aside = np.isin(np.arange(max([values.shape[1], *self.order + 1])), [*self.order, *form.budgets])
        self.prices = -slopes[:, PRINCIPAL]  # [actions, m] of a unit of each wage
        self.revenues = values[:, PRINCIPAL] + self.prices.sum(1) * wage

    def rows(self, required: Requirements) -> tuple[Rows, Payer, np.ndarray]:
        """The rows but budgets and a rising order, which the payer keeps; the payer; and which rows they are."""
        kept = ~self._set_aside[required.column]
        rows, action = required.only(kept), required.action
        weights, needed = rows.differences(self.weights), rows.least.cpu().numpy() - rows.differences(self.constants)
        weights[np.abs(weights) <= ROUNDING * np.abs(self.weights[action, rows.column])] = 0.0
        needed[np.abs(needed) <= ROUNDING * np.abs(self.constants[action, rows.column])] = 0.0
        price, blur = self.prices[action].sum(), ROUNDING / 4 * np.abs(self.constants[action, rows.column])
        mass = np.maximum(self.prices[action] / price, LEAST_SHARE)
        principal: Principal = functools.partial(self._payoff, action, mass)
        if self.form.risk_neutral:
            principal = RiskNeutral(np.full_like(mass, self.revenues[action]), np.full_like(mass, price))
        payer = Payer(self.curve, principal, mass, bool(len(self.order)))
        return Rows(weights, weights / mass, needed, rows.equal, blur), payer, np.flatnonzero(kept)

    @torch.enable_grad()
    def _payoff(self, action: int, mass: np.ndarray, wage: np.ndarray) -> Payoff:
        t = self.menu.actions.new_tensor(wage)[None].requires_grad_()
        value = self.menu.blocks(self.menu.everyone[[action]], t)[0][0, PRINCIPAL]
        first = slope(value, t, create_graph=True)
        price, bend = -first[0].detach().cpu().numpy(), -slope(first, t)[0].cpu().numpy()
        unlikely = mass <= LEAST_SHARE
        return Payoff(
            np.full_like(mass, float(value.detach())),
            np.where(unlikely, self.prices[action].sum(), np.maximum(price / mass, LEAST_SHARE)),
            np.where(unlikely, 0.0, np.nan_to_num(bend / price)),
        )

    def dual_at(self, action: int, y: np.ndarray) -> Dual:
        rows, payer, kept = self.rows(self.menu.requirements(action))
        return evaluate(rows, payer, y[kept])

    def first_best(self, action: int) -> Attempt:
        required = self.menu.requirements(action)
        taking_part = np.flatnonzero((required.other == NOBODY) & (required.column == AGENT))[:1]
        rows, payer, _ = self.rows(required.only(taking_part))
        dual = evaluate(rows, payer, flat_start(rows, payer, 0 if len(taking_part) else None))
        return Attempt(Outcome.BEATEN, dual.pay.wage, _spread(dual.y, taking_part, required), dual.bound)

    def solve(self, action: int, start: Attempt, near: tuple[int, Attempt] | None, cutoff: float) -> Attempt:
        required = self.menu.requirements(action)
        rows, payer, kept = self.rows(required)
        y = start.y[kept]
        if near is not None:
            warm = carried_over(self.menu, required, near)[kept]
            y = warm if evaluate(rows, payer, warm).bound < start.bound else y
        dual = solve_dual(rows, payer, y, cutoff)
        outcome = Outcome.SOLVED if dual.solved else Outcome.BEATEN if dual.bound < cutoff else Outcome.FAILED
        if outcome == Outcome.FAILED and (ray := impossibility(*self._in_utilities(rows, required, kept))) is not None:
            wages = np.interp(ray.z, self.curve.knots.utility, self.curve.knots.wage)
            return Attempt(Outcome.INFEASIBLE, wages, _spread(ray.y[: len(kept)], kept, required), -math.inf)
        attempt = Attempt(outcome, dual.pay.wage, _spread(dual.y, kept, required), dual.bound)
        return self._within_budgets(required, attempt) if self.form.budgets and dual.solved else attempt

    def _within_budgets(self, required: Requirements, attempt: Attempt) -> Attempt:
        """The same attempt, or an infeasible one if even this cheapest contract breaks a budget.

        The budget's row, weighted to take the place of u1 in the Lagrangian, then shows that no contract meets it.
        """
        action, menu = required.action, self.menu
        values = menu.values(menu.everyone[[action]], menu.actions.new_tensor(attempt.t)[None])[0].cpu().numpy()
        for column in self.form.budgets:
            weight = self.weights[action, PRINCIPAL].sum() / self.weights[action, column].sum()
            if weight * values[column] < -BUDGET_MISS * (self.prices[action] @ np.abs(attempt.t)):
                y = np.where(required.column == column, weight, attempt.y)
                return Attempt(Outcome.INFEASIBLE, attempt.t, y, -math.inf)
        return attempt

    def _in_utilities(self, rows: Rows, required: Requirements, kept: np.ndarray) -> tuple[LinearProgram, Requirements]:
        """The same rows and then the order, as a linear program with nothing to gain."""
        size, curve = rows.weights.shape[1], self.curve
        order = np.diff(np.eye(size), axis=0) if len(self.order) else np.zeros((0, size))
        highest = curve.knots.utility[-1] if curve.reaches_cap or curve.is_bounded else np.inf
        limits = (np.full(size, x) for x in (curve.knots.utility[0] if curve.reaches_floor else -np.inf, highest))
        listed = required.only(np.append(kept, np.flatnonzero(np.isin(required.column, self.order))))
        weights, needed = np.vstack([rows.weights, order]), np.append(rows.needed, np.zeros(len(order)))
        return LinearProgram(np.zeros(size), weights, needed, listed.equal, *limits), listed


def convex_programs(menu: Menu) -> ConvexPrograms | None:
    """The convex programs, if every entry is a wage that one concave utility values and the principal dislikes."""
    bounds = menu.bounds
    alike = all((x == x[0]).all() for x in (bounds.lower, bounds.upper, menu.some_contract))
    if not alike or bounds.lower[0] == bounds.upper[0]:
        return None
    limits = (float(x[0]) for x in (bounds.lower, bounds.upper, menu.some_contract, bounds.scale))
    try:
        curve = WageCurve(by_autograd(functools.partial(_utility_of_flat_pay, menu)), *limits)
    except NotConcaveError:
        return None
    programs = ConvexPrograms(menu, Form(curve, True))
    if not ((programs.prices >= 0).all() and (programs.prices.sum(1) > 0).all()):
        return None
    wages, utilities = _probes(curve, len(bounds.lower))
    found = menu.table(menu.actions.new_tensor(wages)).cpu().numpy()[..., : programs.weights.shape[1]]
    fits = is_affine(found, programs.constants, programs.weights, utilities[:, None, None], found[0]).all((0, 1))
    u1 = found[..., PRINCIPAL]
    neutral = bool(is_affine(u1, programs.revenues, -programs.prices, wages[:, None], u1[0]).all())
    misfits = np.setdiff1d(np.flatnonzero(~fits), [PRINCIPAL, *programs.order]).tolist()
    if not all(neutral and _is_budget(menu, found, column) for column in misfits):
        return None
    if not (neutral or _principal_is_concave(menu, wages)):
        return None
    return programs if neutral and not misfits else ConvexPrograms(menu, Form(curve, neutral, tuple(misfits)))


def _is_budget(menu: Menu, found: np.ndarray, column: int) -> bool:
    """Whether a constraint's values [probes, actions] are a rising affine function of the principal's."""
    rows = menu.requirements(0)
    own = (rows.column == column) & (rows.other == NOBODY) & ~rows.equal
    u1, budget = found[..., PRINCIPAL], found[..., column]
    ratio = np.abs(budget - budget[0]).sum(0) / np.abs(u1 - u1[0]).sum(0)
    in_step = is_affine(budget, budget[0] - ratio * u1[0], ratio[:, None], u1[..., None], budget[0])
    return bool(
        own.any() and not (rows.least[own] != 0).any() and column != AGENT and (ratio > 0).all() and in_step.all()
    )


def _utility_of_flat_pay(menu: Menu, wages: Tensor) -> Tensor:
    wages = wages.to(menu.actions)
    if isinstance(menu, ScheduleMenu):  # any one outcome shows the curve
        x = menu.outcomes.x[menu.mass[0].argmax()]
        return menu.wage.agent(menu.actions[:1], wages, x.expand(len(wages), *x.shape))[0]
    return menu.values(menu.everyone[:1].expand(len(wages)), wages[:, None].expand(-1, len(menu.bounds.lower)))[
        :, AGENT
    ]


def _probes(curve: WageCurve, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Wages [probes, m] from ever wider stretches of the curve around a typical one, and their utilities."""
    knots, draws = curve.knots, np.random.default_rng(0).uniform(-1, 1, (PROBES, size))
    middle, count = np.searchsorted(knots.level, curve.typical_level), len(knots.level)
    picked = (middle + draws * count * np.geomspace(0.02, 1, PROBES)[:, None]).clip(0, count - 1).astype(int)
    return knots.wage[picked], knots.utility[picked]


@torch.enable_grad()
def _principal_is_concave(menu: Menu, wages: np.ndarray) -> bool:
    t = menu.actions.new_tensor(wages).repeat_interleave(len(menu.actions), 0).requires_grad_()
    first = slope(menu.values(menu.everyone.repeat(len(wages)), t)[:, PRINCIPAL], t, create_graph=True)
    return not bool(((first > 0) | (slope(first, t) > 0)).any())


def _spread(y: np.ndarray, kept: np.ndarray, required: Requirements) -> np.ndarray:
    full = np.zeros(len(required.column))
    full[kept] = y
    return full
