"""Random models with kinks, jumps and limits on the agent, held to an enumeration of his pieces.

His utility is quadratic between planes. So his best action is the top of one quadratic on one intersection of planes,
and all of those can be listed. A grid of contracts, refined around its best points, then gives a u1 to be matched.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import contract_lab as cl
from audits.findings import WRONG, Finding

ON_PLANE = 1e-11  # distance within which an enumerated action lies on a plane
ALLOWED = 1e-6  # miss in u1, and a tenth of it in u2 or a constraint; all three are of order 1
GRID, ZOOMS, ZOOMED = 1600, 9, 4  # contracts, rounds that each shrink the grid threefold, and places that are refined
MOST_ACTION = MOST_PAY = 2.0
RAMPS: tuple[Callable[[Tensor], Tensor], ...] = (
    torch.relu,
    lambda x: x.clamp(min=0),
    lambda x: (x + x.abs()) / 2,
    lambda x: torch.maximum(x, torch.zeros(())),
    lambda x: torch.where(x > 0, x, 0.0),
    lambda x: x * (x >= 0),
    lambda x: (x + (x**2).sqrt()) / 2,
)


class Planes(NamedTuple):
    """Rows that are linear in the action and the contract."""

    of_a: np.ndarray
    of_t: np.ndarray
    offset: np.ndarray

    def at(self, a: np.ndarray, t: np.ndarray) -> np.ndarray:
        return a @ self.of_a.T + t @ self.of_t.T + self.offset

    def in_torch(self, a: Tensor, t: Tensor) -> Tensor:
        return torch.from_numpy(self.of_a) @ a + torch.from_numpy(self.of_t) @ t + torch.from_numpy(self.offset)


@dataclass(frozen=True)
class Drawn:
    value: np.ndarray  # [n] of each action to the principal
    taste: np.ndarray  # [n] and to the agent
    rates: np.ndarray  # [n, m] turn the contract into piece rates
    cost: np.ndarray  # [n, n] positive definite
    kinks: Planes
    slopes: np.ndarray  # what the agent loses per unit beyond each kink
    jumps: Planes
    bonuses: np.ndarray  # [jumps, 1 + m] a constant that he gets on or above each plane, and what she pays him there
    limits: Planes
    old: np.ndarray  # [m] the contract that she pays to change
    fee: float
    outside: float | None
    unit: float  # of the utilities
    spelling: int

    def utilities(self, a: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u1 and u2, before `unit`."""
        earned = self.jumps.at(a, t) >= -ON_PLANE
        pay = (a * (t @ self.rates.T)).sum(-1) + (earned * (t @ self.bonuses[:, 1:].T)).sum(-1)
        effort = (a * (a @ self.cost)).sum(-1) / 2 + self.kinks.at(a, t).clip(0) @ self.slopes
        u1 = a @ self.value - pay - self.fee * np.abs(t - self.old).sum(-1)
        return u1, pay + a @ self.taste - effort + earned @ self.bonuses[:, 0]

    def problem(self) -> cl.Problem:
        value, taste, rates, cost, slopes, bonuses, old = map(
            torch.from_numpy, (self.value, self.taste, self.rates, self.cost, self.slopes, self.bonuses, self.old)
        )

        def pay(a: Tensor, t: Tensor) -> Tensor:
            return a @ rates @ t + ((self.jumps.in_torch(a, t) >= 0) * (bonuses[:, 1:] @ t)).sum()

        def agent(a: Tensor, t: Tensor) -> Tensor:
            effort = a @ cost @ a / 2 + slopes @ RAMPS[self.spelling](self.kinks.in_torch(a, t))
            return self.unit * (
                pay(a, t) + taste @ a - effort + torch.where(self.jumps.in_torch(a, t) < 0, 0.0, bonuses[:, 0]).sum()
            )

        return cl.Problem(
            principal=lambda a, t: self.unit * (value @ a - pay(a, t) - self.fee * (t - old).abs().sum()),
            agent=agent,
            action=cl.Box(0.0, MOST_ACTION, shape=self.value.shape),
            contract=cl.Box(0.0, MOST_PAY, shape=self.old.shape),
            agent_constraints={"limits": self.limits.in_torch} if len(self.limits.offset) else {},
            reservation_utility=None if self.outside is None else self.unit * self.outside,
        )


