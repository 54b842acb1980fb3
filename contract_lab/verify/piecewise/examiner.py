"""Measure a piecewise model's candidates. Plain torch gives every value, and the model's graph only the derivatives."""

from __future__ import annotations

import math

import numpy as np

from contract_lab.core.certificate import Certificate
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.forms.piecewise.claim import PiecewiseProposal
from contract_lab.forms.piecewise.climbing import HOLDING, Climber
from contract_lab.forms.piecewise.form import Form
from contract_lab.forms.piecewise.intervals import OPEN_CLEARANCE
from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.forms.piecewise.responses import Effort, thorough
from contract_lab.forms.piecewise.rivals import Alternatives, alternatives_to
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.model.lockstep import in_lockstep
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import TIE, Findings, Look
from contract_lab.verify.piecewise.neighbourhood import RADIUS, Neighbourhood, examine_neighbourhood
from contract_lab.verify.piecewise.statics import Sensitivity

MOST_REPORTED = 12  # other peaks
SEED = 7  # of the search for a deviation, which is none of the solver's
_ONLY_APPROACHED = (
    "The best u1 is a limit that no contract reaches, since the utilities jump there. This answer stops short of the "
    f"jump by a relative {OPEN_CLEARANCE:g}."
)


def examine_piecewise(proposal: PiecewiseProposal, look: Look) -> list[Findings]:
    pieces = proposal.pieces
    if look.model.rule.kind != "exact" and look.model is not pieces.form.model:
        pieces = Pieces(pieces.form.for_model(look.model))
    with COLLECTOR_PAUSED, np.errstate(all="ignore"):
        return in_lockstep(lambda row: _examine(proposal, row, pieces, look.search), look.rows.tolist())


def _examine(proposal: PiecewiseProposal, row: int, pieces: Pieces, search: bool) -> Findings:
    form, settings, claim, point = (
        pieces.form,
        proposal.assignment.settings,
        proposal.candidates[row],
        proposal.points[row],
    )
    others = _alternatives(proposal, row, pieces.climber, search)
    near = examine_neighbourhood(pieces, point, np.vstack([others.responses[:, : form.n], proposal.peaks[row][1:]]))
    deviations = _deviations(form, point, others)
    outputs = _in_torch(form, point, np.stack([form.action(point), *(action for _, action in deviations)]))
    gain = _confirmed_gain(form, point, deviations, outputs) if deviations else 0.0
    violations = form.shortfalls(outputs[0, FIRST_CONSTRAINT:]) / near.found.row_scale[pieces.constraint_rows]
    active, edges = _active(pieces, near)
    needs_rivals = len(near.point) > len(point) or proposal.relaxed_u1[row] > claim.u1 + near.slack
    certificate = Certificate(
        principal_stationarity=max(float(near.distances.max()), float(near.found.residual)),
        agent_stationarity=float(near.distances[form.m :].max()),
        deviation_gain=gain,
        deviation_action=deviations[0][1].tolist() if deviations else None,
        tied_actions=[action.tolist() for gain, action in deviations if abs(gain) <= TIE * others.slack],
        first_order_approach_holds=gain <= others.slack and not needs_rivals if search else None,
        contract_gain=max(claim.best_other - claim.u1, near.gain, 0.0),
        active=active,
        is_limit=_is_held_short_of_a_jump(pieces, near),
        agent_multipliers=_agent_multipliers(form, point),
        constraint_violation=float(violations.max(initial=0)),
        identified=None if near.flat_directions is None else not near.flat_directions,
        flat_directions=near.flat_directions or [],
        on_search_edge=edges,
        searched=proposal.searched,
        evidence="search" if settings.global_search else "local",
    )
    remote = form.action_box(point[None])[1].is_remote(others.responses[0, : form.n])
    reported = outputs[0] if form.model.problem.settle is None else _as_settled(proposal, row, form)
    return Findings(
        u1=float(reported[PRINCIPAL]),
        u2=float(reported[AGENT]),
        certificate=certificate,
        allowed=settings.tolerance,
        move=float(near.distances.max()),
        u1_scale=float(near.found.value_scale),
        deviation_slack=others.slack,
        gain_slack=near.slack,
        finite=bool(np.isfinite(outputs[0]).all()),
        agent_unbounded=bool(remote.any()) and not others.obeyed,
        none_feasible=not math.isfinite(claim.best_other),
        notes=(_ONLY_APPROACHED,) if certificate.is_limit else (),
        sensitivity=Sensitivity(pieces, near),
    )


