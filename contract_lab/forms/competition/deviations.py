"""The most that each principal gains by another contract of her own, while the agents respond to it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.competition.market import Market, split
from contract_lab.numerics.batched import largest
from contract_lab.numerics.boxes import remoteness
from contract_lab.numerics.clouds import WINDOW
from contract_lab.numerics.peak_scan import cover, highest_maxima
from contract_lab.numerics.points import sobol_points
from contract_lab.numerics.tolerances import ROUNDING, TINY

CONTRACT_REACH = 1e4  # scales that the scan of an open side takes in
FOLLOWED_PEAKS = 3  # of each principal's scan, besides her own contract
ZOOM_ROUNDS, ZOOM = 10, 0.3  # rounds around each, and what each leaves of the radius: 6e-6 of it in all
FIRST_ZOOM = 2.0  # spacings of the scan
IDLE_GAIN = 1e-7  # of her utility and of its change nearby: a gain too small to count
LEAST_STAKE = 1e-3  # of the largest such scale, which is the least that a principal who earns nothing gets
SCANNED_IN_ALL = 8  # principals who get the whole scan; more of them share that many scans


class Temptations(NamedTuple):
    """Each field has a row for each principal."""

    contract: Tensor  # [principals, own entries] her best
    gain: Tensor
    slack: Tensor
    unanswered: Tensor  # share of her scanned contracts, the remote ones aside, to which no response was found

    @property
    def worst(self) -> int:
        return int((self.gain / self.slack).argmax())

    @property
    def strength(self) -> float:
        """The largest gain in slacks, so that an equilibrium has at most 1."""
        return float((self.gain / self.slack).nan_to_num(torch.inf).max())


def temptations(market: Market, a: Tensor, t: Tensor, scanned: int) -> Temptations:
    """Scan each principal's box at t [m] with the response a [n], and close in on its best peaks and on t."""
    count, boxes = market.principals, split(market.contract, market.principals)
    own, entries = t.view(count, 1, -1), len(t) // count
    scanned = max(32, scanned * entries * min(count, SCANNED_IN_ALL) // count)
    points, neighbours = cover(boxes, scanned, CONTRACT_REACH)
    values, responses = values_of(market, points, t, a.expand(count, points.shape[1], -1))
    nearby = remoteness(boxes[:, None], points) <= WINDOW
    unanswered = (responses.isnan().any(2) & nearby).sum(1) / nearby.sum(1)
    index, _ = highest_maxima(values, neighbours, FOLLOWED_PEAKS)
    u1 = market.payoffs(a[None], t[None]).u1[0]
    peaks = torch.cat([own, points.take_along_dim(index[..., None], 1)], 1)
    answers = torch.cat([a.expand(count, 1, -1), responses.take_along_dim(index[..., None], 1)], 1)
    answers = torch.where(answers.isnan(), a, answers)
    heights = torch.cat([u1[:, None], values.gather(1, index)], 1)
    each = boxes[:, None, None]
    width = torch.minimum(each.upper - each.lower, 8 * each.size_at(peaks[:, :, None]))
    radius, change = FIRST_ZOOM * width / (scanned / 2) ** (1 / entries), 0 * u1
    for turn in in_time(range(ZOOM_ROUNDS)):
        directions = 2 * sobol_points(2 * entries, entries, turn).to(t) - 1
        directions = torch.cat([torch.eye(entries).to(t) / 2, directions])
        trials = each.clamp(peaks[:, :, None] + radius * ZOOM**turn * torch.cat([directions, -directions]))
        starts = answers[:, :, None].expand(*trials.shape[:3], -1)
        found = values_of(market, trials.flatten(1, 2), t, starts.flatten(1, 2))
        values, responses = (x.unflatten(1, trials.shape[1:3]) for x in found)
        change = torch.maximum(change, largest((values[:, 0] - u1[:, None]).nan_to_num(0.0, 0.0, 0.0)))
        best, place = values.max(2)
        higher, place = (best > heights)[..., None], place[..., None, None]
        peaks = torch.where(higher, trials.take_along_dim(place, 2)[:, :, 0], peaks)
        answers = torch.where(higher, responses.take_along_dim(place, 2)[:, :, 0], answers)
        heights = torch.maximum(heights, best)
    best, place = heights.max(1)
    scale = u1.abs() + change
    slack = IDLE_GAIN * scale.clamp_min(LEAST_STAKE * scale.max()) + ROUNDING * best.abs() + TINY
    return Temptations(peaks.take_along_dim(place[:, None, None], 1)[:, 0], best - u1, slack, unanswered)


def values_of(market: Market, own: Tensor, t: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Each principal's utility [principals, points] from her contracts `own`, and the responses, sought from `starts`.

    It is -inf where the contract breaks a constraint of hers, or the agents have no response.
    """
    count, points, _ = own.shape
    hers = torch.eye(count, dtype=torch.bool, device=t.device)[:, None, :, None]
    contracts = torch.where(hers, own[:, :, None], t.view(count, -1)).view(count * points, -1)
    a = market.response(contracts, starts.flatten(0, 1))
    answered = a.isfinite().all(1, keepdim=True)
    u1, spare = market.payoffs(torch.where(answered, a, starts.flatten(0, 1)), contracts)
    u1 = u1.masked_fill(~(answered & (spare >= 0).all(2) & u1.isfinite()), -torch.inf)
    return u1.view(count, points, count).diagonal(dim1=0, dim2=2).T, a.view(count, points, -1)
