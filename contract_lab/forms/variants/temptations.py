"""Hold every variant's own cell against everything else that he could take and do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.responses import SAME_RESPONSE, Effort
from contract_lab.forms.variants.plans import Plan
from contract_lab.forms.variants.population import Population
from contract_lab.model.expectations import AGENT


class Temptations(NamedTuple):
    members: np.ndarray  # The served, and then those who are left out.
    gains: np.ndarray  # [members, choices, items] from the best action with each item; a shared contract is one item


def temptations(population: Population, plan: Plan, effort: Effort, seed: int) -> Temptations:
    """What each variant would gain from every item with every choice."""
    members = np.hstack([population.members(plan.own), plan.left_out])
    has = np.hstack([population.form.outputs(plan.own)[:, AGENT], population.reservation[plan.left_out]])
    items = plan.own[: len(plan.own) if population.has_menu else 1, : population.form.m]
    u2 = population.best_u2(population.lanes_of(members).ravel(), items, effort, seed)
    return Temptations(
        members, u2.reshape(len(members), population.choices, -1) - np.nan_to_num(has, nan=-np.inf)[:, None, None]
    )


def with_rivals(
    population: Population, plan: Plan, lanes: np.ndarray, owners: np.ndarray, effort: Effort, seed: int
) -> Plan:
    """The plan with each lane's best response to its owner's contract as a further rival."""
    if not len(lanes):
        return plan
    found = population.respond(lanes, plan.own[owners, : population.form.m], effort, seed)
    exists = found.u2[:, 0] > -np.inf if population.can_act else slice(None)
    return distinct(
        population,
        plan._replace(
            rivals=np.vstack([plan.rivals, found.points[exists, 0]]), owners=np.hstack([plan.owners, owners[exists]])
        ),
    )


def refreshed(population: Population, plan: Plan) -> Plan:
    """The plan with each rival climbed to his peak, in the states that he has there."""
    form = population.form
    if not population.can_act or not len(plan.rivals):
        return plan
    heads = form.heads(form.lanes(plan.rivals), plan.own[plan.owners, : form.m])
    climbed = population.pieces.climber.walk(
        heads, form.action(plan.rivals), form.responses(plan.rivals)[:, 0, form.response.sides]
    )
    exists = (climbed.utility > -np.inf).all(1)
    rivals = np.hstack([plan.rivals[:, : form.head_width], climbed.responses])[exists]
    return distinct(population, plan._replace(rivals=rivals, owners=plan.owners[exists]))


def distinct(population: Population, plan: Plan) -> Plan:
    """The plan without any rival that repeats another, or a variant's own cell."""
    form, cells = population.form, np.vstack([plan.own, plan.rivals])
    items = plan.items(population.has_menu)
    actions = np.round(form.action(cells) / form.action_box(cells)[1].least / SAME_RESPONSE) + 0.0
    jumps = form.responses(cells)[:, 0, form.response.sides][:, ~form.is_kink]
    first = np.unique(np.column_stack([form.lanes(cells), items, actions, jumps]), axis=0, return_index=True)[1]
    kept = np.sort(first[first >= len(plan.own)]) - len(plan.own)
    return plan._replace(rivals=plan.rivals[kept], owners=plan.owners[kept])
