"""Whether the noise at an answer is a law at all, the rule does it justice, and the expectations exist."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from contract_lab.core.problem import Params
from contract_lab.model.expectations import Model, map_rows, noise_law
from contract_lab.model.precision import model_context
from contract_lab.noise.laws import moments_of
from contract_lab.noise.parameters import parameters_of
from contract_lab.noise.rules import REPLICATES
from contract_lab.noise.tails import tail_probes

MOMENT_TOLERANCE = 1e-6  # of `moment_error`: a sound rule stays far below it, and a dropped outcome far above
STANDARD_ERRORS = 8.0  # by which a sample's moment may miss the law's; this many read as MOMENT_TOLERANCE
HEAVY_KURTOSIS = 25.0  # an exponential law has 9; a sample of a law that barely has a variance shows 50 or more
EDGE_SLACK = 1e-9  # a parameter this near its limit counts as on it, where the law is degenerate but has a meaning
REMOTE_MASS = 1e-12  # nodes lighter than this stand for the tail beyond the rule's reach
LEVEL_TAIL = 0.997  # a tail whose next stretch adds this share of what the last one did is not dying out
MOST_DRAWS = 2**15  # past which one replicate of a sample shows as well as all whether it follows the law
CHECKED_AT_ONCE = 2**19  # entries of outcomes held in memory at once


class NoiseFindings(NamedTuple):
    invalid: list[str | None]  # what is wrong with the law's parameters at each point
    moment_error: Tensor  # [points] of the rule's mass, mean and variance; compare it with MOMENT_TOLERANCE
    divergent: Tensor  # [points] whether the expectation of some utility or constraint does not exist


@torch.no_grad()
def check_noise(model: Model, lanes: Tensor, a: Tensor, t: Tensor) -> NoiseFindings:
    """Examine the noise of `model`, which holds the judge's rule, at the answers a [points, n] and t [points, m]."""
    if model.problem.noise is None:
        return NoiseFindings([None] * len(lanes), a.new_zeros(len(lanes)), torch.zeros_like(lanes, dtype=torch.bool))
    nodes = model.nodes()[0]
    if model.rule.kind == "sampling" and len(nodes) > MOST_DRAWS:
        nodes = nodes.chunk(REPLICATES)[0]

    def examine(a: Tensor, t: Tensor, params: Params) -> tuple[Tensor, Tensor, Tensor]:
        a, t = model.shaped(a, t)
        law = noise_law(model.problem, a, t, params)
        valid = torch.stack([torch.tensor(True), *(_allowed(value, limit).all() for _, value, limit in _limits(law))])
        payoffs = model.payoffs(law, a, t, params)
        rule, summed, seen = model.rule.summed(law, payoffs)
        own = nodes if rule is model.rule else rule.nodes().to(nodes)
        outcomes, weights = map_rows(rule.placer(summed, seen), model.maps_nodes, own)
        error = _moment_error(summed, outcomes.flatten(0, 1), weights.flatten(), rule.kind == "sampling")
        error = torch.where(model.rule.fits(law, payoffs), error, torch.inf)
        if model.rule.kind != "sampling":
            error = torch.maximum(error, (weights.sum() - 1).abs().nan_to_num(0.0))
        return valid.all(), error, _diverges(model, law, a, t, params)

    size = max(1, CHECKED_AT_ONCE // nodes.numel())
    with model_context(model.batch.device):
        pieces = [
            model.over_lanes(examine, *x) for x in zip(lanes.split(size), a.split(size), t.split(size), strict=True)
        ]
        valid, error, divergent = (torch.cat(column) for column in zip(*pieces, strict=True))
        invalid = [None if fine else _complaint(model, lanes[i], a[i], t[i]) for i, fine in enumerate(valid.tolist())]
    return NoiseFindings(invalid, error, divergent)


def _limits(law: Any) -> Iterator[tuple[str, Tensor, Any]]:
    """Each parameter that the law or a law inside it was given, with the limit on its entries."""
    for owner, name, value, limit in parameters_of(law):
        limit = constraints.unit_interval if limit is constraints.simplex else limit
        limit = limit.base_constraint if isinstance(limit, constraints.independent) else limit
        if not limit.event_dim:
            yield f"{owner}'s {name}", value, limit


def _allowed(value: Tensor, limit: Any) -> Tensor:
    return limit.check(value) | limit.check(value + EDGE_SLACK) | limit.check(value - EDGE_SLACK)


def _complaint(model: Model, lane: Tensor, a: Tensor, t: Tensor) -> str:
    params = {name: value[lane] for name, value in model.batch.params.items()}
    law = noise_law(model.problem, *model.shaped(a, t), params)
    name, value, limit = next(found for found in _limits(law) if not _allowed(*found[1:]).all())
    allowed = _allowed(value, limit)
    lower, upper = (
        float(torch.as_tensor(getattr(limit, key, default)).expand(allowed.shape)[~allowed][0])
        for key, default in (("lower_bound", -torch.inf), ("upper_bound", torch.inf))
    )
    return (
        f"{name} is {float(value.expand(allowed.shape)[~allowed][0]):g} at this answer, but must be "
        f"{'a whole number ' * limit.is_discrete}from {lower:g} to {upper:g}; "
        "change the parameter, or bound the action and the contract so that it stays there."
    )


def _moment_error(law: Any, outcomes: Tensor, weights: Tensor, sampled: bool) -> Tensor:
    """The worst miss of a mean or a variance, in units of the law's spread, beyond what the far tail can explain."""
    try:
        mean, variance = (moment.reshape(-1) for moment in moments_of(law))
    except NotImplementedError:
        return torch.zeros(())
    share = (weights / weights.sum())[:, None]
    spread = variance.sqrt() + 1e-7 * mean.abs()  # a law with no spread still has rounding in its mean
    z = torch.where(share != 0, (outcomes.reshape(len(share), -1) - mean) / spread, 0.0)
    misses = []
    for power, expected in ((z, 0.0), (z * z, variance / spread**2)):
        miss = ((share * power).sum(0) - expected).abs()
        if sampled:
            standard_error = (share * power).square().sum(0).sqrt() + share.square().sum().sqrt()
            # Under a heavy tail much of a moment lies beyond every draw, so only a well measured one is held.
            light = (share * power.square()).sum(0) <= HEAVY_KURTOSIS * (share * power.abs()).sum(0).square()
            measured = light & (standard_error < 0.1)
            miss = torch.where(measured, MOMENT_TOLERANCE * miss / (STANDARD_ERRORS * standard_error), 0.0)
        else:
            miss = miss - 1e3 * (share * power.abs() * (share < REMOTE_MASS)).sum(0)
        misses.append(miss.nan_to_num(0.0, 0.0, 0.0).amax())
    return torch.stack(misses).amax().clamp_min(0)


def _diverges(model: Model, law: Any, a: Tensor, t: Tensor, params: Params) -> Tensor:
    """Whether, along some tail, the furthest two stretches that float64 can hold add as much as each other."""
    probes = tail_probes(law, lambda function, rows: map_rows(function, model.maps_nodes, rows))
    if probes is None:
        return torch.tensor(False)
    outcomes, mass = probes
    values = map_rows(lambda x: model.outputs((a, t, x), params), model.maps_nodes, outcomes.flatten(0, 1))
    added = values.unflatten(0, mass.shape).abs() * mass[..., None]  # [rays, rungs, outputs]
    usable = (added.isfinite() & (mass > 0)[..., None]).cumprod(1).bool()
    last = usable[:, 1:] & ~torch.cat([usable[:, 2:], torch.zeros_like(usable[:, :1])], 1)
    return (last & (added[:, :-1] > 0) & (added[:, 1:] >= LEVEL_TAIL * added[:, :-1])).any()
