"""Examine an equilibrium among principals: the agents' response, each principal's conditions, and her deviations."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.competition_solution import CompetitionSolution
from contract_lab.forms.competition.claim import CompetitionProposal
from contract_lab.forms.competition.deviations import temptations
from contract_lab.forms.competition.market import SHARPEST, Market
from contract_lab.forms.dense.equilibria import spread_profiles
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT
from contract_lab.model.games import BeliefModel, GameModel
from contract_lab.numerics.batched import largest
from contract_lab.numerics.boxes import distance
from contract_lab.numerics.complementarity import linearised
from contract_lab.numerics.tolerances import TINY
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.small.agent_checks import Deviations, find_deviations

OWN_SCAN = 1.3  # times the solver's number of contracts, so that the judge's lie between those
RESPONSE_STARTS = 8  # in each cover, from which another response of the agents is sought
MOST_UNANSWERED = 0.05  # share of a principal's contracts that the search may leave out, and still count as one
_UNANSWERED = (
    "The agents' response to {:.1%} of a principal's other contracts was not found, so those were left out. Smooth any "
    "kink in the agents' utilities, or narrow the contract's bounds to where they have a best action."
)
_NO_EQUILIBRIUM = (
    "At every point that the search reached, some principal gains by another contract. This is no proof that there is "
    "no pure equilibrium: raise starts, or narrow the contract's bounds."
)
_NOT_UNIQUE = (
    "The agents have more than one response to these contracts, so what a deviation earns is not defined. Make their "
    "utilities strictly concave, or weaken their effect on each other."
)


def examine_competition(proposal: CompetitionProposal, look: Look) -> list[Findings]:
    market, settings = Market(look.model, int(proposal.lanes[0])), proposal.assignment.settings
    a, t, scanned = proposal.a, proposal.t, round(OWN_SCAN * settings.contract_scan)
    u1, spare = (x[0] for x in market.payoffs(a, t))
    answered = linearised(market.action, a, *market.agents_field(a, t), 0.0)
    move, violation = _principals_conditions(market, a, torch.cat([t, proposal.multipliers], 1))
    tempted, rivals = temptations(market, a[0], t[0], scanned), _agents_deviations(market, proposal, a)
    rival, who = int(rivals.gains[0].argmax()), tempted.worst
    has_rival, unique = bool(rivals.gains[0, rival] > -math.inf), not look.search or _is_unique(market, proposal)
    names = look.model.constraint_names[market.principals :]
    prices = proposal.multipliers.view(market.principals, -1).T.flatten().tolist()
    unanswered = float(tempted.unanswered.max())
    blind = unanswered > MOST_UNANSWERED
    causes = (not unique, _NOT_UNIQUE), (blind, _UNANSWERED.format(unanswered)), (proposal.none_found, _NO_EQUILIBRIUM)
    certificate = Certificate(
        principal_stationarity=move,
        agent_stationarity=float(largest(answered.step(unique=False)).maximum(largest(answered.residual))),
        deviation_gain=float(rivals.gains[0, rival]) if has_rival else 0.0,
        deviation_action=rivals.actions[0, rival].tolist() if has_rival else None,
        contract_gain=float(tempted.gain[who]),
        deviation_principal=who,
        deviation_contract=tempted.contract[who].tolist(),
        active={name: price for name, price in zip(names, prices, strict=True) if price > 0},
        constraint_violation=violation if torch.equal(market.contract.clamp(t), t) else math.inf,
        other_equilibria=_confirmed(market, proposal, scanned) if look.search else [],
        searched=f"{proposal.searched}; each principal's own contracts over her whole box, with the agents responding",
        evidence="search",
    )
    found = Findings(
        u1=float(u1.sum()),
        u2=float(look.model.evaluate(market.lane, a, t, market.nodes[None], AGENT)),
        certificate=certificate,
        allowed=settings.tolerance,
        move=move,
        u1_scale=float(u1.abs().sum()),
        deviation_slack=float(rivals.slack),
        gain_slack=float(tempted.slack[who]),
        finite=bool(u1.isfinite().all() and spare.isfinite().all()),
        agent_unbounded=bool(rivals.runaway),
        singular=not unique,
        no_equilibrium=proposal.none_found and unique and not blind,
        unsettled=blind,
        cause=next((cause for applies, cause in causes if applies), None),
        notes=(_UNANSWERED.format(unanswered),) * (unanswered > 0 and not blind),
        record=functools.partial(_record, u1),
    )
    return [found]


def _principals_conditions(market: Market, a: Tensor, x: Tensor) -> tuple[float, float]:
    """The length of Newton's step on all their conditions, and the distance from the most violated constraint."""
    t = x[:, : market.contract.lower.shape[1]]
    rounded, box = market.nearest_response(t, a, SHARPEST), market.joint_box(a, t)
    if rounded.isnan().any():
        return math.nan, 0.0
    slopes, jacobian = market.principals_field(x, rounded, SHARPEST)
    found, size = linearised(box, x, slopes, jacobian, 0.0), t.shape[1]
    misses = slopes[0, size:] / (largest(jacobian[0, size:, :size] * found.size[:, :size]) + TINY)
    return float(largest(found.step(unique=False)).maximum(largest(found.residual))), max([0.0, *misses.tolist()])


def _agents_deviations(market: Market, proposal: CompetitionProposal, a: Tensor) -> Deviations:
    """From each of the profiles a [k, n], under the proposed contracts."""
    model, lanes, t = market.model, market.lane.expand(len(a)), proposal.t.expand(len(a), -1)
    if isinstance(model, GameModel):
        model, t = BeliefModel(model), torch.cat([t, a], 1)
    oracle = Oracle(model)
    u2 = oracle.agent_values(lanes, a[:, None], t)[:, 0]
    return find_deviations(oracle, proposal.assignment.settings, lanes, torch.cat([a, t], 1), u2, a[:, None][:, :0])


def _is_unique(market: Market, proposal: CompetitionProposal) -> bool:
    starts = spread_profiles(market.action, RESPONSE_STARTS)
    met = market.response(proposal.t.expand(len(starts), -1), starts)
    others = met[distance(market.action, proposal.a, met[None])[0] > NEAR_DEVIATION]
    if not len(others):
        return True
    rivals = _agents_deviations(market, proposal, others)
    return not (rivals.gains.amax(1) <= rivals.slack).any()


def _confirmed(market: Market, proposal: CompetitionProposal, scanned: int) -> list[dict[str, Any]]:
    """Those of the solver's other equilibria from which the judge's own search finds no deviation."""
    return [
        {"t": t.tolist(), "a": a.tolist(), "u1": market.payoffs(a[None], t[None]).u1[0].tolist()}
        for a, t in proposal.others
        if temptations(market, a, t, scanned).strength <= 1
    ]


def _record(each: Tensor, **fields: Any) -> CompetitionSolution:
    """The ladder reads the sum of their utilities, and the user gets each."""
    fields["u1"] = each
    return CompetitionSolution(**fields)
