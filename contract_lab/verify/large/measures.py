"""Measure a large problem's candidate from the user's functions, under the judge's own tolerances."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.large.agent import Deviation, Thoroughness
from contract_lab.forms.large.claim import LargeProposal
from contract_lab.forms.large.curvature import COARSE, Curvature
from contract_lab.forms.large.deviations import find_deviation
from contract_lab.forms.large.lane import Lane, Programs
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.forms.large.scales import HESSIAN_PROBES, Metric, gain_from_move, measure, shortfall
from contract_lab.numerics.faces import Face, Shape
from contract_lab.numerics.line_search import Stop
from contract_lab.numerics.spaces import RANDOM_SPREADS
from contract_lab.numerics.tolerances import SLACK, TINY
from contract_lab.numerics.vectors import peak
from contract_lab.verify.findings import Look
from contract_lab.verify.kernel_check import TiedPrograms
from contract_lab.verify.large.stationarity import SURE, Stationarity, measure_stationarity
from contract_lab.verify.large.ties import value_at_tie

ACCURACY = 3e-10  # of the response and the adjoint at the default tolerance, which they must not blur
SLACKS = 10.0  # Shared slacks that a gain must pass, so that one which a solver rightly ignored does not condemn it.
HOLDING_STIFFNESS = 100.0  # The curvature of a penalty relative to u1's own, at which a binding row stays binding.
TIED_SIZE = 2**16  # Variables from which the products in torch take longer than recording and checking generated ones.
AFRESH = Thoroughness(climbs=len(RANDOM_SPREADS), stream=2, negligible=1e-8)  # No solver uses this stream.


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


def take_measures(proposal: LargeProposal, look: Look) -> Measures:
    stated = Lane(look.model, proposal.assignment.settings, int(proposal.lanes), Programs(compile=False)).by_density()
    stage = Stage.of(stated.with_roots(proposal.roots))
    a = stage.lane.action_from_stated(proposal.a[0])
    at, quick, metric = _evaluated(stage, _hinted(stage, a, proposal), proposal.kernel is not None)
    slack, missed = SLACKS * gain_from_move(at, SLACK), shortfall(at, metric)
    stationarity = Stationarity(math.nan, False, None)
    if math.isfinite(at.value) and not out_of_time():
        stationarity = measure_stationarity(quick, metric, slack)
    deviation = _deviation(at, a) if look.search else Deviation(a, math.nan, 0.0)
    # The solver's word counts, since it can only condemn. Both its numbers come from one rule, whose error cancels.
    gains = [proposal.candidates[0].best_other - proposal.candidates[0].u1]
    if max(stationarity.distance, missed) <= stated.settings.tolerance and proposal.protocol is None:
        gains.append(value_at_tie(at, deviation) - at.value)
    gain = max((max(x, 0.0) for x in gains if x > -math.inf), default=math.nan)
    return Measures(at, metric, _peak(at, quick, a), stationarity, missed, deviation, slack, gain)


def _deviation(at: PrincipalAt, claimed: Tensor) -> Deviation:
    """A pinned action is climbed from too, since the agent may rather leave its bound."""
    known = at.iterate.deviations if at.iterate.pins is None else (claimed, *at.iterate.deviations)
    return find_deviation(at.stage, claimed, at.contract, known, AFRESH)


def _hinted(stage: Stage, a: Tensor, claim: LargeProposal) -> Iterate:
    """The candidate with the solver's hints, of which a pin holds only where the action really is on that bound."""
    start, multipliers = stage.start(stage.lane.from_stated(claim.t[0]), a), claim.multipliers
    iterate = Iterate(start.x, a, multipliers, 0 * multipliers, claim.deviations, claim.pins, adjoint=claim.adjoint)
    if start.pins is not None:
        return iterate.with_pins(start.pins, start.a, start.aimed)
    if claim.pins is None:
        return iterate
    return iterate.with_pins(claim.pins * (stage.lane.action.sides(a) == claim.pins), a)


def _evaluated(stage: Stage, iterate: Iterate, compiles: bool) -> tuple[PrincipalAt, PrincipalAt, Metric]:
    """The point in plain torch, its twin for the many products of the tests of curvature, and its scales.

    The penalties are the judge's own, so that a Newton step keeps the binding rows binding.
    """
    lane = stage.lane
    is_tied = compiles and lane.n + lane.m >= TIED_SIZE and not lane.has_rich_contract

    def twin(at: PrincipalAt) -> PrincipalAt:
        return at.with_programs(TiedPrograms()) if is_tied else at

    at = PrincipalAt(stage, iterate, min(ACCURACY, lane.settings.tolerance / 100))
    quick = twin(at)
    metric = measure(Curvature(quick, COARSE), HESSIAN_PROBES if len(at.rows) or lane.has_rich_contract else 1)
    if not len(at.rows):
        return at, quick, metric
    at = at.reweighed(at.iterate.multipliers, HOLDING_STIFFNESS / metric.softness)
    return at, twin(at), metric


def _peak(at: PrincipalAt, quick: PrincipalAt, claimed: Tensor) -> Peak:
    response, adjoint, space = quick.response, at.iterate.adjoint, at.stage.lane.action
    if response is None or adjoint is None:
        return Peak(0.0, Shape(True, False, math.nan, claimed), 0.0)
    face, pull, size = response.face, at.pull(), space.size_at(at.a)
    shape, distance = face.shape(), space.distance(claimed, at.a)
    # The climb to the peak is believed only where the slope that it left is too small to hide a step.
    if at.agent_stop != Stop.STATIONARY or (shape.definite and _may_hide_a_step(at, face, shape)):
        distance += peak(face.newton_step(COARSE).x / size)
    terms = torch.maximum(at.in_a.norm(), (pull - at.in_a).norm())
    return Peak(distance, shape, float(face.unbalanced(adjoint, pull).norm() / (terms + TINY)))


def _may_hide_a_step(at: PrincipalAt, face: Face, shape: Shape) -> bool:
    lane = at.stage.lane
    return peak(face.uphill / lane.action.size_at(at.a)) > -shape.curvature * lane.settings.tolerance / SURE
