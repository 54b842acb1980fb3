"""Examine a game of a few agents as one agent with beliefs, and look for its other equilibria."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.solution import Statics
from contract_lab.forms.dense.agent import ACTION_REACH
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.model.games import BELIEF, WEIGHTS, BeliefModel
from contract_lab.numerics import clouds
from contract_lab.numerics.boxes import distance
from contract_lab.numerics.points import sobol_points
from contract_lab.solvers.dense.challenges import obeyed, worth_of
from contract_lab.solvers.dense.equilibria import settle_beliefs
from contract_lab.solvers.dense.expansion import NEAR_RIVAL, Task
from contract_lab.solvers.dense.route import DenseProposal
from contract_lab.solvers.games.small import SmallGameProposal
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.small.examiner import examine_small

STARTS = 24  # profiles in each cover from which equilibria are sought
ON_FACE = 0.1  # share of them at which an action is on each bound


def examine_small_game(proposal: SmallGameProposal, look: Look) -> list[Findings]:
    inner = proposal.with_beliefs
    model = inner.assignment.model.with_rule(look.model.rule)
    assert isinstance(model, BeliefModel)
    findings = []
    for row, found in zip(look.rows.tolist(), examine_small(inner, look._replace(model=model)), strict=True):
        found = _for_the_game(model, int(inner.lanes[row]), inner.a[row], found)
        findings.append(_with_other_equilibria(model, inner, row, found) if look.search else found)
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
    statics = None if found.sensitivity is None else functools.partial(_game_statics, model, found.sensitivity)
    return dataclasses.replace(
        found, certificate=certificate, deviation_slack=found.deviation_slack / weight, sensitivity=statics
    )


def _merged(certificate: Certificate) -> dict[str, float]:
    """An action and the belief in it share a bound, and so its multiplier."""
    active = {name: value for name, value in certificate.active.items() if not name.startswith(BELIEF)}
    return {name: value + certificate.active.get(BELIEF + name, 0.0) for name, value in active.items()}


def _game_statics(model: BeliefModel, statics: Callable[[str], Statics], name: str) -> Statics:
    found, box = statics(name), model.game.problem.contract_box
    return Statics(found.t[: box.size].reshape(*box.shape, *found.u1.shape), found.a, found.u1)


def _with_other_equilibria(model: BeliefModel, inner: DenseProposal, row: int, found: Findings) -> Findings:
    """The solver's oracle may suggest equilibria, since each is then settled and checked in plain torch."""
    lane, a, n, plain = inner.lanes[row, None], inner.a[row, None], model.batch.n, Oracle(model)
    contracts = _distinct(model, lane, _settled(inner.oracle, lane, inner.t[row, None]))
    z, task = torch.cat([contracts[:, -n:], contracts], 1), Task(plain, inner.assignment.settings)
    suggested = z[obeyed(Task(inner.oracle, task.settings), lane.expand(len(z)), z)]
    others = suggested[distance(model.batch.action[lane], a, suggested[None, :, :n])[0] > NEAR_RIVAL]
    if len(others):
        contracts, settled = settle_beliefs(plain, lane.expand(len(others)), others[:, n:], 0)
        z = torch.cat([contracts[:, -n:], contracts], 1)[settled]
        others = z[obeyed(task, lane.expand(len(z)), z)]
    u1 = (
        plain.values(lane.expand(len(others)), others[:, :n], others[:, n:])[:, PRINCIPAL].tolist()
        if len(others)
        else []
    )
    allowed = worth_of(task, lane.expand(len(others)), others).tolist()
    listed = sorted(zip(u1, others[:, :n].tolist(), strict=True), reverse=True)
    certificate = dataclasses.replace(
        found.certificate,
        other_equilibria=[{"a": action, "u1": value} for value, action in listed],
        contract_gain=max([found.certificate.contract_gain, *(x - found.u1 for x in allowed)]),
        worst_u1=min([found.u1, *u1]),
    )
    return dataclasses.replace(found, certificate=certificate, no_equilibrium=not len(suggested))


def _settled(oracle: Oracle, lane: Tensor, t: Tensor) -> Tensor:
    """Contracts whose beliefs meet the first-order conditions. Newton's method alone also finds the unstable ones."""
    n, bounds = oracle.batch.n, oracle.batch.action[lane]
    alike = torch.linspace(0, 1, STARTS // 2).to(t)[:, None].expand(-1, n)
    unit = torch.cat([alike, clouds.with_faces(sobol_points(STARTS, n, 0).to(t), ON_FACE)])
    starts = torch.cat([t[:, -n:], clouds.evenly(bounds, unit)[0], clouds.by_magnitude(bounds, unit, ACTION_REACH)[0]])
    contracts, lanes = torch.cat([t[:, :-n].expand(len(starts), -1), starts], 1), lane.expand(len(starts))
    ends = (settle_beliefs(oracle, lanes, contracts), settle_beliefs(oracle, lanes, contracts, 0))
    return torch.cat([found[settled] for found, settled in ends])


def _distinct(model: BeliefModel, lane: Tensor, contracts: Tensor) -> Tensor:
    n, kept = model.batch.n, contracts[:0]
    for contract in contracts.split(1):
        if (
            len(contract)
            and not (distance(model.batch.action[lane], contract[:, -n:], kept[None, :, -n:]) <= NEAR_RIVAL).any()
        ):
            kept = torch.cat([kept, contract])
    return kept