def _alternatives(proposal: PiecewiseProposal, row: int, climber: Climber, search: bool) -> Alternatives:
    """The starts beside his own action leave it if it is a saddle."""
    form, point = climber.form, proposal.points[row]
    a, (box, sizes) = form.action(point), form.action_box(point[None])
    beside = RADIUS * sizes.at(a) * np.random.default_rng(SEED).normal(size=form.n)
    known = np.vstack([proposal.peaks[row], a + beside, a - beside]).clip(box.lower, box.upper)
    effort = thorough(form, proposal.assignment.settings.action_scan) if search else Effort(0, 0, 0, 0)
    return alternatives_to(climber, [point], effort, SEED, known)[0]


def _deviations(form: Form, point: np.ndarray, others: Alternatives) -> list[tuple[float, np.ndarray]]:
    """Gains and actions, best first: every block that gains at once, and then the other peaks one block at a time."""
    place, block = np.nonzero(others.is_other)
    order = np.argsort(-others.gains[place, block], kind="stable")[:MOST_REPORTED]
    changes = [(0, others.gains[0] > 0)] * (not others.obeyed) + [
        (place[x], np.arange(form.blocks) == block[x]) for x in order
    ]
    block_of_action = form.block_of[: form.n]
    return [
        (
            float(others.gains[place, mask].sum()),
            np.where(mask[block_of_action], others.responses[place, : form.n], form.action(point)),
        )
        for place, mask in changes
    ]


def _in_torch(form: Form, point: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """[actions, outputs] under the point's contract."""
    batch, count = form.model.batch, len(actions)
    lanes, t = batch.lanes[form.lanes(point[None]).tolist() * count], np.tile(point[form.head.contract], (count, 1))
    return Oracle(form.model).values(lanes, batch.tensor(actions), batch.tensor(t)).cpu().numpy()


def _confirmed_gain(
    form: Form, point: np.ndarray, deviations: list[tuple[float, np.ndarray]], outputs: np.ndarray
) -> float:
    """The best deviation's gain, with whatever plain torch finds beyond the graph."""
    gain, action = deviations[0]
    in_graph = form.outputs(np.stack([np.hstack([point[: form.head_width], a]) for a in (form.action(point), action)]))
    return gain + max(0.0, float(np.diff(outputs[:2, AGENT] - in_graph[:, AGENT])[0]))


def _as_settled(proposal: PiecewiseProposal, row: int, form: Form) -> np.ndarray:
    lanes, a = proposal.lanes[[row]], proposal.a[[row]]
    return Oracle(form.model).values(lanes, a, form.model.settle(lanes, a, proposal.t[[row]]))[0].cpu().numpy()


def _is_held_short_of_a_jump(pieces: Pieces, near: Neighbourhood) -> bool:
    limits, pressure = pieces.posed(near.point[None])[0].limits, near.found.pressure
    clearance = np.where(pressure > 0, limits.lower_clearance[0], -limits.upper_clearance[0])
    return bool(((clearance == OPEN_CLEARANCE) & (np.abs(pressure) > HOLDING)).any())


def _agent_multipliers(form: Form, point: np.ndarray) -> dict[str, float]:
    """None exist at a point that needed his first-order conditions left out."""
    values = form.responses(point)[0, form.n : form.switch_pairs.start]
    prices = np.where(point[form.head.relaxed], np.nan, 0.0 - values)
    return dict(zip(form.model.constraint_names, prices.tolist(), strict=False))


def _active(pieces: Pieces, near: Neighbourhood) -> tuple[dict[str, float], list[str]]:
    """The binding bounds and constraints with their multipliers, and the bounds that only limit the search."""
    form, found, point, columns = pieces.form, near.found, near.point, pieces.columns(near.point[None])
    problem, (programs, x) = form.model.batch.problems[form.lanes(point[None])[0]], pieces.posed(point[None])
    of_bounds = np.abs(found.pressure[: columns.first_row]) * found.value_scale / programs.sizes.at(x)[0]
    active, edges = active_bounds(problem.contract_box, "t", point[form.head.contract], of_bounds)
    if problem.target_action is None:
        action_active, action_edges = active_bounds(problem.action_box, "a", form.action(point), of_bounds[form.m :])
        active, edges = active | action_active, edges + action_edges
    is_tight = (found.reached != 0) | (programs.limits.lower == programs.limits.upper)[0]
    for name, row in zip(form.model.constraint_names, pieces.constraint_rows.tolist(), strict=True):
        if is_tight[columns.first_row + row]:
            active[name] = float(found.y[row])
    for rival, rows in zip(form.responses(point)[1:], columns.obedience, strict=True):
        if (binding := is_tight[rows]).any():
            action = np.where(binding[form.block_of[: form.n]], rival[: form.n], form.action(point))
            active[f"no deviation to a = {', '.join(f'{x:.6g}' for x in action)}"] = float(
                found.y[rows - columns.first_row].sum()
            )
    return active, edges
