"""The premise under which duality proves a contract best, established from the model's operations.

Weak duality needs the Lagrangian's maximum over all contracts. That is known in closed form if the model is affine. It
is also within reach if each wage enters through one rising, concave utility u, and otherwise only through terms that
are concave, fall, and have multipliers of one sign. Each wage's part of the Lagrangian is then such a term plus c u:
concave if c is positive, and falling if not. Either way a scan cannot miss its peak. Nor can it in an epigraph whose
other terms are linear with any sign, since each part is then concave, or convex and so highest at an end.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.epigraph import EpigraphMenu, epigraph, maxima_of
from contract_lab.forms.finite.menu import Menu, ScheduleMenu
from contract_lab.kernels.analysis.shapes import Shape, shape_of
from contract_lab.kernels.analysis.terms import ALIKE, Reading, read_terms
from contract_lab.kernels.graph import UntraceableError
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.model.free_wage import FreeWage, rate_of
from contract_lab.model.lockstep import together
from contract_lab.model.wage_tables import SHARED_ENTRIES, over_lanes, padded

MOST_LANDMARKS = 1024
UNREAD_SPAN = 1e-2, 1e3  # Scales from a typical wage, which the landmarks then cross in steps of 2%.


@dataclass(frozen=True)
class Premise:
    missing: str | None = None  # Why it is not established; None if it is.
    affine: bool = False
    risk_neutral: bool = False  # The principal's utility is affine.
    separable: bool = True  # Every value is a sum of functions of one entry of the contract each.
    irregular: bool = False  # One of those functions was seen to jump, or to be neither concave nor convex.
    landmarks: np.ndarray = field(default_factory=lambda: np.zeros(0))  # Wages that a scan must not step over, rising.
    relaxed: tuple[EpigraphMenu, Premise] | None = None  # What is separable, if the menu itself is not.

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.missing is None else (f"This answer comes from a search, and has no proof: {self.missing}.",)


class _Column(NamedTuple):
    name: str
    either_sign: bool  # Whether its multiplier may be negative.


class _Wages(NamedTuple):
    floor: float
    cap: float
    typical: float
    scale: float


_UTILITIES = [_Column("the principal's utility", False), _Column("the agent's utility", True)]


def menu_premise(menu: Menu) -> Premise:
    """The premise for every action of a menu."""
    if menu.projection is not None:
        return Premise("the contract's set is given by a projection", separable=False)
    bounds, ordered = menu.bounds, menu.order_columns
    wages = _Wages(*map(float, (bounds.lower.min(), bounds.upper.max(), menu.some_contract[0], bounds.scale[0])))
    columns = _UTILITIES + [_Column(f"the constraint {name!r}", equal) for name, equal in menu.constraints]
    if isinstance(menu, ScheduleMenu):
        return _at_outcomes(
            lambda w: torch.cat(menu.at_outcomes(menu.everyone, w), 2), menu.some_contract, columns, wages
        )
    plain, copies = menu.as_written(), menu.some_contract.repeat(len(menu.actions), 1)
    try:
        variables = torch.arange(1, copies.shape[1] + 1)
        reading = read_terms(lambda t: torch.cat(plain.blocks(menu.everyone, t), 1), copies, variables)
    except UntraceableError as error:
        missing = f"the model is not seen to be linear, or a sum over wages, since {error}"
        return _relaxed_premise(menu) or Premise(missing, separable=False)
    return _premise(reading, columns, wages, ordered, linear_is_enough=isinstance(menu, EpigraphMenu))


def _relaxed_premise(menu: Menu) -> Premise | None:
    """A bound on the menu's epigraph is one on the menu."""
    maxima = None if isinstance(menu, EpigraphMenu) else maxima_of(menu)
    if maxima is None or (relaxed := epigraph(maxima)) is None or not (premise := menu_premise(relaxed)).separable:
        return None
    return Premise(premise.missing, separable=False, relaxed=(relaxed, premise))


def stage_premise(menu: ScheduleMenu) -> Premise:
    """The premise for a repeated problem, whose recursion also takes the principal to be risk neutral."""
    premise = menu_premise(menu)
    if premise.missing is None and not premise.risk_neutral:
        return dataclasses.replace(premise, missing="the principal's utility is not seen to be linear in the wage")
    return premise


def schedule_premise(wage: FreeWage, actions: Tensor, x: Tensor) -> Premise:
    """The premise for a free wage at outcomes x, under rows that compare these actions or take a slope at one."""
    kind = (id(wage.model), "premise", _wages_of(wage)) if len(actions) * len(x) <= SHARED_ENTRIES else None
    return together(_schedule_premises, kind, (wage, actions, x))


def _schedule_premises(lanes: list[tuple[FreeWage, Tensor, Tensor]]) -> list[Premise]:
    """What holds of all the lanes of a sweep together holds of each. Otherwise each is read alone."""
    wages, actions, outcomes = zip(*lanes, strict=True)
    first, x = wages[0], padded(outcomes)

    def values(w: Tensor) -> Tensor:
        a = padded(actions).detach().requires_grad_()
        principal, agent = (over_lanes(wages, utility, a, w, x) for utility in (FreeWage.principal, FreeWage.agent))
        return torch.stack([principal, agent, rate_of(agent, a)], 3)

    columns = [*_UTILITIES, _Column("the agent's marginal utility of effort", True)]
    premise = _at_outcomes(values, first.tensor(first.some_wage).expand(x.shape[:2]), columns, _wages_of(first))
    if premise.missing is None or len(lanes) == 1:
        return [premise] * len(lanes)
    return [_schedule_premises([lane])[0] for lane in lanes]


