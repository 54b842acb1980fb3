"""A search for the agent's best responses to some contracts: scan, climb, and look beyond each jump."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.climbing import Climbed, Climber
from contract_lab.forms.piecewise.form import Form
from contract_lab.numerics.clouds import at_every_scale
from contract_lab.numerics.tolerances import SLACK, sum_rounding

SCAN_REACH = 1e6  # scales along an open side that a scan covers
SCAN_OPERATIONS, THINNEST_SCAN = 4e7, 32  # a costly model is scanned more thinly, down to this many points
ONE_BASIN = 0.25  # share of a scan's spread within which two starts probably climb to one peak
THOROUGH_PAIRS = 48  # beyond this a thorough search climbs fewer cells, in proportion
SAME_RESPONSE = 1e-5  # distance in sizes


class Effort(NamedTuple):
    scan: int  # Actions that are scored under each contract.
    climbs: int  # How many of those are climbed from.
    neighbours: int  # Cells beyond a peak's jumps that are climbed in each round.
    rounds: int
    beam: int = 1  # Peaks whose neighbours are looked at. With several, he may drop one task and take up another.


class Peaks(NamedTuple):
    """Each block's distinct peaks, best first. The first response is the best; a later one may have empty blocks."""

    responses: np.ndarray  # [contracts, places, width]
    utility: np.ndarray  # [contracts, places, blocks] -inf for an empty place, or an action that breaks a limit
    violation: np.ndarray  # [contracts] of his limits at the first response
    slack: np.ndarray  # [contracts] a gain to him that is too small to count


def respond(climber: Climber, heads: np.ndarray, known: np.ndarray, effort: Effort, seed: int) -> Peaks:
    """All heads are of one lane. The `known` actions [contracts, any, n] are climbed from too."""
    form = climber.form
    starts = np.concatenate([known, _scanned_starts(climber, heads, effort, seed)], 1) if effort.climbs else known
    found = _ranked(climber, _walk(climber, heads, starts, None))
    looking = np.ones(len(heads), bool)
    for _ in range(effort.rounds if form.agents.continuity.divides.any() else 0):
        best = found.responses[:, : max(1, min(effort.beam, (found.utility > -np.inf).any(2).sum(1).max()))]
        sides = _neighbouring_cells(
            climber, np.repeat(heads, best.shape[1], 0), np.concatenate(best), effort.neighbours
        )
        starts = np.repeat(best[..., : form.n], sides.shape[1], 1)
        sides = sides.reshape(*starts.shape[:2], -1)
        beyond, before = _walk(climber, heads, starts, sides), found.utility[:, : effort.beam]
        found = _ranked(climber, Climbed(*(np.concatenate(parts, 1) for parts in zip(found, beyond, strict=True))))
        looking &= (found.utility[:, : before.shape[1]] > before + SLACK * found.scale[:, :1, None]).any((1, 2))
        if not looking.any():
            break
    places = max(1, int((found.utility > -np.inf).any(2).sum(1).max()))
    rounding = sum_rounding(form.n) * np.abs(np.nan_to_num(found.utility[:, 0], neginf=0.0)).sum(1)
    slack = SLACK * found.scale[:, 0] + rounding
    return Peaks(found.responses[:, :places], found.utility[:, :places], found.violation[:, 0].sum(1), slack)


def _walk(climber: Climber, heads: np.ndarray, starts: np.ndarray, sides: np.ndarray | None) -> Climbed:
    """From several starts [contracts, starts, n] under each contract. Each part keeps those two dimensions."""
    cells = None if sides is None else np.concatenate(sides)
    found = climber.walk(np.repeat(heads, starts.shape[1], 0), np.concatenate(starts), cells)
    return Climbed(*(part.reshape(*starts.shape[:2], *part.shape[1:]) for part in found))


