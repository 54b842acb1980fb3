"""Measure a large problem's candidate in plain torch. The solver's multipliers, pins and rivals are only hints."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.numerics.faces import Shape
from contract_lab.numerics.line_search import Stop
from contract_lab.numerics.spaces import SPREADS
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import peak
from contract_lab.solvers.matrix_free.agent import Deviation
from contract_lab.solvers.matrix_free.curvature import COARSE, PROBES, Curvature, Metric, measure, shortfall
from contract_lab.solvers.matrix_free.deviations import find_deviation
from contract_lab.solvers.matrix_free.lane import Lane, Programs
from contract_lab.solvers.matrix_free.local import STIFFNESS
from contract_lab.solvers.matrix_free.principal import Iterate, PrincipalAt, Stage
from contract_lab.solvers.matrix_free.route import LargeProposal, stage_of
from contract_lab.solvers.matrix_free.runs import gain_slack
from contract_lab.verify.findings import Look
from contract_lab.verify.large.challenges import gain_from_release, value_at_indifference, value_at_tie
from contract_lab.verify.large.stationarity import Stationarity, measure_stationarity

ACCURACY = 3e-10  # of the response and the adjoint at the default tolerance, which they must not blur
SLACKS = 10.0  # of the solver's, so that a gain which it rightly ignored does not condemn it


class Peak(NamedTuple):
    """The action as a peak of the agent's utility."""

    distance: float
    shape: Shape
    cg_residual: float  # of the adjoint


class Measures(NamedTuple):
    at: PrincipalAt
    metric: Metric
    peak: Peak
    stationarity: Stationarity
    missed: float
    deviation: Deviation
    gain_slack: float
    contract_gain: float
    indifference_wins: bool


def take_measures(proposal: LargeProposal, look: Look) -> Measures:
    settings, a, t = proposal.assignment.settings, proposal.a[0], proposal.t[0]
    stated = Lane(look.model, settings, int(proposal.lanes), Programs(compile=False)).by_density()
    stage = stage_of(stated.with_roots(proposal.roots), proposal.assignment.incentives)
    a = stage.lane.action_from_stated(a)
    at, metric = _evaluated(stage, _hinted(stage, a, t, proposal.iterate))
    slack, missed, own = SLACKS * gain_slack(at), shortfall(at, metric), proposal.protocol is None
    stationarity = Stationarity(math.nan, False, None)
    if math.isfinite(at.value) and not out_of_time():
        stationarity = measure_stationarity(at, metric, slack, own and proposal.candidates[0].end == End.STATIONARY)
    deviation = _deviation(at, a) if look.search and stage.incentives else Deviation(a, math.nan, 0.0)
    gain, at_zero = proposal.lead, -math.inf  # the solver's own word counts, since it can only condemn
    if own and max(stationarity.distance, missed) <= settings.tolerance:
        if look.search and stage.incentives and stated.target is None:
            at_zero = (
                value_at_indifference(stage_of(stated.with_roots(proposal.roots._replace(contract=None))), a, t)
                - at.value
            )
        gains = gain, gain_from_release(at, slack), at_zero, value_at_tie(at, deviation) - at.value
        gain = max((max(x, 0.0) for x in gains if math.isfinite(x)), default=math.nan)
    return Measures(at, metric, _peak(at, a), stationarity, missed, deviation, slack, gain, at_zero > slack)


def _deviation(at: PrincipalAt, claimed: Tensor) -> Deviation:
    """A pinned action is climbed from too, since the agent may rather leave its bound."""
    known = at.iterate.rivals if at.iterate.pins is None else (claimed, *at.iterate.rivals)
    return find_deviation(at.stage, claimed, at.contract, known, len(SPREADS), 2)


def _hinted(stage: Stage, a: Tensor, t: Tensor, hints: Iterate) -> Iterate:
    """The candidate with the solver's hints, of which a pin holds only where the action really is on that bound."""
    start = stage.start(stage.lane.from_stated(t), a)
    iterate = dataclasses.replace(hints, x=start.x, a=a, penalties=0 * hints.multipliers)
    if start.pins is not None:
        return iterate.with_pins(start.pins, start.a, start.aimed)
    return (
        iterate if hints.pins is None else iterate.with_pins(hints.pins * (stage.lane.action.sides(a) == hints.pins), a)
    )


def _evaluated(stage: Stage, iterate: Iterate) -> tuple[PrincipalAt, Metric]:
    """Under penalties of the judge's own, so that a Newton step keeps the binding rows binding."""
    accuracy = min(ACCURACY, stage.lane.settings.tolerance / 100)
    at = PrincipalAt(stage, iterate, accuracy)
    metric = measure(Curvature(at, COARSE), PROBES if len(at.rows) or stage.lane.is_wide else 1)
    if len(at.rows):
        at = at.reweighed(at.iterate.multipliers, STIFFNESS / metric.softness)
    return at, metric


def _peak(at: PrincipalAt, claimed: Tensor) -> Peak:
    response, adjoint, space = at.response, at.iterate.adjoint, at.stage.lane.action
    if response is None or adjoint is None:
        return Peak(math.nan, Shape(True, False, math.nan, claimed), 0.0)
    face, pull = response.face, at.pull()
    distance = space.distance(claimed, at.a)
    if at.agent_stop != Stop.STATIONARY:
        distance += peak(face.newton_step(COARSE).x / space.size_at(at.a))
    terms = torch.maximum(at.in_a.norm(), (pull - at.in_a).norm())
    return Peak(distance, face.shape(), float(face.unbalanced(adjoint, pull).norm() / (terms + TINY)))