def draw(random: np.random.Generator) -> Drawn:
    n, m = int(random.integers(1, 4)), int(random.integers(1, 3))
    counts = np.bincount(random.integers(3, size=random.integers(1, 5)), minlength=3)

    def planes(count: int, sign: float | np.ndarray) -> Planes:
        """Through a point at which the agent may well be. Some are of one action, and some move with the contract."""
        of_a = np.where(
            random.random((count, 1)) < 0.5,
            np.eye(n)[random.integers(n, size=count)],
            random.uniform(0.2, 1.5, (count, n)),
        )
        of_t = random.normal(0, 0.5, (count, m)) * (random.random((count, 1)) < 0.4)
        offset = -of_a @ random.uniform(0.2, 1.2, n) - of_t @ random.uniform(0, 1, m)
        return Planes(*(np.reshape(sign, (-1, 1)) * part for part in (of_a, of_t)), sign * offset)

    jumps, is_fixed_cost = planes(counts[1], random.choice([-1.0, 1.0], counts[1])), random.random(counts[1]) < 0.35
    # A fixed cost of starting is a bonus for an action of at most 0.
    jumps.of_a[is_fixed_cost] = -np.eye(n)[random.integers(n, size=is_fixed_cost.sum())]
    jumps.of_t[is_fixed_cost], jumps.offset[is_fixed_cost] = 0.0, 0.0
    paid = np.eye(m)[random.integers(m, size=counts[1])] * (random.random((counts[1], 1)) < 0.4)
    mixing = random.normal(0, 0.5, (n, n)) * (random.random() < 0.6)
    return Drawn(
        value=random.uniform(0.5, 3, n),
        taste=random.uniform(-0.3, 0.6, n) * (random.random() < 0.6),
        rates=np.eye(m)[random.integers(m, size=n)] * random.uniform(0.5, 1.5, (n, 1)),
        cost=np.diag(random.uniform(0.5, 2, n)) + mixing @ mixing.T,
        kinks=planes(counts[0], random.choice([-1.0, 1.0], counts[0])),
        slopes=random.uniform(0.1, 1, counts[0]) * random.choice([-1, 1], counts[0], p=[0.3, 0.7]),
        jumps=jumps,
        bonuses=np.hstack([random.uniform(0.02, 0.4, (counts[1], 1)), paid]),
        limits=planes(counts[2], -1.0),
        old=random.uniform(0, 1.5, m),
        fee=random.uniform(0.05, 0.5) * (random.random() < 0.3),
        outside=random.uniform(0, 0.8) if random.random() < 0.25 else None,
        unit=10 ** random.uniform(-2, 3),
        spelling=int(random.integers(len(RAMPS))),
    )


class Enumeration:
    def __init__(self, model: Drawn) -> None:
        self.model, (n, m) = model, model.rates.shape
        box = Planes(np.vstack([np.eye(n), -np.eye(n)]), np.zeros((2 * n, m)), np.repeat([0.0, MOST_ACTION], n))
        self.allowed = Planes(*map(np.concatenate, zip(box, model.limits, strict=True)))
        every = Planes(*map(np.concatenate, zip(self.allowed, model.kinks, model.jumps, strict=True)))
        tops = []
        for count in range(n + 1):
            for held in map(list, itertools.combinations(range(len(every.offset)), count)):
                if count and np.linalg.matrix_rank(every.of_a[held]) < count:
                    continue
                matrix = np.block([[model.cost, every.of_a[held].T], [every.of_a[held], np.zeros((count, count))]])
                for beyond in itertools.product((0, 1), repeat=len(model.slopes)):
                    pull = np.column_stack([model.taste - (beyond * model.slopes) @ model.kinks.of_a, model.rates])
                    planes = np.column_stack([every.offset[held], every.of_t[held]])
                    tops.append(np.linalg.solve(matrix, np.vstack([pull, -planes]))[:n])
        self.tops = np.unique(np.round(tops, 13), axis=0)  # [tops, n, 1 + m] each is affine in the contract

    def respond(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u1 and u2 [contracts] at his best action. u1 is -inf if he has none, or will not take part."""
        a = self.tops[..., 0] + np.einsum("knm,cm->ckn", self.tops[..., 1:], t)
        u1, u2 = self.model.utilities(a, t[:, None])
        u2 = np.where((self.allowed.at(a, t[:, None]) >= -ON_PLANE).all(2), u2, -np.inf)
        best = np.arange(len(t)), u2.argmax(1)
        least = -np.inf if self.model.outside is None else self.model.outside
        return np.where(u2[best] > least, u1[best], -np.inf), u2[best]

    def best_u1(self) -> float:
        m = len(self.model.old)
        side = round(GRID ** (1 / m))
        t = _grid(side, m) * MOST_PAY / 2 + MOST_PAY / 2
        u1, width = self.respond(t)[0], 2 * MOST_PAY / side
        for _ in range(ZOOMS):
            centres = t[np.argsort(-u1)[:ZOOMED]]
            t = np.unique((centres[:, None] + width * _grid(9, m)).reshape(-1, m).clip(0, MOST_PAY), axis=0)
            u1, width = self.respond(t)[0], width / 3
        return float(u1.max())


def _grid(side: int, size: int) -> np.ndarray:
    return np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=size)))


def check_piecewise(number: int, seed: int = 0) -> Finding:
    model = draw(np.random.default_rng([seed, number]))
    name = (
        f"{model.rates.shape}: {len(model.slopes)} kinks, {len(model.bonuses)} jumps, {len(model.limits.offset)} limits"
    )
    solution, pieces = cl.solve(model.problem(), raise_on_failure=False), Enumeration(model)
    a, t, witness = solution.a.numpy(), solution.t.numpy(), pieces.best_u1()
    found = f"u1 {solution.u1 / model.unit:.9g} against {witness:.9g}"
    if not solution.converged:
        is_right = solution.status == cl.Status.INFEASIBLE and witness == -np.inf
        return Finding(number, name, "converged" if is_right else str(solution.status), found)
    gain = pieces.respond(t[None])[1][0] - solution.u2 / model.unit
    shortfall = max(-pieces.allowed.at(a, t).min(), (model.outside or -np.inf) - solution.u2 / model.unit)
    is_wrong = solution.u1 / model.unit < witness - ALLOWED or max(gain, shortfall) > ALLOWED / 10
    return Finding(number, name, WRONG if is_wrong else "converged", f"{found}; he gains {gain:.1e}")