@np.errstate(all="ignore")
def _scanned_starts(climber: Climber, heads: np.ndarray, effort: Effort, seed: int) -> np.ndarray:
    """[contracts, climbs, n] good actions, chosen block by block to lie in different cells or else far apart."""
    form, contracts = climber.form, np.arange(len(heads))[:, None]
    count = min(effort.scan, max(THINNEST_SCAN, int(SCAN_OPERATIONS / form.cost / len(heads))))
    cloud = (
        at_every_scale(form.model.batch.action[form.lanes(heads[:1]).tolist()], count, seed, SCAN_REACH)[0]
        .cpu()
        .numpy()
    )
    scored = climber.score(np.hstack([np.repeat(heads, len(cloud), 0), np.tile(cloud, (len(heads), 1))]))
    utility, limits, arguments = (part.reshape(len(heads), len(cloud), -1) for part in scored)
    violation = np.where(np.isnan(utility), np.inf, form.over_limits(form.shortfalls(limits)))
    merit = -np.lexsort((-utility, violation), axis=1).argsort(1) / len(cloud) - 3 * np.isnan(utility)

    # A random sum of its sides tells one cell from another.
    labels = np.random.default_rng(0).random(len(form.agents)) * form.agents.continuity.divides
    cells = form.over_switches(form.agents.sides_at(arguments) * labels)
    blocks = np.arange(form.blocks)
    place = (
        cloud.argsort(0).argsort(0)
        / len(cloud)
        / np.sqrt(np.bincount(form.block_of[: form.n]))[form.block_of[: form.n]]
    )
    seen, near, starts = np.zeros(merit.shape, bool), np.zeros(merit.shape), []
    for _ in range(effort.climbs):
        chosen = (merit - seen - near).argmax(1)  # [contracts, blocks]
        entries = chosen[:, form.block_of[: form.n]], np.arange(form.n)
        starts.append(cloud[entries])
        same_cell = cells == cells[contracts, chosen, blocks][:, None]
        closeness = np.exp(-form.over_actions((place - place[entries][:, None]) ** 2) / ONE_BASIN**2)
        seen, near = seen | same_cell, np.maximum(near, closeness * same_cell)
    return np.stack(starts, 1)


def _neighbouring_cells(climber: Climber, heads: np.ndarray, responses: np.ndarray, count: int) -> np.ndarray:
    """[contracts, cells, switches] each response's sides with one switch of each block crossed, nearest first."""
    form, agents = climber.form, climber.form.agents
    sides, arguments = responses[:, form.response.sides], climber.score(np.hstack([heads, responses])).arguments
    beyond = np.hstack([agents.across(sides, np.array(end)) for end in (-1, 1)])  # [contracts, 2 * switches]
    switch = np.tile(np.arange(len(agents)), 2)
    block = form.block_of[form.switch_pairs][switch]
    # The size of a switch's multiplier turns its distance into the agent's utility.
    distance = np.abs(arguments - agents.rounds * sides) * responses[:, form.response.sizes][:, form.switch_pairs]
    is_move = (beyond != sides[:, switch]) & agents.continuity.divides[switch]
    turn = turns(block, np.where(is_move, np.nan_to_num(distance[:, switch]), np.inf))
    contract, move = np.nonzero(is_move & (turn < count))
    cells = np.repeat(sides[:, None], turn[contract, move].max(initial=0) + 1, 1)
    cells[contract, turn[contract, move], switch[move]] = beyond[contract, move]
    return cells


def turns(group: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """[..., entries] the rank of each key within its group [entries], from 0 for the smallest."""
    order = np.lexsort((keys, np.broadcast_to(group, keys.shape)))
    return order.argsort(-1) - np.searchsorted(np.sort(group), group)


def _ranked(climber: Climber, found: Climbed) -> Climbed:
    """Each block's results from best to worst, with repeats and unfinished climbs emptied and put last."""
    form = climber.form

    def ordered(found: Climbed) -> Climbed:
        order = np.lexsort((found.violation, -found.utility), axis=1)
        responses = np.take_along_axis(found.responses, order[..., form.block_of_entry], 1)
        utility, violation, is_top = (np.take_along_axis(part, order, 1) for part in found[1:4])
        return Climbed(
            responses, utility, violation, is_top, found.onward, np.take_along_axis(found.scale, order[..., 0], 1)
        )

    found = ordered(found)
    for place in range(1, found.responses.shape[1]):
        repeated = (
            ~differs(form, found.responses[:, :place], found.responses[:, [place]]).all(1) | ~found.is_top[:, place]
        )
        found.utility[:, place][repeated], found.violation[:, place][repeated] = -np.inf, np.inf
    return ordered(found)


def differs(form: Form, responses: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[..., blocks] whether the actions lie apart, or on two sides of a jump."""
    sizes, sides = responses[..., form.response.sizes][..., : form.n], form.response.sides
    apart = np.abs(responses[..., : form.n] - others[..., : form.n]) > SAME_RESPONSE * sizes
    divided = (responses[..., sides] != others[..., sides]) & ~form.is_kink
    return form.over_actions(apart) + form.over_switches(divided) > 0


def thorough(form: Form, scan: int) -> Effort:
    """For an action that is about to be reported. A model with few pairs can afford the most."""
    share = min(1.0, THOROUGH_PAIRS / form.pairs)
    return Effort(scan, max(3, round(12 * share)), max(4, round(24 * share)), 100, max(1, round(6 * share**2)))
