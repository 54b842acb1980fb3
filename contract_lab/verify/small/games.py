"""Examine a game of a few agents as one agent with beliefs, and confirm the other equilibria that are claimed."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.game import plays_the_worst
from contract_lab.core.solution import Statics
from contract_lab.forms.dense.claim import SmallGameProposal
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.model.games import BELIEF, WEIGHTS, BeliefModel
from contract_lab.numerics.boxes import distance
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.small.agent_checks import find_deviations
from contract_lab.verify.small.examiner import examine_small
from contract_lab.verify.small.statics import Sensitivity
from contract_lab.verify.small.worst import Rivalry


class GameSensitivity(Sensitivity):
    """The statics without those of the beliefs."""

    def __call__(self, name: str) -> Statics:
        assert isinstance(self.oracle.model, BeliefModel)
        found, box = super().__call__(name), self.oracle.model.game.problem.contract_box
        return Statics(found.t[: box.size].reshape(*box.shape, *found.u1.shape), found.a, found.u1)


def examine_small_game(proposal: SmallGameProposal, look: Look) -> list[Findings]:
    inner = proposal.with_beliefs
    model = inner.assignment.model.with_rule(look.model.rule)
    assert isinstance(model, BeliefModel)
    findings = []
    for row, found in zip(look.rows.tolist(), examine_small(inner, look._replace(model=model)), strict=True):
        found = _for_the_game(model, int(inner.lanes[row]), inner.a[row], found)
        if look.search and plays_the_worst(model.game.problem):
            rivalry = Rivalry(model, proposal.assignment.settings, proposal.lanes[row, None])
            found = rivalry.against(found, proposal.a[row, None], proposal.t[row, None], proposal.equilibria[row])
        elif look.search:
            found = _with_other_equilibria(model, proposal, row, found)
        findings.append(found)
    return findings


def _for_the_game(model: BeliefModel, lane: int, a: Tensor, found: Findings) -> Findings:
    """Without the beliefs, and with the deviation put down to one agent, in that agent's own units."""
    certificate, m, weight, agent = found.certificate, model.game.batch.m, 1.0, None
    if certificate.deviation_action is not None:
        moved = (a.new_tensor(certificate.deviation_action) - a) / model.batch.action[lane].size_at(a)
        agent = int(moved.abs().view(model.players, -1).amax(1).argmax())
        weight = float(model.batch.params[WEIGHTS][lane, agent])
    certificate = dataclasses.replace(
        certificate,
        deviation_gain=certificate.deviation_gain / weight,
        deviation_agent=agent,
        active=_merged(certificate),
        flat_directions=[direction[:m] for direction in certificate.flat_directions],
        on_search_edge=[name for name in certificate.on_search_edge if not name.startswith(BELIEF)],
    )
    assert isinstance(found.sensitivity, Sensitivity)
    statics = GameSensitivity(**vars(found.sensitivity))
    return dataclasses.replace(
        found, certificate=certificate, deviation_slack=found.deviation_slack / weight, sensitivity=statics
    )


def _merged(certificate: Certificate) -> dict[str, float]:
    """An action and the belief in it share a bound, and so its multiplier."""
    active = {name: value for name, value in certificate.active.items() if not name.startswith(BELIEF)}
    return {name: value + certificate.active.get(BELIEF + name, 0.0) for name, value in active.items()}


def _with_other_equilibria(model: BeliefModel, proposal: SmallGameProposal, row: int, found: Findings) -> Findings:
    """List those of the solver's other equilibria from which the judge's own search finds no deviation."""
    lane, claimed = proposal.lanes[row, None], proposal.equilibria[row]
    others = claimed[distance(model.batch.action[lane], proposal.a[row, None], claimed[None])[0] > NEAR_DEVIATION]
    listed = []
    if len(others):
        oracle, lanes = Oracle(model), lane.expand(len(others))
        t = torch.cat([proposal.t[row].expand(len(others), -1), others], 1)
        outputs, z = oracle.values(lanes, others, t), torch.cat([others, t], 1)
        unknown = others.new_zeros(len(others), 0, model.batch.n)
        deviations = find_deviations(oracle, proposal.assignment.settings, lanes, z, outputs[:, AGENT], unknown)
        holds = deviations.gains.amax(1) <= deviations.slack
        listed = sorted(zip(outputs[holds, PRINCIPAL].tolist(), others[holds].tolist(), strict=True), reverse=True)
    certificate = dataclasses.replace(
        found.certificate,
        other_equilibria=[{"a": action, "u1": u1} for u1, action in listed],
        worst_u1=min([found.u1, *(u1 for u1, _ in listed)]),
    )
    return dataclasses.replace(found, certificate=certificate, no_equilibrium=not len(claimed))
