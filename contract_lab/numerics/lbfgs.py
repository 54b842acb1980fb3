"""Projected L-BFGS, for a function whose gradient comes from solves that need be no tighter than the step."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.numerics.line_search import Climb, Point, Stop, capped, line_search
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import dot, peak

MEMORY_ENTRIES, FEWEST_PAIRS, MOST_PAIRS = 2**17, 4, 200  # the pairs' algebra should cost less than a gradient
FIRST_STEP = 0.25  # in sizes, while no curvature is known
INEXACT = 3e-3  # error allowed in a gradient's solves, as a share of the step that led to it
DAMPED = 0.05  # a pair is softened if it raises the curvature along it by more than the inverse of this
CURVED = 1e-8  # least cosine between a step and its change of slope for the pair to be kept


class Inexact(Point, Protocol):
    accuracy: float  # of the solves behind the value and the gradient


Inexactly = TypeVar("Inexactly", bound=Inexact)


class Memory:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994), in variables divided by `root`."""

    def __init__(self, root: Tensor, stride: float | None) -> None:
        self.root, self.stride = root, stride  # `stride` is the inverse curvature in directions not yet seen
        self.capacity = min(max(MEMORY_ENTRIES // len(root), FEWEST_PAIRS), MOST_PAIRS)
        self.pairs = root.new_empty(self.capacity, 2, len(root))  # a step, and the fall in the gradient along it
        self.products = root.new_zeros(self.capacity, 2, self.capacity)  # of every vector with every later fall
        self.order: list[int] = []  # of the places in use, oldest first
        self.softest, self.stiffest = math.inf, 0.0

    @property
    def spread(self) -> float:
        """The largest curvature met over the smallest."""
        return self.stiffest / self.softest

    def add(self, step: Tensor, fall: Tensor) -> None:
        """The pair takes the place of the oldest. One that shows no curvature clears the memory."""
        place = self.order.pop(0) if len(self.order) == self.capacity else len(self.order)
        self.order.append(place)
        used, pair = len(self.order), self.pairs[place]
        step, fall = torch.div(step, self.root, out=pair[0]), torch.mul(fall, self.root, out=pair[1])
        self.products[:used, :, place] = self.pairs[:used] @ fall
        self.products[place, 1, :used] = self.products[:used, 1, place].clone()
        length, (work, steepness) = dot(step, step), self.products[place, :, place].tolist()
        if not work > CURVED * math.sqrt(length * steepness) + TINY:
            self.stride = 4 * self.stride if self.stride else None  # no peak in sight, so go further
            self.order = []
            return
        self.stride = work / steepness
        self.softest, self.stiffest = min(self.softest, work / length), max(self.stiffest, steepness / work)

    def add_damped(self, step: Tensor, fall: Tensor) -> None:
        """For a Lagrangian, which need not curve down: Powell's damping, on the step, keeps what the pair can teach."""
        expected = self.times(fall[None])[0]
        work, foreseen = dot(step, fall), dot(expected, fall)
        if work > DAMPED * foreseen:
            self.add(step, fall)
        elif work > 0:
            self.add(expected.lerp(step, (1 - DAMPED) * foreseen / (foreseen - work)), fall)
        elif self.stride is not None:
            self.stride *= 2

    def direction(self, gradient: Tensor, size: Tensor) -> Tensor:
        if self.stride is None:
            self.stride = FIRST_STEP / (peak(gradient * self.root**2 / size) + TINY)
        return self.times(gradient[None])[0]

    def times(self, vectors: Tensor) -> Tensor:
        """The inverse Hessian's product with each of `vectors` [count, size]."""
        scaled, stride = vectors * self.root, self.stride or 1.0
        if not self.order:
            return scaled.mul_(stride).mul_(self.root)
        order, pairs = torch.tensor(self.order, device=scaled.device), self.pairs[: len(self.order)].flatten(0, 1)
        upper, falls = self.products[order][:, :, order].unbind(1)  # of the first only the upper triangle is read
        along = (scaled @ pairs.T).T.unflatten(0, (-1, 2))[order]  # [pairs, 2, count]
        first = torch.linalg.solve_triangular(upper, along[:, 0], upper=True)
        rest = upper.diagonal()[:, None] * first + stride * (falls @ first - along[:, 1])
        shares = torch.empty_like(along)
        shares[order] = torch.stack([torch.linalg.solve_triangular(upper.T, rest, upper=False), -stride * first], 1)
        return scaled.addmm_(shares.flatten(0, 1).T, pairs, beta=stride).mul_(self.root)


def quasi_newton_climb(
    space: Space, at: Inexactly, memory: Memory, steps: int, goal: float, on_step: Callable[[Inexactly], bool]
) -> Climb[Inexactly]:
    """Climb until the next step is shorter than `goal` sizes, `on_step` asks to stop, or the time is up."""
    for step in range(steps):
        free, direction, length = _plan(space, at, memory)
        if at.accuracy > max(length, goal) / 4:  # the step may be made of the gradient's error
            at = at.moved(at.x, INEXACT * max(length, goal))
            free, direction, length = _plan(space, at, memory)
        if not math.isfinite(at.value + length):
            return Climb(at, Stop.NON_FINITE, step)
        if length <= goal:
            return Climb(at, Stop.STATIONARY, step)
        taken = line_search(space, at, direction, INEXACT * min(length, 1.0))
        if taken is None:
            return Climb(at, Stop.STALLED, step)
        at, fall = taken.at, at.gradient - taken.at.gradient
        memory.add(taken.move, fall if free is None else fall.mul_(free))
        if length > 0.1 and space.is_far(at.x):
            return Climb(at, Stop.RUNAWAY, step + 1)
        if on_step(at) or out_of_time():
            return Climb(at, Stop.BUDGET, step + 1)
    return Climb(at, Stop.BUDGET, steps)


def _plan(space: Space, at: Point, memory: Memory) -> tuple[Tensor | None, Tensor, float]:
    """Which entries are free (None for all), the step and its length."""
    size, free = space.size_at(at.x), space.free_at(at.x, at.gradient)
    if free is None:
        return None, *capped(memory.direction(at.gradient, size), size, at.gradient)
    return free, *capped(memory.direction(at.gradient * free, size).mul_(free), size, at.gradient)