def _wages_of(wage: FreeWage) -> _Wages:
    return _Wages(wage.floor, wage.cap, wage.some_wage, wage.scale)


def _at_outcomes(values: Callable[[Tensor], Tensor], w: Tensor, columns: list[_Column], wages: _Wages) -> Premise:
    """A free wage is separable whatever its formula, since each outcome reads its own wage alone."""
    try:
        return _premise(read_terms(values, w, torch.ones_like(w)), columns, wages, np.zeros(0, int))
    except UntraceableError as error:
        return _unread(error, wages)


def _unread(error: UntraceableError, wages: _Wages) -> Premise:
    """The utilities may be irregular anywhere, so the landmarks are spread finely over the usual wages."""
    steps = wages.scale * np.geomspace(*UNREAD_SPAN, MOST_LANDMARKS // 2)
    spread = np.append(wages.typical - steps, wages.typical + steps).clip(wages.floor, wages.cap)
    return Premise(f"the utilities are not seen to be concave in the wage, since {error}", landmarks=np.unique(spread))


def _premise(
    reading: Reading, columns: list[_Column], wages: _Wages, ordered: np.ndarray, linear_is_enough: bool = False
) -> Premise:
    """`ordered` are the columns that make the wages rise, whose multipliers the judge finds for itself."""
    curves = reading.curves
    if reading.terms.keys() <= {curves.identity} and not reading.hides_slopes:
        return Premise(affine=True, risk_neutral=True)
    try:
        curved = reading.terms.keys() - {curves.identity}
        shapes = {curve: shape_of(functools.partial(curves.enclosure, curve), *wages) for curve in sorted(curved)}
    except UntraceableError as error:
        return _unread(error, wages)
    shapes[curves.identity] = Shape(rising=True, concave=True, convex=True)
    missing = _fault(reading, shapes, columns, ordered, linear_is_enough)
    breaks = _thinned([shape.breaks for shape in shapes.values()])
    if missing is None:
        in_principal = {curve for curve, term in reading.terms.items() if term.gross[..., PRINCIPAL].any()}
        return Premise(risk_neutral=in_principal <= {curves.identity}, landmarks=breaks)
    irregular = any(shape.irregular_at is not None for shape in shapes.values())
    landmarks = np.union1d(breaks, _thinned([shape.landmarks for shape in shapes.values()]))
    return Premise(missing, irregular=irregular, landmarks=landmarks)


def _thinned(lists: list[np.ndarray]) -> np.ndarray:
    wages = np.unique(np.concatenate([[], *lists]))
    return wages[:: len(wages) // MOST_LANDMARKS + 1]


def _fault(
    reading: Reading, shapes: dict[int, Shape], columns: list[_Column], ordered: np.ndarray, linear_is_enough: bool
) -> str | None:
    """The first way in which the columns fall short of the premise."""
    signs = {curve: _signs(*term) for curve, term in reading.terms.items()}
    in_agent = [curve for curve in signs if signs[curve][AGENT]]
    uses = [(curve, column, sign) for curve in signs for column, found in enumerate(signs[curve]) for sign in found]
    # Beyond the named columns come those of a game's agents.
    described = [
        (curve, column, sign, columns[column if column < len(columns) else AGENT]) for curve, column, sign in uses
    ]
    for curve, _, _, (name, _) in described:
        if (place := shapes[curve].irregular_at) is not None:
            return f"{name} jumps or stops being concave near a wage of {place:.4g}"
    if len(in_agent) > 1 or any(map(reading.curves.is_family, in_agent)):
        return "the agent's utility is not seen to be one function of the wage under every action and outcome"
    all_linear = linear_is_enough and signs.keys() <= {*in_agent, reading.curves.identity}
    for curve, column, sign, (name, either_sign) in described:
        shape = shapes[curve].times(sign)
        if column in ordered:
            wanted, holds = "linear", curve == reading.curves.identity
        elif column == AGENT:
            wanted, holds = "rising and concave", shape.rising and shape.concave
        elif all_linear:
            continue
        elif either_sign or curve in in_agent:
            wanted, holds = "a multiple of the agent's utility", curve in in_agent
        else:
            wanted, holds = "falling and concave", shape.falling and shape.concave
        if not holds:
            return f"{name} is not seen to be {wanted} in the wage"
    return None


def _signs(net: Tensor, gross: Tensor) -> list[list[int]]:
    """For each column, which signs the multiples of a curve may have. Both tensors are [..., columns]."""
    possible = [(~(gross + sign * net <= ALIKE * gross)).flatten(0, -2).any(0).tolist() for sign in (1, -1)]
    return [[1] * positive + [-1] * negative for positive, negative in zip(*possible, strict=True)]
