"""Examine a contract for the worst equilibrium of a small game: search its equilibria afresh, and those nearby."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.settings import Newton
from contract_lab.forms.claims import End
from contract_lab.forms.dense.equilibria import spread_profiles
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.forms.dense.pessimism import (
    JUMP_RADII,
    Equilibria,
    WorstEquilibriumProposal,
    equilibria_under,
    probes_around,
)
from contract_lab.kernels.oracle import Jet, Oracle
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.model.games import BeliefModel, GameModel
from contract_lab.numerics.batched import finite, largest
from contract_lab.numerics.boxes import distance
from contract_lab.numerics.climbing import uphill_step
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.small.agent_checks import Deviations, find_deviations
from contract_lab.verify.worst import NEAR_THE_LIMIT, as_the_worst

FARTHER = (1e-3, 1e-2, 1e-1)  # sizes from the contract, at which more probes look for a better one
PROBED_PROFILES = 4  # spread out, from which a probe's equilibria are first sought


class Rivalry:
    """The judge's own search for the equilibria of one lane."""

    def __init__(self, model: BeliefModel, settings: Newton, lane: Tensor) -> None:
        self.oracle, self.settings, self.lane, self.action = Oracle(model), settings, lane, model.batch.action[lane]

    def under(self, t: Tensor, known: Tensor, *profiles: int) -> Equilibria:
        starts = torch.cat([known, spread_profiles(self.action, *profiles)])
        return equilibria_under(self.oracle, self.lane, t, starts, self._holds)

    def deviations(self, lanes: Tensor, z: Tensor) -> Deviations:
        a, t = z.tensor_split([self.oracle.batch.n], 1)
        u2 = self.oracle.values(lanes, a, t)[:, AGENT]
        return find_deviations(self.oracle, self.settings, lanes, z, u2, a[:, None][:, :0])

    def _holds(self, lanes: Tensor, z: Tensor) -> Tensor:
        found = self.deviations(lanes, z)
        return found.gains.amax(1) <= found.slack

    def against(self, found: Findings, a: Tensor, t: Tensor, known: Tensor, is_limit: bool = False) -> Findings:
        """The findings with every other equilibrium under t [1, m], any of which may be worse than a [1, n]."""
        met = self.under(t, torch.cat([a, known]))
        others = distance(self.action, a, met.a[None])[0] > NEAR_DEVIATION
        threatened = bool((met.u1[others] < found.u1 - NEAR_THE_LIMIT * abs(found.u1) / 10).any())
        found = dataclasses.replace(found, no_equilibrium=not len(met.a))
        return as_the_worst(found, zip(met.u1[others].tolist(), met.a[others], strict=True), threatened, is_limit)


def examine_worst_equilibrium(proposal: WorstEquilibriumProposal, look: Look) -> list[Findings]:
    assert isinstance(look.model, GameModel)
    settings, lane, a, t = proposal.assignment.settings, proposal.lanes, proposal.a, proposal.t
    rivalry, n = Rivalry(BeliefModel(look.model), settings, lane), a.shape[1]
    oracle, bounds, believed = rivalry.oracle, look.model.batch.contract[lane], torch.cat([t, a], 1)
    outputs, slopes = (x[0] for x in oracle.first_order(lane, a, believed))
    sizes = torch.cat([rivalry.action.size_at(a), bounds.size_at(t), rivalry.action.size_at(a)], 1)
    scales = largest(finite(slopes * sizes)) + ROUNDING * outputs.abs() + TINY
    u1, misses = float(outputs[PRINCIPAL]), (-outputs / scales)[FIRST_CONSTRAINT + n :]
    step, _ = uphill_step(rivalry.action, a, Jet(*oracle.agent_jet(lane, a, believed)))
    deviations, slack = rivalry.deviations(lane, torch.cat([a, believed], 1)), NEAR_THE_LIMIT * abs(u1)
    known = torch.cat([a, proposal.threats])
    gain, is_limit = _probed(rivalry, t, known, u1, slack) if look.search else (0.0, False)
    best = int(deviations.gains[0].argmax())
    has_rival = bool(deviations.gains[0, best] > -math.inf)
    certificate = Certificate(
        principal_stationarity=0.0 if proposal.candidates[0].end == End.STATIONARY else math.nan,
        agent_stationarity=float(largest(step)),
        deviation_gain=float(deviations.gains[0, best]) if has_rival else 0.0,
        deviation_action=deviations.actions[0, best].tolist() if has_rival else None,
        contract_gain=gain,
        constraint_violation=max([0.0, *misses.tolist()]) if torch.equal(bounds.clamp(t), t) else math.inf,
        searched=f"{proposal.searched}; and probes around the best",
        evidence="search",
    )
    found = Findings(
        u1=u1,
        u2=float(look.model.evaluate(lane, a, look.model.settle(lane, a, t), look.model.nodes())[0, AGENT]),
        certificate=certificate,
        allowed=settings.tolerance,
        move=float(largest(step)),
        u1_scale=float(scales[PRINCIPAL]),
        deviation_slack=float(deviations.slack),
        gain_slack=slack + settings.tolerance**2 * float(scales[PRINCIPAL]),
        finite=bool(outputs.isfinite().all()),
        agent_unbounded=bool(deviations.runaway),
    )
    return [rivalry.against(found, a, t, proposal.threats, is_limit)]


def _probed(rivalry: Rivalry, t: Tensor, known: Tensor, u1: float, slack: float) -> tuple[float, bool]:
    """The most that a contract near t adds to u1, and whether a jump lies beside t."""
    bounds = rivalry.oracle.batch.contract[rivalry.lane][:, : t.shape[1]]
    probes = probes_around(bounds, t[0], JUMP_RADII + FARTHER)
    met = rivalry.under(probes, known, PROBED_PROFILES)
    beside = met.contract < len(probes) * len(JUMP_RADII) // len(JUMP_RADII + FARTHER)
    is_limit = Equilibria(*(column[beside] for column in met)).has_jump_beside(known[0], u1)
    value, violation = met.played(len(probes))
    if (ahead := (value > u1 + slack) & (violation == 0)).any():  # a fuller search may find them a worse equilibrium
        value[ahead], violation[ahead] = rivalry.under(probes[ahead], known).played(int(ahead.sum()))
    return max([0.0, *(value[violation == 0] - u1).tolist()]), is_limit
